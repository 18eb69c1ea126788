/* The modes of a step lie in the lanes, so a solve is one pass through the panels. It is compiled once for each set of
 * vector instructions, under the name NAME. */
#undef LANES
#define LANES 4 /* narrower instructions take a vector in halves */
#pragma GCC diagnostic ignored "-Wunused-function"
#include "panels.h"
#include "stages.h"

_Static_assert(LANES == MODES && PARTS == 2 && STAGES + 1 == 2 * MODES, "a number holds every mode, or every row");

typedef struct {
    num *field, *u; /* (panel, position, node), and the same for one panel */
    num *carried;   /* (position), twice */
    num *integrals, *channels;
    num *closure; /* the factors of the characteristic matrix */
    char *batches;
    idx *like;  /* (panel, group): the panel whose factors it uses */
    char *fed;  /* (panel, slot, position): whether the input is not zero */
    char *seen; /* and the same for the outputs */
    char *live; /* (position) */
    size_t bytes, batch_bytes;
} Work;

static Work work_in(const Stages *s, char *memory) {
    const Shifted *t = s->shifted;
    idx w = t->width, n = t->size;
    size_t numbers = (t->panels + 1) * w * n + 2 * w + s->integrals + s->rank + s->rank * s->rank;
    size_t factors = t->panels * batch_bytes(t), tables = t->panels * t->groups * sizeof(idx);
    Work k = {.bytes = numbers * sizeof(num) + factors + tables + (t->panels * (s->ins + s->outs) + 1) * w};
    k.batch_bytes = batch_bytes(t);
    if (!memory) return k;
    k.field = (num *)memory;
    k.u = k.field + t->panels * w * n;
    k.carried = k.u + w * n;
    k.integrals = k.carried + 2 * w;
    k.channels = k.integrals + s->integrals;
    k.closure = k.channels + s->rank;
    k.batches = (char *)(k.closure + s->rank * s->rank);
    k.like = (idx *)(k.batches + factors);
    k.fed = k.batches + factors + tables;
    k.seen = k.fed + t->panels * s->ins * w;
    k.live = k.seen + t->panels * s->outs * w;
    return k;
}

/* A panel's own rates, with the factors of one of its groups. */
static inline Batch batch_of(const Shifted *t, const Work *k, size_t bytes, idx panel, idx group) {
    vec *own = (vec *)(k->batches + panel * bytes);
    vec *like = (vec *)(k->batches + k->like[panel * t->groups + group] * bytes);
    return (Batch){own, own + 1, (num *)(like + 1 + t->links * t->size)};
}

static inline int close_to(double a, double b) { return __builtin_fabs(a - b) <= 1e-12 * __builtin_fabs(a); }

/* Whether a group has the same equations on two panels, but for rounding. Bisection leaves many such. */
static int same_equations(const Shifted *t, idx first, idx last, idx one, idx other) {
    if (!close_to(t->widths[one], t->widths[other])) return 0;
    for (idx i = first; i < last; i++)
        for (idx j = first; j < last; j++) {
            idx link = t->link[i * t->width + j], n = t->size;
            for (idx r = 0; r < n && link >= 0; r++)
                if (!close_to(t->rates[(link * t->panels + one) * n + r], t->rates[(link * t->panels + other) * n + r]))
                    return 0;
        }
    return 1;
}

static void factor_panels(const Shifted *t, const Work *k) {
    enum { RECENT = 64 }; /* factors that are searched for equal ones */
    idx n = t->size, recent[RECENT];
    size_t bytes = k->batch_bytes;
    num shift;
    for (idx mode = 0; mode < MODES; mode++) put(&shift, mode, t->shifts + mode * PARTS);
    for (idx panel = 0; panel < t->panels; panel++) {
        Batch b = batch_in(t, k->batches + panel * bytes);
        *b.h = splat(t->widths[panel]);
        for (idx link = 0; link < t->links; link++)
            for (idx r = 0; r < n; r++) b.rates[link * n + r] = *b.h * t->rates[(link * t->panels + panel) * n + r];
    }
    for (idx g = 0; g < t->groups; g++) {
        idx first = t->starts[g], last = t->starts[g + 1], count = 0;
        for (idx panel = 0; panel < t->panels; panel++) {
            idx like = panel;
            for (idx c = count - 1; c >= 0 && c >= count - RECENT && like == panel; c--)
                if (same_equations(t, first, last, panel, recent[c % RECENT])) like = recent[c % RECENT];
            k->like[panel * t->groups + g] = like;
            if (like != panel) continue;
            recent[count++ % RECENT] = panel;
            Batch b = batch_of(t, k, bytes, panel, g);
            if (t->alike[first] == first) factor_group(t, &b, first, last, scaled(shift, *b.h));
        }
    }
}

