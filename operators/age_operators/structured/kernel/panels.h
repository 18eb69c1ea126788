/* The equations of LANES panels at once: (derivative + h (z - local)) u = h source + lift inflow.
 *
 * Groups of components that feed one another are factored by block LU, with only the blocks that fill in. No rows
 * are exchanged: with up to 40 nodes of either element, and h Re(z - local) down to -30, entries grow less than
 * 25-fold in the elimination.
 */
#include "lanes.h"

typedef double unaligned __attribute__((vector_size(sizeof(vec)), aligned(8), may_alias));

typedef struct {
    vec *h;
    vec *rates;  /* (link, node), times h */
    num *blocks; /* (block, column, row). A diagonal block holds L and U, with reciprocals for the pivots. */
    num *steps;  /* (from, to) for each group in turn: the outflow for a unit inflow */
    num *responses; /* (from, to, node) in the same order: the field for that inflow */
} Batch;

static idx step_count(const Shifted *t) {
    idx count = 0;
    for (idx g = 0; g < t->groups; g++) count += (t->starts[g + 1] - t->starts[g]) * (t->starts[g + 1] - t->starts[g]);
    return count;
}

static size_t batch_bytes(const Shifted *t) {
    idx n = t->size;
    return (1 + t->links * n) * sizeof(vec) + (t->blocks * n * n + step_count(t) * (1 + n)) * sizeof(num);
}

static Batch batch_in(const Shifted *t, void *memory) {
    vec *rates = (vec *)memory + 1;
    num *blocks = (num *)(rates + t->links * t->size);
    num *steps = blocks + t->blocks * t->size * t->size;
    return (Batch){memory, rates, blocks, steps, steps + step_count(t)};
}

/* Spare lanes repeat the last job. */
static inline idx job_in(const Shifted *t, idx batch, idx lane) {
    idx job = batch * LANES + lane, jobs = t->members * t->panels;
    return job < jobs ? job : jobs - 1;
}

static inline num *block_of(const Shifted *t, const Batch *b, idx to, idx from) {
    idx which = t->block[to == from ? t->alike[to] * (t->width + 1) : to * t->width + from];
    return which < 0 ? NULL : b->blocks + which * t->size * t->size;
}

/* y -= column * x */
static inline void eliminate(idx n, num *restrict y, const num *restrict column, num x) {
    for (idx i = 0; i < n; i++) y[i] = less_product(y[i], column[i], x);
}

/* The same for two neighbouring columns, with half the loads and stores of y. */
static inline void eliminate_two(idx n, num *restrict y, const num *restrict first, const num *restrict second, num x0,
                                 num x1) {
    for (idx i = 0; i < n; i++) y[i] = less_product(less_product(y[i], first[i], x0), second[i], x1);
}

/* x = L^-1 x, with the first `count` columns of L. */
static inline void forward(idx n, idx count, const num *restrict lu, num *restrict x) {
    idx k = 0;
    for (; k + 1 < count; k += 2) {
        const num *column = lu + k * n;
        x[k + 1] = less_product(x[k + 1], column[k + 1], x[k]);
        eliminate_two(n - k - 2, x + k + 2, column + k + 2, column + n + k + 2, x[k], x[k + 1]);
    }
    if (k < count) eliminate(n - k - 1, x + k + 1, lu + k * n + k + 1, x[k]);
}

/* Counts and simulations do most of the work, with 8 to 10 nodes. For those the loops are unrolled whole. */
#define UNROLLED _Pragma("GCC unroll 10")
#define INLINED static inline __attribute__((always_inline))

/* Calls a routine that takes the nodes of a panel first, so that it is compiled for each of the usual numbers. */
#define FOR_SIZE(routine, ...)                \
    switch (t->size) {                        \
    case 7: routine(7, __VA_ARGS__); break;   \
    case 8: routine(8, __VA_ARGS__); break;   \
    case 9: routine(9, __VA_ARGS__); break;   \
    case 10: routine(10, __VA_ARGS__); break; \
    default: routine(t->size, __VA_ARGS__);   \
    }

