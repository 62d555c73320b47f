/* Algorithm 1 of Meng and Zhang, on one axis. Row t of the estimate holds the effects on the error at step
   t + DELAY of the inputs t - WIDTH to t, as far as those exist. Its last entry is the diagonal. */

static void start_law(ilc_state *state)
{
    copy(state->theta, start_theta, COUNT(start_theta));
    copy(state->last_input, start_last_input, COUNT(start_last_input));
    copy(state->past_errors, start_past_errors, COUNT(start_past_errors));
    state->compared = START_COMPARED;
}

/* The estimator (eq15), its reset (eq010) and the cap, for a row with n entries before its diagonal. */
static void estimate(ilc_real *row, ilc_int n, ilc_int t, const ilc_real *du, ilc_real dy, int compared)
{
    if (compared) {
        const ilc_real keep = AT(retention, t), rate = AT(adaptation, t);
        ilc_real predicted = 0, energy = 0, change;
        for (ilc_int k = 0; k <= n; k++) {
            predicted += row[k] * du[k];
            energy += du[k] * du[k];
        }
        change = rate * ((dy - keep * predicted) / (1 + rate * energy));
        for (ilc_int k = 0; k <= n; k++) row[k] = keep * row[k] + change * du[k];
    }
    if (row[n] / AT(first_diagonal, t) < AT(least_share, t)) row[n] = AT(first_diagonal, t);
    if (ABS(row[n]) > AT(cap, t)) row[n] = row[n] < 0 ? -AT(cap, t) : AT(cap, t);
}

/* What the coming step is to remove. The latest error then joins the past ones. */
static ilc_real target_of(ilc_real *past, ilc_int t, ilc_real e)
{
    const ilc_int columns = COUNT(error_weights) / ERRORS;
    const ilc_real *weights = error_weights + (t % columns) * ERRORS;
    ilc_real target = weights[0] * e;
    for (ilc_int i = 1; i < ERRORS; i++) target += weights[i] * past[i - 1];
    for (ilc_int i = PAST - 1; i > 0; i--) past[i] = past[i - 1];
    past[0] = e;
    return target;
}

static void propose(ilc_state *state, const ilc_real *u)
{
    const ilc_int columns = COUNT(slowing) / STAGES;
    ilc_real *row = state->theta, *du = state->wanted, *step = state->step;
    for (ilc_int t = 0; t < ROWS; t++) {
        const ilc_int n = t < WIDTH ? t : WIDTH;
        const ilc_real input = u[t] / input_scale[0], e = state->error[t + DELAY] / output_scale[0];
        ilc_real *past = state->past_errors + t * PAST, rest, pull;
        du[t] = input - state->last_input[t];
        state->last_input[t] = input;
        estimate(row, n, t, du + (t - n), past[0] - e, t < state->compared);

        /* The input law (eq17), by forward substitution. */
        rest = target_of(past, t, e);
        for (ilc_int k = 0; k < n; k++) rest -= row[k] * step[t - n + k];
        pull = row[n] * AT(weight, t);
        step[t] = pull / (pull * row[n] + slowing[state->stage * columns + t % columns] * AT(price, t)) * rest;
        row += n + 1;
    }
    state->compared = ROWS;
    for (ilc_int t = 0; t < ILC_STEPS; t++) {
        step[t] = t < ROWS ? u[t] + step[t] * input_scale[0] : u[t];
    }
    copy(state->wanted, step, ILC_STEPS);
#if FILTERED
    for (ilc_int t = 0; t < FILTERED; t++) state->wanted[t] += row_times(t, step, 1);
#endif
}
