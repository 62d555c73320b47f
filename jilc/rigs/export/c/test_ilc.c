#ifdef ILC_QUIET
#define SAY(...) ((void)0)
#else
#include <stdio.h>
#define SAY(...) ((void)printf(__VA_ARGS__))
#endif

static ilc_state state;
static ilc_real u[ILC_U_SIZE], y[ILC_Y_SIZE];

static void load(ilc_int trial)
{
    for (ilc_int i = 0; i < ILC_U_SIZE; i++) u[i] = applied[trial * ILC_U_SIZE + i];
    for (ilc_int i = 0; i < ILC_Y_SIZE; i++) y[i] = measured[trial * ILC_Y_SIZE + i];
}

static int differs(const ilc_real *wanted, int exactly)
{
    for (ilc_int i = 0; i < ILC_U_SIZE; i++) {
        const ilc_real gap = u[i] - wanted[i], allowed = exactly ? 0 : tolerance[i % ILC_INPUTS];
        if (!(gap <= allowed && -gap <= allowed)) {
            SAY("Entry %ld of u is %.17g, and should be %.17g.\n", (long)i, (double)u[i], (double)wanted[i]);
            return 1;
        }
    }
    return 0;
}

static int failed(int code, const char *what)
{
    (void)what;
    SAY("FAILED: %s.\n", what);
    return code;
}

int main(void)
{
    ilc_start(&state, u);
    if (differs(ilc_table, 1)) return failed(1, "the first input is not the table");
    for (ilc_int trial = 0; trial < TRIALS; trial++) {
        load(trial);
        y[ILC_Y_SIZE - 1] = NAN;
        if (ilc_update(&state, y, u) != ILC_NOT_FINITE || differs(applied + trial * ILC_U_SIZE, 1)) {
            return failed(2, "a NaN was let in");
        }
        /* An earlier trial has a larger error, which must not count as growth here. */
        state.first_steps = 0;
        state.climb_from = INFINITY;
        load(trial);
        if (ilc_update(&state, y, u) != ILC_LEARNED || differs(expected + trial * ILC_U_SIZE, 0)) {
            return failed(3, "an update differs from the rig's");
        }
    }
#if STOPS
    load(TRIALS - 1);
    for (ilc_int i = 0; i < ILC_Y_SIZE; i++) y[i] = far_off[0];
    if (ilc_update(&state, y, u) < ILC_STOP_GROWTH || differs(applied + (TRIALS - 1) * ILC_U_SIZE, 1)) {
        return failed(4, "a huge error did not stop it");
    }
#endif
    SAY("Passed: %d updates match the rig's. The state takes %lu bytes.\n", TRIALS, (unsigned long)sizeof state);
    return 0;
}
