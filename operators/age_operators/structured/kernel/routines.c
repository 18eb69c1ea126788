/* Solves over the whole mesh, panel maps, and their composition. It is compiled once for each kind of number and
 * each set of vector instructions, under the name NAME. */
#include "panels.h"

#include "channels.h"

static idx batch_count(const Shifted *t) { return vectors_for(t->members * t->panels); }

static int factor(Shifted *t) {
    idx n = t->size;
    size_t bytes = batch_bytes(t);
    num *u = allocate(t->width * n * sizeof(num));
    t->factors = u ? allocate(batch_count(t) * bytes) : NULL;
    for (idx batch = 0; t->factors && batch < batch_count(t); batch++) {
        Batch b = batch_in(t, (char *)t->factors + batch * bytes);
        factor_batch(t, &b, batch);
        for (idx g = 0; g < t->groups; g++) {
            idx first = t->starts[g], last = t->starts[g + 1];
            for (idx j = first; j < last; j++) {
                memset(u + first * n, 0, (last - first) * n * sizeof(num));
                spread(n, u + j * n, t->lift, real(splat(1)));
                solve_group(t, &b, first, last, u, 0);
                for (idx i = first; i < last; i++) *b.steps++ = contracted(n, u + i * n, t->trace);
                memcpy(b.responses, u + first * n, (last - first) * n * sizeof(num));
                b.responses += (last - first) * n;
            }
        }
    }
    release(u);
    return t->factors ? 0 : -1;
}

/* The recurrence from panel to panel for one group. `ends` (job, position) comes with what each panel puts out on
 * its own, and leaves with the whole outflow; `entering` (job, position) gets the inflows. */
static void recur(const Shifted *t, idx first, idx last, idx offset, double *ends, double *entering, int transposed) {
    idx w = t->width, size = last - first;
    const char *steps = (const char *)(batch_in(t, t->factors).steps + offset);
    size_t bytes = batch_bytes(t);
    for (idx member = 0; member < t->members; member++)
        for (idx k = 0; k < t->panels; k++) {
            idx panel = transposed ? t->panels - 1 - k : k, job = member * t->panels + panel;
            double *in = entering + job * w * PARTS, *out = ends + job * w * PARTS;
            memset(in + first * PARTS, 0, size * PARTS * sizeof(double));
            if (k == 0) continue;
            const double *before = transposed ? out + w * PARTS : out - w * PARTS;
            idx which = t->jump_at[panel + transposed];
            if (which < 0)
                memcpy(in + first * PARTS, before + first * PARTS, size * PARTS * sizeof(double));
            else {
                const double *jump = t->jumps + (which * t->jump_members + member % t->jump_members) * w * w;
                for (idx i = first; i < last; i++)
                    for (idx j = transposed ? first : 0; j < (transposed ? w : last); j++) {
                        double share = jump[transposed ? t->order[j] * w + t->order[i] : t->order[i] * w + t->order[j]];
                        for (int part = 0; part < PARTS; part++) in[i * PARTS + part] += share * before[j * PARTS + part];
                    }
            }
            const num *step = (const num *)(steps + job / LANES * bytes);
            for (idx i = 0; i < size; i++)
                for (idx j = 0; j < size; j++) {
                    double s[PARTS], *to = out + (first + i) * PARTS, *from = in + (first + j) * PARTS;
                    take(s, step + (transposed ? i * size + j : j * size + i), job % LANES);
                    for (int part = 0; part < PARTS; part++) to[part] += s[0] * from[part];
#if PARTS == 2
                    to[0] -= s[1] * from[1];
                    to[1] += s[1] * from[0];
#endif
                }
        }
}

/* The factors outgrow the cache, and elimination reads them in an order that the processor does not foresee. */
static inline void prefetch(const char *memory, size_t bytes) {
    for (size_t k = 0; k < bytes; k += 64) __builtin_prefetch(memory + k, 0, 2);
}

/* One group at a time through all the ages, so that the cost follows the links. The transposed solve runs through
 * the groups and the ages backwards, with the lift and the trace exchanged, and multiplies by h last. */