INLINED void factor_unrolled(const idx n, num *a) {
    UNROLLED for (idx k = 0; k < n; k++) {
        num *column = a + k * n, pivot = {0};
        UNROLLED for (idx i = 0; i < n; i++) {
            num sum = column[i];
            UNROLLED for (idx j = 0; j < (i < k ? i : k); j++) sum = less_product(sum, a[j * n + i], column[j]);
            column[i] = i < k ? sum : i == k ? (pivot = reciprocal(sum)) : product(sum, pivot);
        }
    }
}

INLINED void solve_unrolled(const idx n, const num *restrict lu, num *restrict x) {
    UNROLLED for (idx i = 1; i < n; i++) {
        num sum = x[i];
        UNROLLED for (idx j = 0; j < i; j++) sum = less_product(sum, lu[j * n + i], x[j]);
        x[i] = sum;
    }
    UNROLLED for (idx i = n - 1; i >= 0; i--) {
        num sum = x[i];
        UNROLLED for (idx j = n - 1; j > i; j--) sum = less_product(sum, lu[j * n + i], x[j]);
        x[i] = product(sum, lu[i * n + i]);
    }
}

static void factor_block(idx n, num *a) {
    if (n == 10) return factor_unrolled(10, a);
    for (idx k = 0; k < n; k++) {
        num *column = a + k * n;
        forward(n, k, a, column);
        num pivot = column[k] = reciprocal(column[k]);
        for (idx i = k + 1; i < n; i++) column[i] = product(column[i], pivot);
    }
}

static void solve_block(idx n, const num *restrict lu, num *restrict x) {
    if (n == 10) return solve_unrolled(10, lu, x);
    if (n == 9) return solve_unrolled(9, lu, x);
    if (n == 8) return solve_unrolled(8, lu, x);
    forward(n, n, lu, x);
    idx k = n - 1;
    for (; k > 0; k -= 2) {
        const num *column = lu + k * n, *before = column - n;
        x[k] = product(x[k], column[k]);
        x[k - 1] = product(less_product(x[k - 1], column[k - 1], x[k]), before[k - 1]);
        eliminate_two(k - 1, x, column, before, x[k], x[k - 1]);
    }
    if (k == 0) x[0] = product(x[0], lu[0]);
}

/* y - row . x */
static inline num less_dot(idx n, num y, const num *row, const num *x) {
    for (idx i = 0; i < n; i++) y = less_product(y, row[i], x[i]);
    return y;
}

static void solve_block_transposed(idx n, const num *restrict lu, num *restrict x) {
    for (idx k = 0; k < n; k++) x[k] = product(less_dot(k, x[k], lu + k * n, x), lu[k * n + k]);
    for (idx k = n - 2; k >= 0; k--) x[k] = less_dot(n - k - 1, x[k], lu + k * n + k + 1, x + k + 1);
}

/* y -= a x, or with the transpose of a. A null block is zero. */
static void less_block(idx n, num *restrict y, const num *restrict a, const num *restrict x, int transposed) {
    if (!a) return;
    if (transposed) {
        for (idx k = 0; k < n; k++) y[k] = less_dot(n, y[k], a + k * n, x);
        return;
    }
    idx k = 0;
    for (; k + 1 < n; k += 2) eliminate_two(n, y, a + k * n, a + (k + 1) * n, x[k], x[k + 1]);
    if (k < n) eliminate(n, y, a + k * n, x[k]);
}

