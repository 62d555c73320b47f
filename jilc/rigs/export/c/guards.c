static int all_finite(const ilc_real *x, ilc_int count)
{
    for (ilc_int i = 0; i < count; i++) {
        if (!isfinite(x[i])) return 0;
    }
    return 1;
}

/* The range and the rate. Rounding goes inwards, since a drive may check them exactly. */
static void limit(ilc_real *u)
{
    for (ilc_int j = 0; j < ILC_INPUTS; j++) {
        ilc_real last = u_rest[j];
        for (ilc_int i = j; i < ILC_U_SIZE; i += ILC_INPUTS) {
            ilc_real value = most(u[i], most(u_min[j], last - u_rate[j]));
            value = least(value, least(u_max[j], last + u_rate[j]));
            while (ABS(value - last) > u_rate[j]) value = NEXT(value, last);
            u[i] = last = value;
        }
    }
}

/* A change beyond max_step is shortened as a whole. Clipping it would put kinks in the input. */
static void shorten(ilc_real *wanted, const ilc_real *u)
{
    ilc_real peak = 0, part = 1;
    for (ilc_int i = 0; i < ILC_U_SIZE; i++) peak = most(peak, ABS(u[i]));
    for (ilc_int j = 0; j < ILC_INPUTS; j++) {
        ilc_real change = 0, size, room;
        for (ilc_int i = j; i < ILC_U_SIZE; i += ILC_INPUTS) change = most(change, ABS(wanted[i] - u[i]));
        size = peak + least(max_step[j], change);
        room = most(max_step[j] - 4 * (NEXT(size, INFINITY) - size), 0);
        if (change > room) part = least(part, room / change);
    }
    for (ilc_int i = 0; part < 1 && i < ILC_U_SIZE; i++) wanted[i] = u[i] + part * (wanted[i] - u[i]);
}

/* Of e(1..steps), as the rig scores it. Dividing by the peak keeps the squares in range. */
static ilc_real rms_of(const ilc_real *error, ilc_int steps)
{
    ilc_real peak = 0, squares = 0, total = 0;
    for (ilc_int i = 0; i < steps * ILC_OUTPUTS; i++) {
        if (AT(counted, i) > 0) peak = most(peak, ABS(error[i]) / AT(score_scale, i));
    }
    if (peak == 0 || !isfinite(peak)) return peak;
    for (ilc_int i = 0; i < steps * ILC_OUTPUTS; i++) {
        if (AT(counted, i) > 0) {
            const ilc_real size = error[i] / AT(score_scale, i) / peak;
            squares += AT(counted, i) * size * size;
            total += AT(counted, i);
        }
    }
    return peak * ROOT(squares / total);
}

/* Keep the trial's score, and give the stop that it calls for, or 0. */
static int judge(ilc_state *state, const ilc_real *y, const ilc_real *u)
{
    const ilc_real error = state->rms_error = rms_of(state->error, ILC_STEPS);
    /* The first trial may be one that was cut short on the rig. */
    const int grown = state->first_steps > 0
        && rms_of(state->error, state->first_steps) > growth_limit[0] * most(state->first_error, negligible[0]);
    ilc_real first, best, ceiling;
    if (state->first_steps < ILC_STEPS) {
        state->first_steps = ILC_STEPS;
        state->first_error = error;
    }
    if (error < state->best_error) {
        state->best_error = error;
        copy(state->best_input, u, ILC_U_SIZE);
        limit(state->best_input);
    }
    first = most(state->first_error, negligible[0]);
    best = state->climb_from = least(state->climb_from, error);
    if (isfinite(growth_limit[0]) && grown) return ILC_STOP_GROWTH;
    for (ilc_int i = 0; i < ILC_Y_SIZE; i++) {
        if (y[i] < AT(y_min, i) || y[i] > AT(y_max, i)) return ILC_STOP_OUTPUT;
    }
    ceiling = most(climb[0] * best, climb[1] * ROOT(best) * ROOT(first));
    ceiling = most(ceiling, most(climb[2] * first, negligible[0]));
    return isfinite(growth_limit[0]) && error > ceiling && best <= first / 2 ? ILC_STOP_CLIMB : 0;
}

void ilc_start(ilc_state *state, ilc_real *u)
{
    state->stopped = state->stage = 0;
    state->first_steps = START_FIRST_STEPS;
    state->first_error = start_errors[0];
    state->best_error = start_errors[1];
    state->climb_from = start_errors[2];
    state->rms_error = start_errors[3];
    copy(state->best_input, start_best_input, ILC_U_SIZE);
    start_law(state);
    copy(u, ilc_table, ILC_U_SIZE);
}

int ilc_update(ilc_state *state, const ilc_real *y, ilc_real *u)
{
    if (state->stopped) return (int)state->stopped;
    if (!all_finite(y, ILC_Y_SIZE) || !all_finite(u, ILC_U_SIZE)) return ILC_NOT_FINITE;
    for (ilc_int i = 0; i < ILC_STEPS * ILC_OUTPUTS; i++) state->error[i] = reference[i] - y[i + ILC_OUTPUTS];
    state->stopped = judge(state, y, u);
    if (state->stopped) return (int)state->stopped;

    propose(state, u);
    if (state->stage < STAGES - 1) state->stage++;
    if (all_finite(state->wanted, ILC_U_SIZE)) {
        /* Both ends of the step are within the limits, unless the applied input was not. */
        limit(state->wanted);
        shorten(state->wanted, u);
    }
    if (!all_finite(state->wanted, ILC_U_SIZE)) return (int)(state->stopped = ILC_STOP_NOT_FINITE);
    limit(state->wanted);
    copy(u, state->wanted, ILC_U_SIZE);
    return ILC_LEARNED;
}