static int solve(const Shifted *t, const double *source, double *field, int transposed) {
    idx n = t->size, w = t->width, batches = batch_count(t), jobs = t->members * t->panels;
    idx offset = transposed ? step_count(t) : 0;
    size_t bytes = batch_bytes(t);
    const double *lift = transposed ? t->trace : t->lift, *trace = transposed ? t->lift : t->trace;
    num *all = allocate((batches + 1) * w * n * sizeof(num) + 2 * batches * w * sizeof(num));
    if (!all) return -1;
    num *carried = all + batches * w * n;
    double *ends = (double *)(carried + w * n), *entering = ends + batches * LANES * w * PARTS;
    for (idx turn = 0; turn < t->groups; turn++) {
        idx g = transposed ? t->groups - 1 - turn : turn, first = t->starts[g], last = t->starts[g + 1];
        for (idx batch = 0; batch < batches; batch++) {
            Batch b = batch_in(t, (char *)t->factors + batch * bytes);
            num *u = all + batch * w * n;
            for (idx i = first; i < last; i++) {
                if (batch + 1 < batches) prefetch((char *)block_of(t, &b, i, i) + bytes, n * n * sizeof(num));
                for (idx lane = 0; lane < LANES; lane++) {
                    const double *from = source + (job_in(t, batch, lane) * w + t->order[i]) * n * PARTS;
                    for (idx r = 0; r < n; r++) put(u + i * n + r, lane, from + r * PARTS);
                }
                for (idx r = 0; r < n && !transposed; r++) u[i * n + r] = scaled(u[i * n + r], *b.h);
            }
            couple(t, &b, first, last, u, NULL, transposed);
            solve_group(t, &b, first, last, u, transposed);
            for (idx i = first; i < last; i++) {
                num end = contracted(n, u + i * n, trace);
                for (idx lane = 0; lane < LANES; lane++) take(ends + ((batch * LANES + lane) * w + i) * PARTS, &end, lane);
            }
        }
        offset -= transposed ? (last - first) * (last - first) : 0;
        recur(t, first, last, offset, ends, entering, transposed);
        for (idx batch = 0; batch < batches; batch++) {
            Batch b = batch_in(t, (char *)t->factors + batch * bytes);
            num *u = all + batch * w * n;
            idx length = (last - first) * n;
            for (idx i = first; i < last; i++) {
                num inflow;
                for (idx lane = 0; lane < LANES; lane++)
                    put(&inflow, lane, entering + (job_in(t, batch, lane) * w + i) * PARTS);
                if (transposed)
                    spread(n, carried + i * n, lift, inflow);
                else
                    eliminate(length, u + first * n, b.responses + offset * n + (i - first) * length, scaled(inflow, splat(-1)));
            }
            if (transposed) {
                solve_group(t, &b, first, last, carried, 1);
                for (idx r = first * n; r < last * n; r++) {
                    u[r] = add(u[r], carried[r]);
                    carried[r] = scaled(u[r], *b.h);
                }
            }
            for (idx i = first; i < last; i++)
                for (idx lane = 0; lane < LANES && batch * LANES + lane < jobs; lane++) {
                    double *to = field + ((batch * LANES + lane) * w + t->order[i]) * n * PARTS;
                    for (idx r = 0; r < n; r++) take(to + r * PARTS, (transposed ? carried : u) + i * n + r, lane);
                }
        }
        offset += transposed ? 0 : (last - first) * (last - first);
    }
    release(all);
    return 0;
}

/* The nodes of one real datum of each lane's job, into vectors. Returns whether any is not zero. */
static int gather(idx n, vec *to, const double *data, const idx *rows, idx stride) {
    int any = 0;
    for (idx lane = 0; lane < LANES; lane++)
        for (idx r = 0; r < n; r++) any |= (((double *)to)[r * LANES + lane] = data[rows[lane] + r * stride]) != 0;
    return any;
}

