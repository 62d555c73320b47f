#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
#error "Compile this file without -ffast-math, which removes its checks for NaN."
#endif

#define COUNT(array) ((ilc_int)(sizeof(array) / sizeof((array)[0])))
/* A constant that is the same everywhere has one entry. */
#define AT(array, i) ((array)[(i) % COUNT(array)])

static ilc_real least(ilc_real a, ilc_real b) { return a < b ? a : b; }
static ilc_real most(ilc_real a, ilc_real b) { return a > b ? a : b; }

static void copy(ilc_real *to, const ilc_real *from, ilc_int count)
{
    for (ilc_int i = 0; i < count; i++) to[i] = from[i];
}
