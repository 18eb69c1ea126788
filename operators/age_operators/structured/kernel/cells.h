/* Upwind Galerkin for d/dt + d/da - M(a, t) within a cell, and the cells' maps.
 *
 * Values on a cell are (component, age, time, column). A map is stored with a row for each argument. The shared maps
 * give a component's outflow and end from the starts and the inflows of those that reach it. A cell's own give the
 * integrals from its start and its inflow, and all the results from its slots.
 */
#include "periodic.h"

#include "dense.h"

#define MOST_KEPT 4000000 /* entries of the factors. Making them again costs less than making the maps. */
#define SIZES const idx p = c->age.size, q = c->time.size, w = c->width

static inline const double *at_time(Timed array, idx time) { return array.values + time * array.stride; }

/* At the nodes of a run's panels; null if it is zero. */
static inline const double *rate_of(const Cells *c, idx to, idx from, idx time, idx run) {
    idx link = c->link[to * c->width + from], times = c->pieces * c->time.size;
    if (link < 0) return NULL;
    const double *rates = link < c->fixed ? c->rates : c->varying;
    return rates + ((link < c->fixed ? link : (link - c->fixed) * times + time) * c->runs + run) * c->age.size;
}

static inline double *shared_map(const Cells *c, idx piece, idx run, idx i) {
    return c->shared + (piece * c->runs + run) * c->map_at[c->width] + c->map_at[i];
}
static inline double *integral_map(const Cells *c, idx piece, idx panel) {
    return c->to_integrals + (piece * c->panels + panel) * c->integral_size;
}
static inline double *slot_map(const Cells *c, idx piece, idx panel, idx slot) {
    return c->from_slots + ((piece * c->panels + panel) * c->ins + slot) * c->time.size * c->results;
}

/* d/dt - M of a group at one age, as a block of a matrix on (member, age, time) that has `ages` ages. */
static void add_time_block(const Cells *c, idx piece, idx run, idx group, idx age, idx ages, double *matrix) {
    const idx q = c->time.size, *members = c->order + c->starts[group], g = c->starts[group + 1] - c->starts[group];
    idx row = padded(g * ages * q);
    for (idx i = 0; i < g; i++)
        for (idx t = 0; t < q; t++) {
            double *entries = matrix + ((i * ages + age) * q + t) * row + age * q;
            for (idx s = 0; s < q; s++) entries[i * ages * q + s] += c->time.derivative[t * q + s] / c->time.widths[piece];
            for (idx j = 0; j < g; j++) {
                const double *rate = rate_of(c, members[i], members[j], piece * q + t, run);
                if (rate) entries[j * ages * q + t] -= rate[age];
            }
        }
}

/* With rates that are uniform in age, the matrix is block tridiagonal in the Legendre basis, and the factors are the
 * inverses of d/dt - M and of each pivot. Otherwise they are the inverse of the whole. */
static void factor(const Cells *c, idx piece, idx run, idx group, double *inverse) {
    const idx p = c->age.size, q = c->time.size, g = c->starts[group + 1] - c->starts[group];
    double width = c->age.widths[c->firsts[run]];
    idx ages = c->uniform[run * c->groups + group] ? 1 : p, n = g * ages * q, row = padded(n);
    clear(inverse, n * row);
    for (idx a = 0; a < ages; a++) add_time_block(c, piece, run, group, a, ages, inverse);
    if (!c->uniform[run * c->groups + group]) {
        for (idx r = 0; r < n; r++)
            for (idx a = r / q % p, b = 0; b < p; b++) inverse[r * row + r + (b - a) * q] += c->age.derivative[a * p + b] / width;
        invert(n, inverse);
        return;
    }
    invert(n, inverse);
    const double *below = c->diagonals, *middle = below + p, *above = middle + p;
    for (idx k = 0; k < p; k++) {
        double *pivot = inverse + (k + 1) * n * row;
        clear(pivot, n * row);
        add_multiple(pivot, 1 / width, inverse, n * row);
        if (k) add_multiple(pivot, -below[k] * above[k - 1], pivot - n * row, n * row);
        for (idx r = 0; r < n; r++) pivot[r * row + r] += middle[k];
        invert(n, pivot);
    }
}

