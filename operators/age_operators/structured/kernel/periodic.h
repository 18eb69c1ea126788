/* The compiled march through a period. periodic/reference.py states the same operations in NumPy.
 *
 * A cell is a piece of the period times a panel of ages. The panels of a run have one width and the same rates, so
 * their cells share most of their maps. A state is the field (panel, component, node) and then the pools.
 */
#include "kernel.h"

/* An array at each node in time. Its `stride` is zero if it does not vary. */
typedef struct {
    const double *values;
    idx stride;
} Timed;

typedef struct {
    idx size;
    const double *derivative, *lift, *trace, *weights, *widths;
} Axis;

typedef struct {
    idx pieces, panels, width, groups, runs, ins, outs, rank, integrals, pools, fixed;
    Axis time, age;
    /* In the Legendre basis the inverse of the derivative in age is tridiagonal. `to_modes` includes that inverse. */
    const double *to_modes, *from_modes, *diagonals;
    const idx *order, *starts;      /* the components, in groups that are solved together */
    const idx *link;                /* (to, from): which of the rates, the `fixed` first, or -1 */
    const double *rates, *varying;  /* (link, run, node) and (link, time, run, node) */
    const idx *firsts;              /* (run + 1): its first panel */
    const idx *uniform;             /* (run, group): whether the tridiagonal form serves */
    Timed inputs, outputs, inflow;  /* (panel, component, node, slot), (panel, slot, component, node), (component, channel) */
    const idx *input_index, *output_index, *pool_index;
    const idx *jump_at, *impulse_at; /* (panel) and (piece): which acts at its beginning, or -1 */
    const double *jumps;             /* (jump, time, to, from) */
    const double *on_field, *on_pools, *gathered; /* of each impulse: see `Impulse` */

    /* What `lay_out` finds. */
    idx *tables, *lowest, *highest; /* (component): the range of those that reach it */
    idx *map_at, *factor_at;        /* (component + 1) and (run, group): offsets among the maps and the factors */
    idx *run_of;                    /* (panel) */
    idx block, results;             /* the lengths of a component's results (outflow, end), and of all with the integrals */
    idx factor_size, integral_size; /* of a piece's factors, and of a cell's map to the integrals */
    idx spare_factors;              /* the room for one run's factors, if they are not kept */
    double *factors, *shared, *to_integrals, *from_slots, *closures;
} Cells;

/* What a march is given besides its states. Each but the first may be null. */
typedef struct {
    const double *closures; /* (piece, integrals and pools at each time, channels at each time padded to eight) */
    const double *observed; /* (piece, panel, results): what a source adds to each cell's results */
    const double *source;   /* (time, entry) */
    double *ends;           /* (piece, column, entry) */
    double *trajectory;     /* (time, entry), of one column */
} March;

typedef struct {
    idx count;
    const idx *places; /* (term, 3): in the result, and in each of its two factors */
    const double *coefficients;
} Terms;

/* See periodic/quadratic.py. */
typedef struct {
    idx size, observed, features, channels;
    Terms observation, products;
    const double *mixing; /* (time, channel, feature) */
} Quadratic;

/* Those that return an int give -1 if memory runs out. Some take a range of pieces, which threads may share. */
typedef struct {
    idx (*lay_out)(Cells *, double *storage);
    int (*make)(const Cells *, idx first, idx last, double *responses);
    int (*observe)(const Cells *, idx first, idx last, const double *source, double *observed);
    int (*advance)(const Cells *, const March *, idx columns, double *states);
    int (*without_feedback)(Cells *, double *state);
    int (*runge_kutta)(const Quadratic *, idx steps, idx substeps, const double *lengths, idx runs, const double *states,
                       double *found);
} PeriodicRoutines;