static void factor_group(const Shifted *t, const Batch *b, idx first, idx last, num shift) {
    idx n = t->size;
    for (idx i = first; i < last; i++)
        for (idx j = first; j < last; j++) {
            num *a = block_of(t, b, i, j);
            if (!a) continue;
            if (i == j) {
                for (idx c = 0; c < n; c++)
                    for (idx r = 0; r < n; r++) a[c * n + r] = real(splat(t->derivative[r * n + c]));
                for (idx r = 0; r < n; r++) a[r * n + r] = add(a[r * n + r], shift);
            } else
                memset(a, 0, n * n * sizeof(num));
            idx link = t->link[i * t->width + j];
            if (link >= 0)
                for (idx r = 0; r < n; r++) a[r * n + r].re -= b->rates[link * n + r];
        }
    for (idx k = first; k < last; k++) {
        num *pivot = block_of(t, b, k, k);
        factor_block(n, pivot);
        for (idx j = k + 1; j < last; j++) {
            num *upper = block_of(t, b, k, j);
            if (!upper) continue;
            for (idx c = 0; c < n; c++) solve_block(n, pivot, upper + c * n);
            for (idx i = k + 1; i < last; i++)
                if (block_of(t, b, i, k))
                    for (idx c = 0; c < n; c++)
                        less_block(n, block_of(t, b, i, j) + c * n, block_of(t, b, i, k), upper + c * n, 0);
        }
    }
}

static void factor_jobs(const Shifted *t, const Batch *b, const idx *jobs) {
    idx n = t->size, rows = t->rate_members * t->panels;
    num shift = {0};
    for (idx lane = 0; lane < LANES; lane++) {
        idx job = jobs[lane], row = job % rows;
        double h = t->widths[job % t->panels], *rates = (double *)b->rates + lane;
        ((double *)b->h)[lane] = h;
        put(&shift, lane, t->shifts + job / t->panels % t->shift_members * PARTS);
        for (idx link = 0; link < t->links; link++)
            for (idx r = 0; r < n; r++) rates[(link * n + r) * LANES] = h * t->rates[(link * rows + row) * n + r];
    }
    for (idx g = 0; g < t->groups; g++)
        if (t->alike[t->starts[g]] == t->starts[g])
            factor_group(t, b, t->starts[g], t->starts[g + 1], scaled(shift, *b->h));
}

static void factor_batch(const Shifted *t, const Batch *b, idx batch) {
    idx jobs[LANES];
    for (idx lane = 0; lane < LANES; lane++) jobs[lane] = job_in(t, batch, lane);
    factor_jobs(t, b, jobs);
}

/* Solve a group's own equations in place. u is (position, node). */
static void solve_group(const Shifted *t, const Batch *b, idx first, idx last, num *u, int transposed) {
    idx n = t->size;
    for (idx k = first; k < last; k++) {
        for (idx j = first; j < k; j++)
            less_block(n, u + k * n, transposed ? block_of(t, b, j, k) : block_of(t, b, k, j), u + j * n, transposed);
        if (!transposed) solve_block(n, block_of(t, b, k, k), u + k * n);
    }
    for (idx k = last - 1; k >= first; k--) {
        for (idx j = k + 1; j < last; j++)
            less_block(n, u + k * n, transposed ? block_of(t, b, j, k) : block_of(t, b, k, j), u + j * n, transposed);
        if (transposed) solve_block_transposed(n, block_of(t, b, k, k), u + k * n);
    }
}

/* Add to a group what flows in from the groups solved before it. `live`, if given, flags the positions that are not
 * zero. Returns whether anything was added. */
static int couple(const Shifted *t, const Batch *b, idx first, idx last, num *u, const char *live, int transposed) {
    idx n = t->size, w = t->width;
    int added = 0;
    for (idx i = first; i < last; i++)
        for (idx j = transposed ? last : t->earliest[i]; j < (transposed ? w : first); j++) {
            idx link = t->link[transposed ? j * w + i : i * w + j];
            if (link < 0 || (live && !live[j])) continue;
            for (idx r = 0; r < n; r++) u[i * n + r] = add_scaled(u[i * n + r], u[j * n + r], b->rates[link * n + r]);
            added = 1;
        }
    return added;
}

static inline num contracted(idx n, const num *u, const double *row) {
    num sum = {0};
    for (idx r = 0; r < n; r++) sum = add_scaled(sum, u[r], splat(row[r]));
    return sum;
}

static inline void spread(idx n, num *u, const double *column, num value) {
    for (idx r = 0; r < n; r++) u[r] = scaled(value, splat(column[r]));
}