/* The columns on one cell, its factors, and room to solve. Components that are not `live` are zero. */
typedef struct {
    idx columns;
    double *values, *work, *factors;
    char *live;
} Columns;

static Columns room_for(const Cells *c, idx columns) {
    idx line = c->time.size * padded(columns), count = c->width * c->age.size * line, whole = 3 * count + c->outs * line;
    double *values = allocate((whole + c->spare_factors + c->width) * sizeof(double));
    if (!values) return (Columns){0};
    return (Columns){0, values, values + count, values + whole, (char *)(values + whole + c->spare_factors)};
}

/* Those of a run, which are made if it is the `first` time or they are not kept. */
static void find_factors(const Cells *c, idx piece, idx run, Columns *u, int first) {
    const idx *places = c->factor_at + run * c->groups;
    if (!c->spare_factors) u->factors = c->factors + piece * c->factor_size + places[0];
    for (idx group = 0; (first || c->spare_factors) && group < c->groups; group++)
        factor(c, piece, run, group, u->factors + places[group] - places[0]);
}

static void begin(const Cells *c, Columns *u, idx columns) {
    u->columns = padded(columns);
    clear(u->values, c->width * c->age.size * c->time.size * u->columns);
    memset(u->live, 0, c->width);
}

static inline double *entry(const Cells *c, const Columns *u, idx i, idx age, idx time) {
    return u->values + ((i * c->age.size + age) * c->time.size + time) * u->columns;
}

static void solve_group(const Cells *c, idx run, idx group, Columns *u) {
    const idx p = c->age.size, q = c->time.size, columns = u->columns, line = q * columns;
    const idx *members = c->order + c->starts[group], g = c->starts[group + 1] - c->starts[group];
    const idx *places = c->factor_at + run * c->groups;
    const double *inverse = u->factors + places[group] - places[0], *below = c->diagonals, *above = below + 2 * p;
    double *work = u->work, *spare = work + g * p * line;
    if (!c->uniform[run * c->groups + group]) {
        idx n = g * p * q;
        for (idx i = 0; i < g; i++) copy(work + i * p * line, entry(c, u, members[i], 0, 0), p * line);
        for (idx i = 0; i < g; i++)
            multiply(p * q, n, columns, inverse + i * p * q * padded(n), padded(n), work, columns,
                     entry(c, u, members[i], 0, 0), columns, 0);
        return;
    }
    idx n = g * q, row = padded(n), mode = g * line;
    for (idx i = 0; i < g; i++)
        multiply(p, p, line, c->to_modes, p, entry(c, u, members[i], 0, 0), line, work + i * line, mode, 0);
    for (idx k = 0; k < p; k++) {
        multiply(n, n, columns, inverse, row, work + k * mode, columns, spare, columns, 0);
        if (k) add_multiple(spare, -below[k], work + (k - 1) * mode, mode);
        multiply(n, n, columns, inverse + (k + 1) * n * row, row, spare, columns, work + k * mode, columns, 0);
    }
    for (idx k = p - 2; k >= 0; k--) {
        multiply(n, n, columns, inverse + (k + 1) * n * row, row, work + (k + 1) * mode, columns, spare, columns, 0);
        add_multiple(work + k * mode, -above[k], spare, mode);
    }
    for (idx i = 0; i < g; i++)
        multiply(p, p, line, c->from_modes, p, work + i * line, mode, entry(c, u, members[i], 0, 0), line, 0);
}