/* inputs is (member, panel, component, node, slot), and outputs (panel, slot, component, node), without weights. */
static int maps(const Shifted *t, const Maps *m, const double *inputs, idx input_members, const double *outputs,
                double *result) {
    idx n = t->size, w = t->width, jobs = t->members * t->panels, rows = w + m->outputs, columns = w + m->inputs;
    size_t bytes = batch_bytes(t);
    char *memory = allocate(bytes + w * n * sizeof(num) + (m->outputs * w + 1) * n * sizeof(vec) + (m->outputs + 1) * w);
    if (!memory) return -1;
    num *u = (num *)(memory + bytes);
    vec *input = (vec *)(u + w * n), *weights = input + n;
    char *live = (char *)(weights + m->outputs * w * n), *observed = live + w;
    for (idx batch = 0; batch < batch_count(t); batch++) {
        Batch b = batch_in(t, t->factors ? (char *)t->factors + batch * bytes : memory);
        if (!t->factors) factor_batch(t, &b, batch);
        idx lanes = jobs - batch * LANES < LANES ? jobs - batch * LANES : LANES, ins[LANES], outs[LANES];
        double *map = result + batch * LANES * rows * columns * PARTS;
        memset(map, 0, lanes * rows * columns * PARTS * sizeof(double));
        for (idx lane = 0; lane < LANES; lane++) {
            ins[lane] = job_in(t, batch, lane) % (input_members * t->panels) * w * n * m->inputs;
            outs[lane] = job_in(t, batch, lane) % t->panels * m->outputs * w * n;
        }
        for (idx slot = 0; slot < m->outputs; slot++)
            for (idx i = 0; i < w; i++) {
                vec *to = weights + (slot * w + i) * n;
                observed[slot * w + i] = gather(n, to, outputs + (slot * w + t->order[i]) * n, outs, 1);
                for (idx r = 0; r < n; r++) to[r] *= *b.h * t->weights[r];
            }
        for (idx column = 0; column < columns; column++) {
            for (idx g = 0; g < t->groups; g++) {
                idx first = t->starts[g], last = t->starts[g + 1];
                int fed = 0;
                memset(u + first * n, 0, (last - first) * n * sizeof(num));
                for (idx i = first; i < last; i++)
                    if (column < w && column == t->order[i]) {
                        spread(n, u + i * n, t->lift, real(splat(1)));
                        fed = 1;
                    } else if (column >= w && gather(n, input, inputs + t->order[i] * n * m->inputs + column - w, ins, m->inputs)) {
                        for (idx r = 0; r < n; r++) u[i * n + r] = real(input[r] * *b.h);
                        fed = 1;
                    }
                fed |= couple(t, &b, first, last, u, live, 0);
                memset(live + first, fed, last - first);
                if (fed) solve_group(t, &b, first, last, u, 0);
            }
            for (idx row = 0; row < rows; row++) {
                num sum = {0};
                if (row < w && !live[row]) continue;
                if (row < w) sum = contracted(n, u + row * n, t->trace);
                for (idx i = 0; i < w && row >= w; i++)
                    if (live[i] && observed[(row - w) * w + i])
                        for (idx r = 0; r < n; r++) sum = add_scaled(sum, u[i * n + r], weights[((row - w) * w + i) * n + r]);
                for (idx lane = 0; lane < lanes; lane++)
                    take(map + ((lane * rows + (row < w ? t->order[row] : row)) * columns + column) * PARTS, &sum, lane);
            }
        }
    }
    release(memory);
    return 0;
}

/* Maps are composed from the last panel to the first. Then each output slot brings a whole row of the mixing matrix,
 * and no product with that matrix is left to do. These hold what each result gains from a unit of a component that
 * enters the panels passed so far, of an input, and of an output. The results lie along the lanes. */
typedef struct {
    idx vectors; /* for all the results */
    num *state, *next, *inputs, *outputs;
    num *entries; /* of one column of a map that are not zero, negated */
    const num **rows;
    void *memory;
    size_t bytes; /* of the state and the inputs */
} Adjoint;

