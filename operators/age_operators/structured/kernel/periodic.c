/* The march through a period, a piece at a time. It is compiled for each set of vector instructions, as NAME. */
#include <math.h>

#include "cells.h"
#include "quadratic.h"

#define TOGETHER 12 /* columns */

static inline idx field_size(const Cells *c) { return c->panels * c->width * c->age.size; }
static inline idx state_size(const Cells *c) { return field_size(c) + c->pools; }
static inline idx signal_size(const Cells *c) { return (c->rank * c->time.size + 7) / 8 * 8; }

/* What passes along the panels of a piece, for each of some columns. */
typedef struct {
    idx columns;
    double *inflow;    /* (component, time) */
    double *results;   /* of one cell */
    double *integrals; /* (integral, time), and then what is known of the pools' equations */
    double *signal;    /* (channel, time) */
    double *spare;
} Passing;

static Passing room_to_pass(const Cells *c, idx columns) {
    idx q = c->time.size, inflow = c->width * q, integrals = (c->integrals + c->pools) * q;
    idx spare = c->width * (c->age.size + q) + c->pools;
    double *all = allocate((columns * (c->results + signal_size(c) + inflow + integrals) + spare) * sizeof(double));
    if (!all) return (Passing){0};
    double *signal = all + columns * c->results, *rest = signal + columns * signal_size(c);
    return (Passing){columns, rest, all, rest + columns * inflow, signal, rest + columns * (inflow + integrals)};
}

/* Adds the first `wanted` results of each component, from the `start` if there is one and the inflow after any jump. */
static void transport(const Cells *c, idx piece, idx panel, const double *start, idx stride, idx wanted, Passing *s) {
    SIZES;
    for (idx k = 0; c->jump_at[panel] >= 0 && k < s->columns; k++) {
        const double *jump = c->jumps + (c->jump_at[panel] * c->pieces + piece) * q * w * w;
        double *inflow = s->inflow + k * w * q;
        copy(s->spare, inflow, w * q);
        clear(inflow, w * q);
        for (idx t = 0; t < q; t++)
            for (idx i = 0; i < w; i++)
                for (idx j = 0; j < w; j++) inflow[i * q + t] += *jump++ * s->spare[j * q + t];
    }
    idx empty = w; /* the first components, into which nothing flows */
    for (idx k = 0, place; k < s->columns; k++, empty = place / q)
        for (place = 0; place < empty * q && !s->inflow[k * w * q + place];) place++;
    for (idx i = 0; i < w; i++) {
        const double *map = shared_map(c, piece, c->run_of[panel], i);
        double *results = s->results + i * c->block;
        idx low = c->lowest[i], count = c->highest[i] - low;
        if (start) multiply(s->columns, count * p, wanted, start + low * p, stride, map, c->block, results, c->results, 1);
        idx skipped = most(empty - low, 0);
        if (count > skipped)
            multiply(s->columns, (count - skipped) * q, wanted, s->inflow + (low + skipped) * q, w * q,
                     map + (count * p + skipped * q) * c->block, c->block, results, c->results, 1);
    }
}

/* Adds a cell's parts to the integrals: those of its start, if there is one, its inflow, and what its results hold. */
static void gather(const Cells *c, idx piece, idx panel, const double *start, idx stride, Passing *s) {
    SIZES;
    const double *map = integral_map(c, piece, panel);
    double *sums = s->results + w * c->block;
    idx row = c->outs * q, known = (c->integrals + c->pools) * q;
    if (start) multiply(s->columns, w * p, row, start, stride, map, row, sums, c->results, 1);
    multiply(s->columns, w * q, row, s->inflow, w * q, map + w * p * row, row, sums, c->results, 1);
    for (idx k = 0; k < s->columns; k++)
        for (idx slot = 0; slot < c->outs; slot++) {
            double *integral = s->integrals + k * known + c->output_index[panel * c->outs + slot] * q;
            for (idx t = 0; t < q; t++) integral[t] += sums[k * c->results + slot * q + t];
        }
}

/* The outflow becomes the next panel's inflow, and the end is stored or added if there is a place for it. */
static void hand_on(const Cells *c, Passing *s, double *end, idx stride, int adds) {
    SIZES;
    for (idx k = 0; k < s->columns; k++)
        for (idx i = 0; i < w; i++) {
            const double *results = s->results + k * c->results + i * c->block;
            double *own = end ? end + k * stride + i * p : NULL;
            for (idx t = 0; t < q; t++) s->inflow[(k * w + i) * q + t] = results[t];
            for (idx a = 0; own && a < p; a++) own[a] = adds ? own[a] + results[q + a] : results[q + a];
        }
}