/* Replaces the sources by the solution, with nothing entering the cell. */
static void solve_cell(const Cells *c, idx piece, idx run, Columns *u) {
    SIZES;
    for (idx group = 0; group < c->groups; group++) {
        idx first = c->starts[group], last = c->starts[group + 1];
        char live = 0;
        for (idx m = first; m < last; m++) {
            idx i = c->order[m];
            live |= u->live[i];
            for (idx earlier = 0; earlier < first; earlier++) {
                idx j = c->order[earlier];
                if (!u->live[j] || c->link[i * w + j] < 0) continue;
                live = 1;
                for (idx t = 0; t < q; t++) {
                    const double *rate = rate_of(c, i, j, piece * q + t, run);
                    for (idx a = 0; a < p; a++) add_multiple(entry(c, u, i, a, t), rate[a], entry(c, u, j, a, t), u->columns);
                }
            }
        }
        for (idx m = first; m < last; m++) u->live[c->order[m]] = live;
        if (live) solve_group(c, run, group, u);
    }
}

/* The outflow and then the end of a component, as rows of the work. */
static const double *traces(const Cells *c, Columns *u, idx i) {
    idx p = c->age.size, q = c->time.size, line = q * u->columns;
    multiply(1, p, line, c->age.trace, p, entry(c, u, i, 0, 0), line, u->work, line, 0);
    for (idx a = 0; a < p; a++)
        multiply(1, q, u->columns, c->time.trace, q, entry(c, u, i, a, 0), u->columns, u->work + line + a * u->columns, 0, 0);
    return u->work;
}

/* Columns from `first` of the `rows` become `count` rows. */
static void transposed(const Columns *u, const double *from, idx rows, idx first, idx count, double *to, idx to_row) {
    for (idx k = 0; k < count; k++)
        for (idx r = 0; r < rows; r++) to[k * to_row + r] = from[r * u->columns + first + k];
}

/* A panel's parts of the integrals (slot, time) of `count` columns from `first`, as rows of the work. */
static const double *integrals(const Cells *c, idx piece, idx panel, Columns *u, idx first, idx count) {
    SIZES;
    double *weights = u->work + c->outs * q * u->columns, width = c->age.widths[panel];
    idx skipped = first / LANES * LANES, times = c->outputs.stride ? q : 1;
    clear(u->work, c->outs * q * u->columns);
    for (idx slot = 0; slot < c->outs; slot++)
        for (idx i = 0; i < w; i++)
            for (idx t = 0; u->live[i] && t < times; t++) {
                const double *output = at_time(c->outputs, piece * q + t) + ((panel * c->outs + slot) * w + i) * p;
                int any = 0;
                for (idx a = 0; a < p; a++) any |= (weights[a] = output[a] * c->age.weights[a] * width) != 0;
                for (idx s = t; any && s <= t + q - times; s++)
                    multiply(1, p, first + count - skipped, weights, p, entry(c, u, i, 0, s) + skipped, q * u->columns,
                             u->work + (slot * q + s) * u->columns + skipped, 0, 1);
            }
    return u->work;
}

/* The results of each of `count` columns, but for the integrals. */
static void store_traces(const Cells *c, Columns *u, idx count, double *results) {
    for (idx i = 0; i < c->width; i++)
        if (u->live[i]) transposed(u, traces(c, u, i), c->age.size + c->time.size, 0, count, results + i * c->block, c->results);
}