static int any(const double *values, idx count, idx stride) {
    for (idx r = 0; r < count; r++)
        if (values[r * stride] != 0) return 1;
    return 0;
}

/* Solve on one panel. u (position, node) comes with the sources, times h, and `live` flags those that are not zero.
 * `carried` comes with the inflows, and leaves with the outflows. */
INLINED void cross(const idx n, const Shifted *restrict t, const Work *restrict k, idx panel, num *restrict u,
                   num *restrict carried) {
    idx w = t->width;
    size_t bytes = k->batch_bytes;
    for (idx g = 0; g < t->groups; g++) {
        idx first = t->starts[g], last = t->starts[g + 1];
        Batch b = batch_of(t, k, bytes, panel, g);
        char live = 0;
        for (idx i = first; i < last; i++) {
            num *own = u + i * n, inflow = carried[i];
            if (k->live[i]) UNROLLED for (idx r = 0; r < n; r++) own[r] = add_scaled(own[r], inflow, splat(t->lift[r]));
            live |= k->live[i];
            for (idx j = t->earliest[i]; j < first; j++) {
                idx link = t->link[i * w + j];
                if (link < 0 || !k->live[j]) continue;
                UNROLLED for (idx r = 0; r < n; r++) own[r] = add_scaled(own[r], u[j * n + r], b.rates[link * n + r]);
                live = 1;
            }
        }
        if (!live) continue;
        if (last == first + 1 && __builtin_constant_p(n))
            solve_unrolled(n, block_of(t, &b, first, first), u + first * n);
        else
            solve_group(t, &b, first, last, u, 0);
        for (idx i = first; i < last; i++) {
            num sums[2] = {0}; /* two, so that neither waits long for itself */
            UNROLLED for (idx r = n - 1; r >= 0; r--) sums[r % 2] = add_scaled(sums[r % 2], u[i * n + r], splat(t->trace[r]));
            carried[i] = add(sums[0], sums[1]);
            k->live[i] = 1;
        }
    }
}

static void cross_panel(const Shifted *t, const Work *k, idx panel, num *u, num *carried) {
    FOR_SIZE(cross, t, k, panel, u, carried)
}

/* The jump at a panel's left edge, if it has one. */
static void enter(const Shifted *t, idx panel, num *carried, num *scratch) {
    if (!panel || t->jump_at[panel] < 0) return;
    idx w = t->width;
    const double *jump = t->jumps + t->jump_at[panel] * w * w;
    for (idx i = 0; i < w; i++) {
        scratch[i] = (num){0};
        for (idx j = 0; j < w; j++) scratch[i] = add_scaled(scratch[i], carried[j], splat(jump[t->order[i] * w + t->order[j]]));
    }
    memcpy(carried, scratch, w * sizeof(num));
}

/* One output slot's integral of u over a panel. */
INLINED num observed(const idx n, const Stages *s, const Work *k, idx panel, idx slot, const num *u) {
    const Shifted *t = s->shifted;
    idx w = t->width, row = (panel * s->outs + slot) * w;
    num total = {0};
    for (idx i = 0; i < w; i++) {
        if (!(k->seen[row + i] & k->live[i])) continue;
        const double *output = s->outputs + (row + t->order[i]) * n;
        num sum = {0};
        UNROLLED for (idx r = 0; r < n; r++) sum = add_scaled(sum, u[i * n + r], splat(output[r] * t->weights[r]));
        total = add(total, sum);
    }
    return scaled(total, splat(t->widths[panel]));
}

