/* Classical Runge-Kutta steps of a quadratic system, for RUNS runs at once. Values are (place, run). */
#define VECTORS 4
#define RUNS (VECTORS * LANES)

/* result[place] += coefficient * left[place] * right[place], where no `left` stands for one. */
static void add_terms(const Terms *terms, const vec *left, const vec *right, vec *result) {
    const idx *places = terms->places, *end = places + 3 * terms->count;
    const double *coefficient = terms->coefficients;
    while (places < end) {
        vec sums[VECTORS] = {{0}};
        idx to = places[0], factor = places[1];
        for (; places < end && places[0] == to && places[1] == factor; places += 3, coefficient++)
            UNROLLED (int v = 0; v < VECTORS; v++) sums[v] += *coefficient * right[places[2] * VECTORS + v];
        UNROLLED (int v = 0; v < VECTORS; v++) result[to * VECTORS + v] += sums[v] * (left ? left[factor * VECTORS + v] : splat(1));
    }
}

static void quadratic_rate(const Quadratic *f, idx time, const double *states, double *rate, double *work) {
    idx observed = f->observed, features = f->features;
    double *channels = work + features * RUNS, *total = work + (observed - 1) * RUNS;
    clear(work, observed * RUNS);
    add_terms(&f->observation, NULL, (const vec *)states, (vec *)work);
    for (idx run = 0; features > observed && run < RUNS; run++) {
        for (idx k = 0; k < observed - 1; k++) total[(k + 1) * RUNS + run] = work[k * RUNS + run] / total[run];
        total[observed * RUNS + run] = log(total[run]);
    }
    multiply(f->channels, features, RUNS, f->mixing + time * f->channels * features, features, work, RUNS, channels, RUNS, 0);
    clear(rate, (f->size + 1) * RUNS);
    add_terms(&f->products, (const vec *)channels, (const vec *)states, (vec *)rate);
}

static void classical_step(const Quadratic *f, idx time, double length, double *states, double *work) {
    const double to_stage[] = {0.5, 0.5, 1, 0}, to_end[] = {1 / 6.0, 1 / 3.0, 1 / 3.0, 1 / 6.0};
    idx count = (f->size + 1) * VECTORS;
    vec *start = (vec *)work, *stage = start + count, *rate = stage + count, *end = (vec *)states;
    copy(work, states, count * LANES);
    for (int s = 0; s < 4; s++) {
        quadratic_rate(f, time + (s + 1) / 2, (double *)(s ? stage : start), (double *)rate, (double *)(rate + count));
        for (idx k = 0; k < count; k++) {
            end[k] += to_end[s] * length * rate[k];
            stage[k] = start[k] + to_stage[s] * length * rate[k];
        }
    }
}

/* From `states` (run, entry), with the state after every `substeps` in `found` (step, run, entry). */
static int runge_kutta(const Quadratic *f, idx steps, idx substeps, const double *lengths, idx runs, const double *states,
                       double *found) {
    idx n = f->size;
    double *now = allocate((4 * (n + 1) + f->features + f->channels) * RUNS * sizeof(double));
    for (idx first = 0; now && first < runs; first += RUNS) {
        for (idx k = 0; k <= n; k++)
            for (idx run = 0; run < RUNS; run++) now[k * RUNS + run] = k < n ? states[least(first + run, runs - 1) * n + k] : 1;
        for (idx step = 0; step < steps; step++) {
            for (idx part = 0; part < substeps; part++)
                classical_step(f, step * (2 * substeps + 1) + 2 * part, lengths[step] / substeps, now, now + (n + 1) * RUNS);
            for (idx run = first; run < least(first + RUNS, runs); run++)
                for (idx k = 0; k < n; k++) found[(step * runs + run) * n + k] = now[k * RUNS + run - first];
        }
    }
    release(now);
    return now ? 0 : -1;
}