/* (channel, time, integral and time): the integrals that follow from a unit signal within a piece. */
static void respond(const Cells *c, idx piece, double *found, Passing s) {
    const idx q = c->time.size, w = c->width, known = (c->integrals + c->pools) * q;
    for (idx channel = 0; channel < c->rank; channel++) {
        double greatest = 0, size = 0;
        clear(s.inflow, q * w * q);
        clear(s.integrals, q * known);
        for (idx t = 0; t < q; t++)
            for (idx i = 0; i < w; i++)
                size += fabs(s.inflow[(t * w + i) * q + t] = at_time(c->inflow, piece * q + t)[i * c->rank + channel]);
        for (idx panel = 0; panel < c->panels; panel++) {
            int fed = 0;
            for (idx slot = 0; slot < c->ins; slot++) fed |= c->input_index[panel * c->ins + slot] == channel;
            if (!fed && size <= 1e-30 * greatest) continue; /* in so short a time nothing gets this far */
            clear(s.results, q * c->results);
            for (idx slot = 0; slot < c->ins; slot++)
                if (c->input_index[panel * c->ins + slot] == channel)
                    add_multiple(s.results, 1, slot_map(c, piece, panel, slot), q * c->results);
            transport(c, piece, panel, NULL, 0, q, &s);
            gather(c, piece, panel, NULL, 0, &s);
            hand_on(c, &s, NULL, 0, 0);
            greatest = size > greatest ? size : greatest, size = 0;
            for (idx k = 0; k < q * w * q; k++) size += fabs(s.inflow[k]);
        }
        for (idx t = 0; t < q; t++, found += c->integrals * q) copy(found, s.integrals + t * known, c->integrals * q);
    }
}

static int make(const Cells *c, idx first, idx last, double *responses) {
    const idx q = c->time.size;
    Passing s = room_to_pass(c, q);
    Columns u = room_for(c, c->age.size + q + c->ins * q);
    for (idx piece = first; s.results && u.values && piece < last; piece++) {
        for (idx run = 0; run < c->runs; run++) make_maps(c, piece, run, &u);
        respond(c, piece, responses + piece * c->rank * c->integrals * q * q, s);
    }
    release(s.results), release(u.values);
    return s.results && u.values ? 0 : -1;
}

/* A source (time, entry) on some panels of a run, which become the columns. */
static void load(const Cells *c, idx piece, idx first, idx count, const double *source, Columns *u) {
    SIZES;
    if (first == c->firsts[c->run_of[first]]) find_factors(c, piece, c->run_of[first], u, 0);
    begin(c, u, count);
    memset(u->live, 1, w);
    for (idx t = 0; source && t < q; t++) {
        const double *values = source + (piece * q + t) * state_size(c) + first * w * p;
        for (idx k = 0; k < count; k++)
            for (idx place = 0; place < w * p; place++) entry(c, u, 0, place, t)[k] = *values++;
    }
}

static inline idx together_from(const Cells *c, idx panel) { return least(TOGETHER, c->firsts[c->run_of[panel] + 1] - panel); }

static int observe(const Cells *c, idx from, idx to, const double *source, double *observed) {
    Columns u = room_for(c, TOGETHER);
    if (!u.values) return -1;
    for (idx piece = from; piece < to; piece++)
        for (idx first = 0, count; first < c->panels; first += count) {
            double *results = observed + (piece * c->panels + first) * c->results;
            load(c, piece, first, count = together_from(c, first), source, &u);
            solve_cell(c, piece, c->run_of[first], &u);
            store_traces(c, &u, count, results);
            for (idx k = 0; k < count; k++)
                transposed(&u, integrals(c, piece, first + k, &u, k, 1), c->outs * c->time.size, k, 1,
                           results + k * c->results + c->width * c->block, 0);
        }
    release(u.values);
    return 0;
}