/* Add to u the source that a value in one input slot gives. */
INLINED void feed(const idx n, const Stages *s, const Work *k, idx panel, idx slot, num value, num *u) {
    const Shifted *t = s->shifted;
    idx w = t->width;
    value = scaled(value, splat(t->widths[panel]));
    for (idx i = 0; i < w; i++) {
        if (!k->fed[(panel * s->ins + slot) * w + i]) continue;
        const double *input = s->inputs + (panel * w + t->order[i]) * n * s->ins + slot;
        UNROLLED for (idx r = 0; r < n; r++) u[i * n + r] = add_scaled(u[i * n + r], value, splat(input[r * s->ins]));
        k->live[i] = 1;
    }
}

static inline int is_zero(num x) {
    typeof(x.re != 0) set = (x.re != 0) | (x.im != 0);
    return !(set[0] | set[1] | set[2] | set[3]);
}

/* A panel's map (column, row), from its inflows and input slots to its outflows and output slots. `rows` lists the
 * rows of each column that are not zero, and ends with -1. */
INLINED void map_panel(const idx n, const Stages *s, const Work *k, idx panel, num *map, idx *rows) {
    const Shifted *t = s->shifted;
    idx w = t->width, height = w + s->outs;
    for (idx column = 0; column < w + s->ins; column++, map += height) {
        idx *row = rows + column * (height + 1);
        memset(k->u, 0, w * n * sizeof(num));
        memset(k->live, 0, w);
        memset(map, 0, w * sizeof(num));
        if (column < w)
            map[column] = real(splat(k->live[column] = 1));
        else
            feed(n, s, k, panel, column - w, real(splat(1)), k->u);
        cross_panel(t, k, panel, k->u, map);
        for (idx slot = 0; slot < s->outs; slot++) map[w + slot] = observed(n, s, k, panel, slot, k->u);
        for (idx i = 0; i < height; i++)
            if (i >= w || k->live[i]) *row++ = i;
        *row = -1;
    }
}

/* Factor I - K from the integrals (channel, integral) of the responses. No pivots are chosen, so channels that are
 * smaller by hundreds of digits keep their own. A pivot near zero only makes Newton's method fail, and the step shorter. */
static void factor_closure(const Stages *s, const Work *k, const num *sums) {
    idx rank = s->rank;
    memset(k->closure, 0, rank * rank * sizeof(num));
    for (idx i = 0; i < rank; i++) k->closure[i * (rank + 1)] = real(splat(1));
    for (idx pool = 0; pool < s->pools; pool++)
        for (idx mode = 0; mode < MODES; mode++)
            put(k->closure + s->pool_index[pool] * (rank + 1), mode, s->shifted->shifts + mode * PARTS);
    for (idx j = 0; j < rank; j++)
        for (idx i = 0; i < rank; i++) {
            num sum = k->closure[j * rank + i];
            if (s->direct) sum.re -= s->direct[i * rank + j];
            for (idx y = 0; y < s->integrals; y++)
                sum = add_scaled(sum, sums[j * s->integrals + y], splat(-s->mixing[i * s->integrals + y]));
            k->closure[j * rank + i] = sum;
        }
    factor_block(rank, k->closure);
}

