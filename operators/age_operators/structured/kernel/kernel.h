/* The compiled solve through the ages. reference.py states the same operations in NumPy.
 *
 * A job is one panel of one member, and jobs are numbered member * panels + panel. Arrays are C-contiguous, and a
 * complex number is two doubles. An array with a leading axis of length one is shared by all the members.
 */
#ifndef AGE_KERNEL_H
#define AGE_KERNEL_H

#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>

typedef int64_t idx;

/* Memory that is aligned for any vector, with its offset in the byte before it. glibc's aligned_alloc cannot fit a
 * request into a freed block of the same size, so that a block for each step in time would add up to gigabytes. */
static inline void *allocate(size_t bytes) {
    unsigned char *memory = malloc(bytes + 65);
    if (!memory) return NULL;
    size_t offset = 64 - (uintptr_t)memory % 64;
    memory[offset - 1] = offset;
    return memory + offset;
}
static inline void release(void *memory) {
    if (memory) free((unsigned char *)memory - ((unsigned char *)memory)[-1]);
}

/* z - T for each member. The tables number the components by their position in `order`. */
typedef struct {
    idx members, panels, width, size, links, blocks, groups;
    const idx *order;  /* (position): the component */
    const idx *starts; /* (group + 1): the first position of each */
    const idx *link;   /* (to, from): which of the rates, or -1 */
    const idx *block;  /* (to, from) within a group: which block of the factors, or -1 if it stays zero */
    idx *earliest;     /* (to): the first position that has a link to it */
    idx *alike;        /* (position): the first that has the same diagonal block, whose factors it shares */
    const double *derivative, *lift, *trace, *weights, *widths;
    const double *rates; /* (link, member, panel, node) */
    const double *shifts;
    const idx *jump_at;  /* (panel): which jump acts at its left edge, or -1 */
    const double *jumps; /* (jump, member, to, from), by component */
    idx rate_members, shift_members, jump_members;
    void *factors; /* of every job; if null they are made when needed, and not kept */
} Shifted;

/* The shape of panel maps: (member, panel, width + outputs, width + inputs). */
typedef struct {
    idx members, panels, width, outputs, inputs;
} Maps;

/* The routines for one kind of number and one set of vector instructions. Each returns -1 if memory runs out. */
typedef struct {
    int (*factor)(Shifted *);
    int (*solve)(const Shifted *, const double *source, double *field, int transposed);
    int (*maps)(const Shifted *, const Maps *, const double *inputs, idx input_members, const double *outputs,
                double *maps);
    int (*join)(const Maps *, const double *maps, idx runs, const idx *starts, double *joined);
    int (*transfer)(const Maps *, const double *maps, const idx *input_index, const idx *output_index,
                    const double *inflow, idx rank, const double *mixing, idx results, idx count, double *transposed);
    int (*integrals)(const Shifted *, const Maps *, const double *inputs, const idx *input_index, const double *outputs,
                     const idx *output_index, const double *inflow, idx rank, idx count, double *result);
    int (*apply)(const Shifted *, const double *field, const double *boundary, double *image);
} Routines;

#endif