/* The solution within a piece, from its start, the inflows (panel, component, time) and the signal. */
static void fill(const Cells *c, const March *m, idx piece, const double *start, const double *inflows, const double *signal,
                 Columns *u) {
    SIZES;
    for (idx first = 0, count; first < c->panels; first += count) {
        load(c, piece, first, count = together_from(c, first), m->source, u);
        for (idx t = 0; t < q; t++)
            for (idx k = 0, panel = first; k < count; k++, panel++) {
                const double *input = at_time(c->inputs, piece * q + t) + panel * w * p * c->ins;
                double in_time = c->time.lift[t] / c->time.widths[piece];
                for (idx i = 0; i < w; i++) {
                    double entering = inflows[(panel * w + i) * q + t] / c->age.widths[panel];
                    for (idx a = 0; a < p; a++) {
                        double sum = in_time * start[(panel * w + i) * p + a] + entering * c->age.lift[a];
                        for (idx slot = 0; slot < c->ins; slot++) sum += *input++ * signal[c->input_index[panel * c->ins + slot] * q + t];
                        entry(c, u, i, a, t)[k] += sum;
                    }
                }
            }
        solve_cell(c, piece, c->run_of[first], u);
        for (idx t = 0; t < q; t++) {
            double *values = m->trajectory + (piece * q + t) * state_size(c) + first * w * p;
            for (idx k = 0; k < count; k++)
                for (idx place = 0; place < w * p; place++) *values++ = entry(c, u, 0, place, t)[k];
        }
    }
    for (idx t = 0; t < q; t++)
        for (idx k = 0; k < c->pools; k++)
            m->trajectory[(piece * q + t) * state_size(c) + field_size(c) + k] = signal[c->pool_index[k] * q + t];
}

static void impulse_on_panel(const Cells *c, idx piece, idx panel, double *field, double *spare) {
    const idx p = c->age.size, w = c->width;
    const double *matrix = c->on_field + (c->impulse_at[piece] * c->panels + panel) * p * w * w;
    copy(spare, field, w * p);
    clear(field, w * p);
    for (idx a = 0; a < p; a++)
        for (idx i = 0; i < w; i++)
            for (idx j = 0; j < w; j++) field[i * p + a] += *matrix++ * spare[j * p + a];
}

static void impulse(const Cells *c, idx piece, double *state, double *spare) {
    idx size = field_size(c), first = c->impulse_at[piece] * c->pools;
    clear(spare, c->pools);
    for (idx i = 0; i < c->pools; i++) {
        for (idx j = 0; j < c->pools; j++) spare[i] += c->on_pools[(first + i) * c->pools + j] * state[size + j];
        for (idx j = 0; j < size; j++) spare[i] += c->gathered[(first + i) * size + j] * state[j];
    }
    copy(state + size, spare, c->pools);
    for (idx panel = 0; panel < c->panels; panel++) impulse_on_panel(c, piece, panel, state + panel * c->width * c->age.size, spare);
}

/* First with no signal, which gives the integrals that fix it, and then with the signal alone. */
static void cross_piece(const Cells *c, const March *m, idx piece, double *states, Passing *s, double *inflows) {
    SIZES;
    const idx n = s->columns, size = state_size(c), known = (c->integrals + c->pools) * q, signals = signal_size(c);
    clear(s->inflow, n * w * q);
    clear(s->integrals, n * known);
    for (idx panel = 0; panel < c->panels; panel++) {
        double *own = states + panel * w * p;
        for (idx k = 0; k < n; k++)
            if (m->observed) copy(s->results + k * c->results, m->observed + (piece * c->panels + panel) * c->results, c->results);
            else clear(s->results + k * c->results, c->results);
        prefetch(integral_map(c, piece, panel + 1), c->integral_size);
        transport(c, piece, panel, own, size, p + q, s);
        prefetch(slot_map(c, piece, panel, 0), c->ins * q * c->results);
        if (inflows) copy(inflows + panel * w * q, s->inflow, w * q);
        gather(c, piece, panel, own, size, s);
        hand_on(c, s, own, size, 0);
    }
    for (idx k = 0; k < n; k++)
        for (idx i = 0, place = field_size(c); i < c->pools; i++, place++)
            for (idx t = 0; t < q; t++)
                s->integrals[k * known + (c->integrals + i) * q + t] = states[k * size + place] * c->time.lift[t] / c->time.widths[piece] +
                                                                       (m->source ? m->source[(piece * q + t) * size + place] : 0);
    multiply(n, known, signals, s->integrals, known, m->closures + piece * known * signals, signals, s->signal, signals, 0);
    clear(s->inflow, n * w * q);
    for (idx k = 0; k < n; k++) {
        const double *signal = s->signal + k * signals;
        for (idx i = 0; i < c->pools; i++) {
            double *amount = states + k * size + field_size(c) + i;
            *amount = 0;
            for (idx t = 0; t < q; t++) *amount += c->time.trace[t] * signal[c->pool_index[i] * q + t];
        }
        for (idx t = 0; t < q; t++)
            for (idx i = 0; i < w; i++)
                for (idx channel = 0; channel < c->rank; channel++)
                    s->inflow[(k * w + i) * q + t] += at_time(c->inflow, piece * q + t)[i * c->rank + channel] * signal[channel * q + t];
    }
    for (idx panel = 0; c->rank && panel < c->panels; panel++) {
        clear(s->results, n * c->results);
        for (idx slot = 0; slot < c->ins; slot++)
            multiply(n, q, w * c->block, s->signal + c->input_index[panel * c->ins + slot] * q, signals,
                     slot_map(c, piece, panel, slot), c->results, s->results, c->results, 1);
        transport(c, piece, panel, NULL, 0, p + q, s);
        for (idx k = 0; inflows && k < w * q; k++) inflows[panel * w * q + k] += s->inflow[k];
        hand_on(c, s, states + panel * w * p, size, 1);
    }
}