static Adjoint adjoint_for(const Maps *m, idx inputs, idx outputs, idx results) {
    idx v = vectors_for(results), w = m->width, terms = w + m->outputs, size = (2 * w + inputs + outputs) * v;
    num *memory = allocate((size + terms) * sizeof(num) + terms * sizeof(num *));
    if (!memory) return (Adjoint){0};
    memset(memory, 0, size * sizeof(num));
    num *in = memory + 2 * w * v, *out = in + inputs * v, *entries = out + outputs * v;
    return (Adjoint){v, memory, memory + w * v, in, out, entries, (const num **)(entries + terms), memory,
                     (2 * w + inputs) * v * sizeof(num)};
}

static inline void put_real(num *row, idx result, double value) {
    put(row + result / LANES, result % LANES, (double[2]){value, 0});
}

/* Pass one panel. Its slots stand for the given inputs and outputs or, if these are null, for those of their numbers. */
static void pass(const Maps *m, const double *map, Adjoint *a, const idx *input_index, const idx *output_index) {
    idx w = m->width, v = a->vectors, columns = w + m->inputs;
    for (idx column = 0; column < columns; column++) {
        idx terms = 0;
        for (idx row = 0; row < w + m->outputs; row++) {
            const double *entry = map + (row * columns + column) * PARTS;
            if (entry[0] == 0 && entry[PARTS - 1] == 0) continue;
            a->entries[terms].re = splat(-entry[0]);
#if PARTS == 2
            a->entries[terms].im = splat(-entry[1]);
#endif
            a->rows[terms++] = row < w ? a->state + row * v : a->outputs + (output_index ? output_index[row - w] : row - w) * v;
        }
        num *to = column < w ? a->next + column * v : a->inputs + (input_index ? input_index[column - w] : column - w) * v;
        idx k = 0;
        for (; k + 1 < v; k += 2) {
            num first = column < w ? (num){0} : to[k], second = column < w ? (num){0} : to[k + 1];
            for (idx term = 0; term < terms; term++) {
                first = less_product(first, a->rows[term][k], a->entries[term]);
                second = less_product(second, a->rows[term][k + 1], a->entries[term]);
            }
            to[k] = first;
            to[k + 1] = second;
        }
        if (k < v) {
            num sum = column < w ? (num){0} : to[k];
            for (idx term = 0; term < terms; term++) sum = less_product(sum, a->rows[term][k], a->entries[term]);
            to[k] = sum;
        }
    }
    num *passed = a->state;
    a->state = a->next;
    a->next = passed;
}

static int join(const Maps *m, const double *maps, idx runs, const idx *starts, double *joined) {
    idx w = m->width, rows = w + m->outputs, columns = w + m->inputs;
    Adjoint a = adjoint_for(m, m->inputs, m->outputs, rows);
    if (!a.memory) return -1;
    for (idx slot = 0; slot < m->outputs; slot++) put_real(a.outputs + slot * a.vectors, w + slot, 1);
    for (idx member = 0; member < m->members; member++)
        for (idx run = 0; run < runs; run++) {
            memset(a.memory, 0, a.bytes);
            for (idx i = 0; i < w; i++) put_real(a.state + i * a.vectors, i, 1);
            for (idx panel = (run + 1 < runs ? starts[run + 1] : m->panels) - 1; panel >= starts[run]; panel--)
                pass(m, maps + (member * m->panels + panel) * rows * columns * PARTS, &a, NULL, NULL);
            for (idx row = 0; row < rows; row++)
                for (idx j = 0; j < columns; j++, joined += PARTS)
                    take(joined, (j < w ? a.state + j * a.vectors : a.inputs + (j - w) * a.vectors) + row / LANES, row % LANES);
        }
    release(a.memory);
    return 0;
}