/* Each channel's response is carried through the maps of the panels in turn. */
static int factor(Stages *s) {
    const Shifted *t = s->shifted;
    idx w = t->width, n = t->size, height = w + s->outs, columns = w + s->ins;
    size_t numbers = s->rank * (w + s->integrals) + (columns + 1) * height;
    if (!(s->memory = allocate(work_in(s, NULL).bytes))) return -1;
    num *states = allocate(numbers * sizeof(num) + columns * (height + 1) * sizeof(idx));
    if (!states) return -1;
    num *sums = states + s->rank * w, *map = sums + s->rank * s->integrals, *image = map + columns * height;
    idx *rows = (idx *)(states + numbers);
    Work k = work_in(s, s->memory);
    factor_panels(t, &k);
    memset(states, 0, numbers * sizeof(num));
    for (idx channel = 0; channel < s->rank; channel++)
        for (idx i = 0; i < w; i++) states[channel * w + i] = real(splat(s->inflow[t->order[i] * s->rank + channel]));
    for (idx panel = 0; panel < t->panels; panel++) {
        for (idx slot = 0, row = panel * s->ins; slot < s->ins; slot++, row++) {
            int acts = s->direct || any(s->mixing + s->input_index[row] * s->integrals, s->integrals, 1);
            for (idx i = 0; i < w; i++)
                k.fed[row * w + i] = acts && any(s->inputs + (panel * w + t->order[i]) * n * s->ins + slot, n, s->ins);
        }
        for (idx row = panel * s->outs; row < (panel + 1) * s->outs; row++)
            for (idx i = 0; i < w; i++) k.seen[row * w + i] = any(s->outputs + (row * w + t->order[i]) * n, n, 1);
        FOR_SIZE(map_panel, s, &k, panel, map, rows)
        for (idx channel = 0; channel < s->rank; channel++) {
            num *state = states + channel * w;
            int reached = 0;
            enter(t, panel, state, k.carried);
            for (idx column = 0; column < columns; column++) {
                if (column < w ? is_zero(state[column]) : s->input_index[panel * s->ins + column - w] != channel) continue;
                if (!reached++) memset(image, 0, height * sizeof(num));
                num less = column < w ? scaled(state[column], splat(-1)) : real(splat(-1));
                for (const idx *row = rows + column * (height + 1); *row >= 0; row++)
                    image[*row] = less_product(image[*row], map[column * height + *row], less);
            }
            if (!reached) continue;
            memcpy(state, image, w * sizeof(num));
            for (idx slot = 0; slot < s->outs; slot++) {
                num *sum = sums + channel * s->integrals + s->output_index[panel * s->outs + slot];
                *sum = add(*sum, image[w + slot]);
            }
        }
    }
    factor_closure(s, &k, sums);
    release(states);
    return 0;
}

static inline num loaded(const double *from) { return (num){((const unaligned *)from)[0], ((const unaligned *)from)[1]}; }

/* The residual of the stages' equations at one entry, as modes. */
INLINED num residual(const Correction *c, idx size, idx entry) {
    num of_rates = {0}, of_changes = {0};
    UNROLLED for (int stage = 0; stage < STAGES; stage++) {
        double change = c->states[(stage + 1) * size + entry] - c->states[entry];
        of_rates = add_scaled(of_rates, loaded(c->to_modes + stage * 2 * MODES), splat(c->rates[stage * size + entry]));
        of_changes = add_scaled(of_changes, loaded(c->to_modes + (STAGES + stage) * 2 * MODES), splat(change));
    }
    return add(of_rates, of_changes);
}

/* Add the solved modes of one entry to its stages, and to the norms. The two halves of a number here hold rows. */
INLINED void update(const Correction *c, idx size, idx entry, num modes) {
    typedef int64_t bits __attribute__((vector_size(sizeof(vec))));
    num rows = {0}, more = {0};
    UNROLLED for (int mode = 0; mode < MODES; mode++) {
        rows = add_scaled(rows, loaded(c->from_modes + mode * 2 * MODES), splat(modes.re[mode]));
        more = add_scaled(more, loaded(c->from_modes + (MODES + mode) * 2 * MODES), splat(modes.im[mode]));
    }
    rows = add(rows, more);
    UNROLLED for (int stage = 0; stage < STAGES; stage++)
        c->states[(stage + 1) * size + entry] += stage < MODES ? rows.re[stage] : rows.im[stage - MODES];
    unaligned *norm = (unaligned *)c->norms + 2 * c->parts[entry];
    norm[0] += (vec)((bits)rows.re & INT64_MAX) * c->weights[entry];
    norm[1] += (vec)((bits)rows.im & INT64_MAX) * c->weights[entry];
}