static void make_maps(const Cells *c, idx piece, idx run, Columns *u) {
    SIZES;
    idx first = c->firsts[run], last = c->firsts[run + 1], sums = c->outs * q;
    find_factors(c, piece, run, u, 1);
    clear(shared_map(c, piece, run, 0), c->map_at[w]);
    clear(integral_map(c, piece, first), (last - first) * c->integral_size);
    for (idx j = 0; j < w; j++) { /* the columns are its start, and then its inflow */
        begin(c, u, p + q);
        u->live[j] = 1;
        for (idx a = 0; a < p; a++)
            for (idx t = 0; t < q; t++) {
                entry(c, u, j, a, t)[a] = c->time.lift[t] / c->time.widths[piece];
                entry(c, u, j, a, t)[p + t] = c->age.lift[a] / c->age.widths[first];
            }
        solve_cell(c, piece, run, u);
        for (idx i = 0; i < w; i++) {
            if (!u->live[i]) continue;
            const double *found = traces(c, u, i);
            double *map = shared_map(c, piece, run, i);
            idx place = j - c->lowest[i], count = c->highest[i] - c->lowest[i];
            transposed(u, found, p + q, 0, p, map + place * p * c->block, c->block);
            transposed(u, found, p + q, p, q, map + (count * p + place * q) * c->block, c->block);
        }
        for (idx k = first; k < last; k++) {
            const double *found = integrals(c, piece, k, u, 0, p + q);
            transposed(u, found, c->outs * q, 0, p, integral_map(c, piece, k) + j * p * sums, sums);
            transposed(u, found, c->outs * q, p, q, integral_map(c, piece, k) + (w * p + j * q) * sums, sums);
        }
    }
    for (idx k = first; k < last && c->ins; k++) {
        double *map = slot_map(c, piece, k, 0);
        clear(map, c->ins * q * c->results);
        begin(c, u, c->ins * q);
        for (idx t = 0; t < q; t++) {
            const double *input = at_time(c->inputs, piece * q + t) + k * w * p * c->ins;
            for (idx i = 0; i < w; i++)
                for (idx a = 0; a < p; a++)
                    for (idx slot = 0; slot < c->ins; slot++) u->live[i] |= (entry(c, u, i, a, t)[slot * q + t] = *input++) != 0;
        }
        solve_cell(c, piece, run, u);
        store_traces(c, u, c->ins * q, map);
        transposed(u, integrals(c, piece, k, u, 0, c->ins * q), c->outs * q, 0, c->ins * q, map + w * c->block, c->results);
    }
}

static void find_ranges(Cells *c) {
    for (idx group = 0; group < c->groups; group++) {
        idx first = c->starts[group], last = c->starts[group + 1], low = c->width, high = 0;
        for (idx m = first; m < last; m++)
            for (idx other = 0; other < last; other++) {
                idx j = c->order[other];
                if (other < first && c->link[c->order[m] * c->width + j] < 0) continue;
                low = least(low, other < first ? c->lowest[j] : j);
                high = most(high, other < first ? c->highest[j] : j + 1);
            }
        for (idx m = first; m < last; m++) c->lowest[c->order[m]] = low, c->highest[c->order[m]] = high;
    }
}

/* The length of the `storage` for the maps and factors, in which they are given their places if it is not null. */
static idx lay_out(Cells *c, double *storage) {
    SIZES;
    c->lowest = c->tables, c->highest = c->lowest + w, c->map_at = c->highest + w;
    c->factor_at = c->map_at + w + 1, c->run_of = c->factor_at + c->runs * c->groups;
    find_ranges(c);
    c->block = padded(p + q), c->results = w * c->block + padded(c->outs * q);
    c->integral_size = w * (p + q) * c->outs * q, c->factor_size = 0;
    idx greatest = 0;
    for (idx i = 0; i < w; i++) c->map_at[i + 1] = c->map_at[i] + (c->highest[i] - c->lowest[i]) * (p + q) * c->block;
    for (idx run = 0; run < c->runs; run++) {
        for (idx k = c->firsts[run]; k < c->firsts[run + 1]; k++) c->run_of[k] = run;
        for (idx group = 0; group < c->groups; group++) {
            idx n = (c->starts[group + 1] - c->starts[group]) * q, place = run * c->groups + group;
            c->factor_at[place] = c->factor_size;
            c->factor_size += c->uniform[place] ? (p + 1) * n * padded(n) : n * p * padded(n * p);
        }
        greatest = most(greatest, c->factor_size - c->factor_at[run * c->groups]);
    }
    c->spare_factors = c->pieces * c->factor_size > MOST_KEPT ? greatest : 0;
    idx factors = c->spare_factors ? 0 : c->pieces * c->factor_size, shared = c->pieces * c->runs * c->map_at[w], cells = c->pieces * c->panels;
    if (storage) {
        c->factors = storage + (-(uintptr_t)storage & 63) / sizeof(double), c->shared = c->factors + factors;
        c->from_slots = c->shared + shared, c->to_integrals = c->from_slots + cells * c->ins * q * c->results;
    }
    return factors + shared + cells * (c->integral_size + c->ins * q * c->results) + 16; /* to align and to overrun */
}
