/* Newton's corrections to the stages of a step in time. evolution/stages.py states the same operations in NumPy. */
#ifndef AGE_STAGES_H
#define AGE_STAGES_H

#include "kernel.h"

enum { STAGES = 7, MODES = 4 };

/* A structured operator whose transport has a shift for each mode. A state is a field, and then the pools. */
typedef struct {
    const Shifted *shifted;
    idx ins, outs, rank, integrals, pools;
    const double *inputs;  /* (panel, component, node, slot) */
    const double *outputs; /* (panel, slot, component, node), without weights */
    const double *inflow;  /* (component, channel) */
    const double *mixing;  /* (channel, integral) */
    const double *direct;  /* (channel, channel), or null */
    const idx *input_index, *output_index, *pool_index;
    void *memory; /* the factors, and room to work */
} Stages;

/* One iteration. The last of the 2 MODES rows of `from_modes` gives the error, and the others the corrections. */
typedef struct {
    const double *to_modes;   /* (rate and then change of each stage, real and then imaginary part of each mode) */
    const double *from_modes; /* (part of a mode, row) */
    const double *rates;      /* (stage, entry) */
    const double *weights;    /* (entry), in the norms */
    const idx *parts;         /* (entry): which norm it counts in */
    idx part_count;
    double *states;           /* (the start and then each stage, entry), which are corrected in place */
    double *norms;            /* (part, row) */
} Correction;

typedef struct {
    int (*factor)(Stages *); /* -1 if memory runs out */
    int (*correct)(const Stages *, const Correction *);
    /* sums[member, index[row, slot]] += weights[row, slot] . values[member, row], which are `length` long. */
    int (*sums)(idx members, idx rows, idx slots, idx length, idx count, const double *weights, const idx *index,
                const double *values, double *sums);
} StageRoutines;

#endif
