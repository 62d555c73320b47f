$preamble
#ifndef ILC_H
#define ILC_H

#ifdef __cplusplus
extern "C" {
#endif

/* A signal holds one sample after another: input j at step t is u[t * ILC_INPUTS + j]. */
$sizes
#define ILC_U_SIZE (ILC_STEPS * ILC_INPUTS)        /* u(0..T-1) */
#define ILC_Y_SIZE ((ILC_STEPS + 1) * ILC_OUTPUTS) /* y(0..T) */

typedef $real ilc_real;
#if defined(__SIZEOF_INT__) && __SIZEOF_INT__ >= 4
typedef int ilc_int;
#else
typedef long ilc_int;
#endif

/* What ilc_update returns. Unless that is ILC_LEARNED, u is as it was. */
enum {
    ILC_LEARNED = 0,
    ILC_NOT_FINITE = 1,     /* y or u holds a NaN or an infinity. Nothing has changed: repeat the trial. */
    ILC_TABLE_ALONE = 2,    /* This export has no learner. */
    /* The stops. Do not run u again. Each later update returns the same, until ilc_start. */
    ILC_STOP_GROWTH = 3,    /* The RMS error passed the growth limit. */
    ILC_STOP_OUTPUT = 4,    /* The output passed y_min or y_max. */
    ILC_STOP_CLIMB = 5,     /* The RMS error climbed back after learning. */
    ILC_STOP_NOT_FINITE = 6 /* The learner asked for an input that is not finite. */
};

/* It holds no pointer, so a copy of its bytes and of u lets learning go on after a restart. */
typedef struct {
$members
} ilc_state;

extern const ilc_real ilc_table[ILC_U_SIZE];              /* The learned input. */
extern const char *const ilc_input_names[ILC_INPUTS];     /* In UTF-8. */
extern const char *const ilc_output_names[ILC_OUTPUTS];

/* The rig's state at the export; u becomes its next input. */
void ilc_start(ilc_state *state, ilc_real *u);

/* y is y(0..T). u is the applied input on the way in, and the next on the way out. 0 means that it learned. */
int ilc_update(ilc_state *state, const ilc_real *y, ilc_real *u);

#ifdef __cplusplus
}
#endif

#endif