/* The first pass solves with no feedback, and its integrals give the channels. The second adds their response. */
INLINED void correct_nodes(const idx n, const Stages *stages, const Correction *correction) {
    const Stages copy = *stages, *s = &copy; /* which no store can change */
    const Correction own = *correction, *c = &own;
    const Shifted *t = s->shifted;
    Work k = work_in(s, s->memory);
    idx w = t->width, length = t->panels * w * n, size = length + s->pools;
    memset(k.carried, 0, (2 * w + s->integrals + s->rank) * sizeof(num));
    memset(k.live, 1, w);
    memset(c->norms, 0, c->part_count * sizeof(num));
    for (idx panel = 0; panel < t->panels; panel++) {
        num *u = k.field + panel * w * n;
        for (idx i = 0; i < w; i++)
            for (idx r = 0; r < n; r++)
                u[i * n + r] = scaled(residual(c, size, (panel * w + t->order[i]) * n + r), splat(t->widths[panel]));
        enter(t, panel, k.carried, k.carried + w);
        cross_panel(t, &k, panel, u, k.carried);
        for (idx slot = 0; slot < s->outs; slot++) {
            num *sum = k.integrals + s->output_index[panel * s->outs + slot];
            *sum = add(*sum, observed(n, s, &k, panel, slot, u));
        }
    }
    for (idx pool = 0; pool < s->pools; pool++) k.channels[s->pool_index[pool]] = residual(c, size, length + pool);
    for (idx y = 0; y < s->integrals; y++)
        for (idx i = 0; i < s->rank; i++)
            k.channels[i] = add_scaled(k.channels[i], k.integrals[y], splat(s->mixing[i * s->integrals + y]));
    solve_block(s->rank, k.closure, k.channels);
    for (idx pool = 0; pool < s->pools; pool++) update(c, size, length + pool, k.channels[s->pool_index[pool]]);
    for (idx i = 0; i < w; i++) {
        k.carried[i] = (num){0};
        for (idx channel = 0; channel < s->rank; channel++)
            k.carried[i] = add_scaled(k.carried[i], k.channels[channel], splat(s->inflow[t->order[i] * s->rank + channel]));
    }
    for (idx panel = 0; panel < t->panels; panel++) {
        const num *free = k.field + panel * w * n;
        memset(k.u, 0, w * n * sizeof(num));
        for (idx slot = 0; slot < s->ins; slot++)
            feed(n, s, &k, panel, slot, k.channels[s->input_index[panel * s->ins + slot]], k.u);
        enter(t, panel, k.carried, k.carried + w);
        cross_panel(t, &k, panel, k.u, k.carried);
        for (idx i = 0; i < w; i++)
            for (idx r = 0; r < n; r++)
                update(c, size, (panel * w + t->order[i]) * n + r, add(free[i * n + r], k.u[i * n + r]));
    }
}

static int correct(const Stages *s, const Correction *c) {
    const Shifted *t = s->shifted;
    FOR_SIZE(correct_nodes, s, c)
    return 0;
}

/* Four members at a time share the loads of the weights, and their sums do not wait for one another. */
static int sums(idx members, idx rows, idx slots, idx length, idx count, const double *weights, const idx *index,
                const double *values, double *result) {
    enum { TOGETHER = 4 };
    memset(result, 0, members * count * sizeof(double));
    for (idx first = 0; first < members; first += TOGETHER)
        for (idx row = 0; row < rows; row++) {
            const double *own[TOGETHER];
            UNROLLED for (int m = 0; m < TOGETHER; m++)
                own[m] = values + ((first + m < members ? first + m : first) * rows + row) * length;
            for (idx place = row * slots; place < (row + 1) * slots; place++) {
                const double *weight = weights + place * length;
                vec wide[TOGETHER] = {0}, total = {0};
                idx r = 0;
                for (; r + LANES <= length; r += LANES)
                    UNROLLED for (int m = 0; m < TOGETHER; m++)
                        wide[m] += *(const unaligned *)(weight + r) * *(const unaligned *)(own[m] + r);
                for (; r < length; r++) total += weight[r] * (vec){own[0][r], own[1][r], own[2][r], own[3][r]};
                UNROLLED for (int m = 0; m < TOGETHER; m++)
                    if (first + m < members)
                        result[(first + m) * count + index[place]] +=
                            (wide[m][0] + wide[m][1]) + (wide[m][2] + wide[m][3]) + total[m];
            }
        }
    return 0;
}

const StageRoutines NAME = {factor, correct, sums};