/* mixing is (result, integral), and the transposed transfer matrices (member, channel, result). */
static int transfer(const Maps *m, const double *maps, const idx *input_index, const idx *output_index,
                    const double *inflow, idx rank, const double *mixing, idx results, idx count, double *transposed) {
    idx w = m->width, entries = (w + m->outputs) * (w + m->inputs) * PARTS;
    Adjoint a = adjoint_for(m, rank, count, results);
    if (!a.memory) return -1;
    for (idx result = 0; result < results; result++)
        for (idx k = 0; k < count; k++) put_real(a.outputs + k * a.vectors, result, mixing[result * count + k]);
    for (idx member = 0; member < m->members; member++) {
        memset(a.memory, 0, a.bytes);
        for (idx panel = m->panels - 1; panel >= 0; panel--)
            pass(m, maps + (member * m->panels + panel) * entries, &a, input_index + panel * m->inputs,
                 output_index + panel * m->outputs);
        for (idx channel = 0; channel < rank; channel++) {
            num *row = a.inputs + channel * a.vectors;
            for (idx i = 0; i < w; i++)
                if (inflow[i * rank + channel] != 0)
                    eliminate(a.vectors, row, a.state + i * a.vectors, real(splat(-inflow[i * rank + channel])));
            for (idx result = 0; result < results; result++, transposed += PARTS)
                take(transposed, row + result / LANES, result % LANES);
        }
    }
    release(a.memory);
    return 0;
}

/* to += factors * values, for the nodes of one panel. */
INLINED void add_products(const idx n, double *restrict to, const double *factors, const double *values) {
    idx r = 0;
    UNROLLED for (; r + LANES <= n; r += LANES)
        *(unaligned *)(to + r) += *(const unaligned *)(factors + r) * *(const unaligned *)(values + r);
    UNROLLED for (; r < n; r++) to[r] += factors[r] * values[r];
}

/* `columns` is the matrix from the nodes and the inflow to minus the derivative and the outflow, in whole vectors. */
INLINED void apply_columns(const idx n, const Shifted *t, const vec *restrict columns, double *restrict entering,
                           const double *field, const double *boundary, double *restrict image) {
    const idx w = t->width, v = vectors_for(n + 1);
    for (idx member = 0; member < t->members; member++) {
        memcpy(entering, boundary + member * w, w * sizeof(double));
        for (idx panel = 0; panel < t->panels; panel++, field += w * n, image += w * n) {
            double scale = 1 / t->widths[panel];
            for (idx i = 0; i < w; i++) {
                double inflow = entering[i];
                UNROLLED for (idx k = 0; k < v; k++) {
                    vec sum = columns[k] * field[i * n];
                    UNROLLED for (idx c = 1; c < n; c++) sum += columns[c * v + k] * field[i * n + c];
                    sum += columns[n * v + k] * inflow;
                    if (k + 1 < v) {
                        *(unaligned *)(image + i * n + k * LANES) = sum * scale;
                        continue;
                    }
                    UNROLLED for (idx lane = 0; lane < n % LANES; lane++) image[i * n + k * LANES + lane] = sum[lane] * scale;
                    entering[i] = sum[n % LANES];
                }
            }
            const double *rates = t->rates + panel * n;
            for (const idx *link = t->link; link < t->link + 3 * t->links; link += 3) {
                add_products(n, image + link[0] * n, rates + link[2] * member * t->panels * n, field + link[1] * n);
                rates += (link[2] ? t->members : 1) * t->panels * n;
            }
        }
    }
}

/* T u for real fields, with no jumps. Here the nodes lie along the lanes, and `link` has for each of the rates in turn
 * its target, its origin, and whether it has an axis for the members. */
static int apply(const Shifted *t, const double *field, const double *boundary, double *image) {
    idx n = t->size, v = vectors_for(n + 1);
    vec *columns = allocate((n + 1) * v * sizeof(vec) + t->width * sizeof(double));
    if (!columns) return -1;
    memset(columns, 0, (n + 1) * v * sizeof(vec));
    for (idx c = 0; c < n; c++) {
        for (idx r = 0; r < n; r++) ((double *)(columns + c * v))[r] = -t->derivative[r * n + c];
        ((double *)(columns + c * v))[n] = t->trace[c];
        ((double *)(columns + n * v))[c] = t->lift[c];
    }
    FOR_SIZE(apply_columns, t, columns, (double *)(columns + (n + 1) * v), field, boundary, image)
    release(columns);
    return 0;
}

const Routines NAME = {factor, solve, maps, join, transfer, integrals, apply};
