/* The response to each channel, carried from the first panel to the last, with the members in the lanes.
 *
 * A panel's map has a column for every component, so it costs the square of their number. This costs their number
 * times that of the channels. The members must share their rates and jumps.
 */

/* state = jump @ state, by position. */
static void jump_state(const Shifted *t, const double *jump, num *state, char *held, num *scratch) {
    idx w = t->width;
    for (idx i = 0; i < w; i++) {
        scratch[i] = (num){0};
        for (idx j = 0; j < w; j++) {
            double share = jump[t->order[i] * w + t->order[j]];
            if (share == 0) continue;
            scratch[i] = add_scaled(scratch[i], state[j], splat(share));
            held[i] |= held[j];
        }
    }
    memcpy(state, scratch, w * sizeof(num));
}

/* One channel across one panel. `held` flags the positions that it has reached, and `state` has their inflows. */
static void cross_panel(const Shifted *t, const Batch *b, const Maps *m, const double *inputs, const idx *input_index,
                        idx channel, num *state, char *held, num *u) {
    idx n = t->size;
    for (idx g = 0; g < t->groups; g++) {
        idx first = t->starts[g], last = t->starts[g + 1];
        int fed = 0;
        for (idx i = first; i < last; i++) {
            spread(n, u + i * n, t->lift, state[i]);
            fed |= held[i];
            for (idx slot = 0; slot < m->inputs; slot++)
                for (idx r = 0; r < n && input_index[slot] == channel; r++) {
                    double input = inputs[(t->order[i] * n + r) * m->inputs + slot];
                    u[i * n + r].re += input * *b->h;
                    fed |= input != 0;
                }
        }
        if (!(couple(t, b, first, last, u, held, 0) | fed)) continue;
        solve_group(t, b, first, last, u, 0);
        for (idx i = first; i < last; i++) {
            state[i] = contracted(n, u + i * n, t->trace);
            held[i] = 1;
        }
    }
}

/* inputs is (panel, component, node, slot), outputs (panel, slot, component, node), and the result
 * (member, integral, channel). */
static int integrals(const Shifted *t, const Maps *m, const double *inputs, const idx *input_index,
                     const double *outputs, const idx *output_index, const double *inflow, idx rank, idx count,
                     double *result) {
    idx n = t->size, w = t->width, numbers = w * n + rank * (w + count);
    size_t bytes = batch_bytes(t), flags = (rank + m->outputs) * w + rank;
    char *memory = allocate(bytes + numbers * sizeof(num) + flags);
    if (!memory) return -1;
    Batch b = batch_in(t, memory);
    num *u = (num *)(memory + bytes), *states = u + w * n, *sums = states + rank * w;
    char *held = (char *)(u + numbers), *observed = held + rank * w, *begun = observed + m->outputs * w;
    for (idx member = 0; member < t->members; member += LANES) {
        idx lanes = t->members - member < LANES ? t->members - member : LANES, jobs[LANES];
        memset(u, 0, numbers * sizeof(num) + flags);
        for (idx channel = 0; channel < rank; channel++)
            for (idx i = 0; i < w; i++) {
                states[channel * w + i] = real(splat(inflow[t->order[i] * rank + channel]));
                begun[channel] |= held[channel * w + i] = inflow[t->order[i] * rank + channel] != 0;
            }
        for (idx panel = 0; panel < t->panels; panel++) {
            const double *weights = outputs + panel * m->outputs * w * n;
            for (idx lane = 0; lane < LANES; lane++) jobs[lane] = (member + (lane < lanes ? lane : 0)) * t->panels + panel;
            factor_jobs(t, &b, jobs);
            for (idx slot = 0; slot < m->inputs; slot++) begun[input_index[panel * m->inputs + slot]] = 1;
            memset(observed, 0, m->outputs * w);
            for (idx k = 0; k < m->outputs * w; k++)
                for (idx r = 0; r < n; r++) observed[k] |= weights[k * n + r] != 0;
            for (idx channel = 0; channel < rank; channel++) {
                if (!begun[channel]) continue;
                num *state = states + channel * w;
                char *reached = held + channel * w;
                if (panel && t->jump_at[panel] >= 0) jump_state(t, t->jumps + t->jump_at[panel] * w * w, state, reached, u);
                cross_panel(t, &b, m, inputs + panel * w * n * m->inputs, input_index + panel * m->inputs, channel, state,
                            reached, u);
                for (idx slot = 0; slot < m->outputs; slot++) {
                    num sum = {0}, *total = sums + output_index[panel * m->outputs + slot] * rank + channel;
                    for (idx i = 0; i < w; i++) {
                        idx k = slot * w + t->order[i];
                        for (idx r = 0; r < n && reached[i] && observed[k]; r++)
                            sum = add_scaled(sum, u[i * n + r], splat(weights[k * n + r] * t->weights[r]));
                    }
                    *total = add_scaled(*total, sum, *b.h);
                }
            }
        }
        for (idx lane = 0; lane < lanes; lane++)
            for (idx k = 0; k < count * rank; k++) take(result + ((member + lane) * count * rank + k) * PARTS, sums + k, lane);
    }
    release(memory);
    return 0;
}
