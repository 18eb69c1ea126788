/* Classical Runge-Kutta steps of a quadratic system, for many runs at once. Values are (place, run). */

/* result[row] += coefficient * left[place] * right[place], where no `left` stands for one. */
static void add_terms(const Terms *terms, const double *left, const double *right, double *result, idx runs) {
    for (idx k = 0; k < terms->count; k++) {
        const idx *places = terms->places + 3 * k;
        const vec *one = left ? (const vec *)(left + places[1] * runs) : NULL, *other = (const vec *)(right + places[2] * runs);
        vec *sum = (vec *)(result + places[0] * runs), coefficient = splat(terms->coefficients[k]);
        if (one) for (idx v = 0; v < runs / LANES; v++) sum[v] += coefficient * one[v] * other[v];
        else for (idx v = 0; v < runs / LANES; v++) sum[v] += coefficient * other[v];
    }
}

static void quadratic_rate(const Quadratic *f, idx time, const double *states, double *rate, double *work, idx runs) {
    idx observed = f->observed, features = f->features;
    double *channels = work + features * runs, *total = work + (observed - 1) * runs;
    clear(work, observed * runs);
    add_terms(&f->observation, NULL, states, work, runs);
    if (features > observed)
        for (idx run = 0; run < runs; run++) {
            for (idx k = 0; k < observed - 1; k++) total[(k + 1) * runs + run] = work[k * runs + run] / total[run];
            total[observed * runs + run] = log(total[run]);
        }
    multiply(f->channels, features, runs, f->mixing + time * f->channels * features, features, work, runs, channels, runs, 0);
    clear(rate, (f->size + 1) * runs);
    add_terms(&f->products, channels, states, rate, runs);
}

/* From `states` (run, entry), with the state after every `substeps` in `found` (step, run, entry). */
static int runge_kutta(const Quadratic *f, idx steps, idx substeps, const double *lengths, idx count, const double *states,
                       double *found) {
    const double to_stage[] = {0.5, 0.5, 1}, to_end[] = {1 / 6.0, 1 / 3.0, 1 / 3.0, 1 / 6.0};
    idx runs = padded(count), n = f->size, length = (n + 1) * runs;
    double *now = allocate((4 * length + (f->features + f->channels) * runs) * sizeof(double));
    if (!now) return -1;
    double *next = now + length, *stage = next + length, *rate = stage + length;
    for (idx k = 0; k <= n; k++)
        for (idx run = 0; run < runs; run++) next[k * runs + run] = k < n ? states[least(run, count - 1) * n + k] : 1;
    for (idx step = 0; step < steps; step++) {
        for (idx part = 0; part < substeps; part++) {
            copy(now, next, length);
            for (int s = 0; s < 4; s++) {
                quadratic_rate(f, step * (2 * substeps + 1) + 2 * part + (s + 1) / 2, s ? stage : now, rate, rate + length, runs);
                add_multiple(next, to_end[s] * lengths[step] / substeps, rate, length);
                if (s == 3) break;
                copy(stage, now, length);
                add_multiple(stage, to_stage[s] * lengths[step] / substeps, rate, length);
            }
        }
        for (idx run = 0; run < count; run++)
            for (idx k = 0; k < n; k++) *found++ = next[k * runs + run];
    }
    release(now);
    return 0;
}