/* The states (column, entry) become those of a period later. */
static int advance(const Cells *c, const March *m, idx columns, double *states) {
    idx size = state_size(c);
    Passing s = room_to_pass(c, least(columns, TOGETHER));
    Columns u = m->trajectory ? room_for(c, TOGETHER) : (Columns){0};
    double *start = allocate((size + c->panels * c->width * c->time.size) * sizeof(double));
    int status = s.results && (u.values || !m->trajectory) && start ? 0 : -1;
    for (idx piece = 0; !status && piece < c->pieces; piece++) {
        for (idx k = 0; c->impulse_at[piece] >= 0 && k < columns; k++) impulse(c, piece, states + k * size, s.spare);
        if (m->trajectory) copy(start, states, size);
        for (idx first = 0; first < columns; first += TOGETHER) {
            s.columns = least(columns - first, TOGETHER);
            cross_piece(c, m, piece, states + first * size, &s, m->trajectory ? start + size : NULL);
        }
        if (m->trajectory) fill(c, m, piece, start, start + size, s.signal, &u);
        if (m->ends) copy(m->ends + piece * columns * size, states, columns * size);
    }
    release(s.results), release(u.values), release(start);
    return status;
}

/* A panel's fields (column, entry) through a period of ageing alone. The `flows` (piece, component, time) of one column
 * enter it, and if it `passes` them they are replaced by those that leave. */
static void age(const Cells *c, idx panel, double *fields, idx stride, double *flows, int passes, Passing *s) {
    SIZES;
    for (idx piece = 0; piece < c->pieces; piece++) {
        for (idx k = 0; c->impulse_at[piece] >= 0 && k < s->columns; k++) impulse_on_panel(c, piece, panel, fields + k * stride, s->spare);
        if (flows) copy(s->inflow, flows + piece * w * q, w * q);
        else clear(s->inflow, s->columns * w * q);
        clear(s->results, s->columns * c->results);
        transport(c, piece, panel, fields, stride, p + q, s);
        hand_on(c, s, fields, stride, 0);
        if (passes) copy(flows + piece * w * q, s->inflow, w * q);
    }
}

/* The state becomes (1 - M)^-1 times itself, where M is the monodromy operator of ageing alone. */
static int without_feedback(Cells *c, double *state) {
    const idx n = c->width * c->age.size, row = padded(n), count = c->pieces * c->width * c->time.size;
    int fresh = !c->closures;
    Passing s = room_to_pass(c, n);
    double *end = allocate((2 * row + count) * sizeof(double)), *start = end + row, *flows = start + row;
    if (s.results && end && fresh) c->closures = allocate(c->runs * n * row * sizeof(double));
    int status = s.results && end && c->closures ? 0 : -1;
    for (idx run = 0; !status && fresh && run < c->runs; run++) {
        double *closure = c->closures + run * n * row;
        clear(closure, n * row);
        for (idx k = 0; k < n; k++) closure[k * row + k] = -1;
        age(c, c->firsts[run], closure, row, NULL, 0, &s);
        for (idx k = 0; k < n; k++) closure[k * row + k] += 1;
        invert(n, closure);
    }
    s.columns = 1;
    if (!status) clear(flows, count);
    for (idx panel = 0; !status && panel < c->panels; panel++, state += n) {
        clear(end, n);
        age(c, panel, end, 0, flows, 0, &s);
        for (idx k = 0; k < n; k++) end[k] += state[k];
        multiply(1, n, n, end, 0, c->closures + c->run_of[panel] * n * row, row, start, 0, 0);
        copy(state, start, n);
        age(c, panel, start, 0, flows, 1, &s);
    }
    release(s.results), release(end);
    return status;
}

const PeriodicRoutines NAME = {lay_out, make, observe, advance, without_feedback, runge_kutta};
