/* Products and inverses of small real matrices. They are stored by rows, each a whole number of vectors long. */
#include "lanes.h"

typedef double unaligned __attribute__((vector_size(8 * LANES), aligned(8), may_alias));

static inline idx padded(idx count) { return vectors_for(count) * LANES; }
static inline idx least(idx a, idx b) { return a < b ? a : b; }
static inline idx most(idx a, idx b) { return a > b ? a : b; }
static inline void clear(double *x, idx count) { memset(x, 0, count * sizeof(double)); }
static inline void copy(double *to, const double *from, idx count) { memcpy(to, from, count * sizeof(double)); }

static inline void prefetch(const double *x, idx count) {
    for (idx k = 0; k < count; k += 8) __builtin_prefetch(x + k, 0, 2);
}

/* to += factor * from, over a whole number of vectors. */
static inline void add_multiple(double *to, double factor, const double *from, idx count) {
    for (idx k = 0; k < count; k += LANES) *(unaligned *)(to + k) += factor * *(const unaligned *)(from + k);
}

#define UNROLLED _Pragma("GCC unroll 6") for

/* A block of a product, which stays in registers when its shape is a constant. */
static inline __attribute__((always_inline)) void tile(int rows, int vectors, idx depth, const double *a, idx a_row,
                                                       const double *b, idx b_row, double *c, idx c_row, int adds) {
    vec sums[3][6];
    UNROLLED (int r = 0; r < rows; r++)
        UNROLLED (int v = 0; v < vectors; v++) sums[r][v] = adds ? (vec)((unaligned *)(c + r * c_row))[v] : splat(0);
    if (rows == 1) { /* two sums of alternate terms, so that neither waits for the other */
        UNROLLED (int v = 0; v < vectors; v++) sums[1][v] = splat(0);
        for (; depth > 1; depth -= 2, a += 2, b += 2 * b_row)
            UNROLLED (int v = 0; v < vectors; v++)
                UNROLLED (int k = 0; k < 2; k++) sums[k][v] += a[k] * ((const unaligned *)(b + k * b_row))[v];
        UNROLLED (int v = 0; v < vectors; v++) sums[0][v] += sums[1][v];
    }
    for (idx k = 0; k < depth; k++, a++, b += b_row)
        UNROLLED (int v = 0; v < vectors; v++)
            UNROLLED (int r = 0; r < rows; r++) sums[r][v] += a[r * a_row] * ((const unaligned *)b)[v];
    UNROLLED (int r = 0; r < rows; r++)
        UNROLLED (int v = 0; v < vectors; v++) ((unaligned *)(c + r * c_row))[v] = sums[r][v];
}

/* c = a b, or c += a b if it `adds`. Only the rows of b and c need be padded. */
static void multiply(idx rows, idx depth, idx columns, const double *a, idx a_row, const double *b, idx b_row, double *c,
                     idx c_row, int adds) {
    for (idx left = vectors_for(columns), vectors; left; left -= vectors, b += vectors * LANES, c += vectors * LANES) {
        idx widest = rows == 1 ? 6 : 4;
        vectors = left <= widest ? left : left < 2 * widest ? (left + 1) / 2 : widest;
        for (idx r = 0; r < rows; r += 3) switch (8 * least(rows - r, 3) + vectors) {
#define SHAPE(R, V) \
    case 8 * R + V: tile(R, V, depth, a + r * a_row, a_row, b, b_row, c + r * c_row, c_row, adds); break;
#define SHAPES(R) SHAPE(R, 1) SHAPE(R, 2) SHAPE(R, 3) SHAPE(R, 4)
            SHAPES(1) SHAPES(2) SHAPES(3) SHAPE(1, 5) SHAPE(1, 6)
        }
    }
}

/* In place, by Gauss-Jordan elimination of a few rows at a time. No pivots are chosen, so the result does not depend
 * on the scales of the unknowns, and those that are smaller by hundreds of digits keep their own. */
static void invert(idx n, double *a) {
    enum { BLOCK = 12 };
    idx row = padded(n);
    double factors[3][BLOCK];
    for (idx first = 0; first < n; first += BLOCK) {
        idx last = least(first + BLOCK, n), count = last - first;
        for (idx k = first; k < last; k++) {
            double *pivot = a + k * row, scale = 1 / pivot[k];
            pivot[k] = 1;
            for (idx j = 0; j < row; j += LANES) *(unaligned *)(pivot + j) *= scale;
            for (idx r = first; r < last; r++) {
                if (r == k) continue;
                double factor = -a[r * row + k];
                add_multiple(a + r * row, factor, pivot, row);
                a[r * row + k] = factor * scale;
            }
        }
        for (idx r = 0, rows; r < n; r += rows) {
            rows = r == first ? count : least(3, n - r);
            if (r == first) continue;
            for (idx i = 0; i < rows; i++)
                for (idx k = 0; k < count; k++) {
                    factors[i][k] = -a[(r + i) * row + first + k];
                    a[(r + i) * row + first + k] = 0;
                }
            multiply(rows, count, n, factors[0], BLOCK, a + first * row, row, a + r * row, row, 1);
        }
    }
}
