/* plantguard's kernel. It is the same for every design of one policy: the numbers are in the tables.
 * Inside, values are scaled as in the design file, and z = [memory; u; 1]. With no history, the memory is x.
 * Each safety comparison is written so that NaN fails it. */
#include "pg.h"

#include <float.h>

#if DBL_MANT_DIG < 53
#error "plantguard's margins need a 64-bit double"
#endif
#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "plantguard must see NaN: build it without -ffast-math"
#endif

enum { NX = PG_STATES, NL = PG_LOADS, NU = PG_INPUTS, NZ = PG_POINT, NM = PG_POINT - PG_INPUTS - 1 };

#include "pg_tables.h"

static double dot(const double *a, const double *b, int count)
{
    double sum = 0.0;
    for (int i = 0; i < count; i++) sum += a[i] * b[i];
    return sum;
}

static void copy(double *to, const double *from, int count)
{
    for (int i = 0; i < count; i++) to[i] = from[i];
}

/* Written as a maximum, which compiles with no branch to mispredict. */
static double magnitude(double value) { return value > -value ? value : -value; }

static double clipped(double value, double lower, double upper)
{
    return value < lower ? lower : value > upper ? upper : value;
}

/* A channel is {lower, upper, origin, scale, first knot, knots}. Follow its curve from one column of KNOT, which is
 * {value, effect}, to the other. core/shape/curves.py is its twin. */
static double along(const double *channel, int from, double x)
{
    int low = (int)channel[4], high = low + (int)channel[5] - 1;
    if (!CURVED || high < low) return x;
    while (high - low > 1) {
        const int middle = (low + high) / 2;
        if (x < KNOT[middle][from])
            high = middle;
        else
            low = middle;
    }
    return (x - KNOT[low][from]) * (KNOT[high][!from] - KNOT[low][!from]) / (KNOT[high][from] - KNOT[low][from]) + KNOT[low][!from];
}

static double to_scaled(const double *channel, double value) { return (along(channel, 0, value) - channel[2]) / channel[3]; }

static double to_value(const double *channel, double scaled) { return along(channel, 1, channel[2] + scaled * channel[3]); }

/* Scale a vector that lies in its range. */
static int load(const double *values, const double (*channels)[6], int count, double *scaled)
{
    if (!values) return 0;
    for (int i = 0; i < count; i++) {
        if (!(channels[i][0] <= values[i] && values[i] <= channels[i][1])) return 0;
        scaled[i] = to_scaled(channels[i], values[i]);
    }
    return 1;
}

/* ---- The next states: a centre, and how far any model can be from it ---- */

typedef struct {
    double centre[NX], spread[NX];
} reach;

static void predict(const double *z, reach *next)
{
    for (int i = 0; i < NX; i++) {
        next->centre[i] = dot(MODEL[i], z, NZ);
        next->spread[i] = 0.0;
        for (int g = 0; g < GENERATORS; g++) next->spread[i] += magnitude(dot(GENERATOR[i][g], z, NZ));
    }
}

static double support(const reach *next, const double *row)
{
    double sum = 0.0;
    for (int i = 0; i < NX; i++) sum += row[i] * next->centre[i] + magnitude(row[i]) * next->spread[i];
    return sum;
}

/* ---- Commands ---- */

static int is_finite(const double *u)
{
    int finite = 1;
    for (int k = 0; k < NU; k++) finite &= magnitude(u[k]) <= DBL_MAX;
    return finite;
}

/* Whether a command lies within the input limits. One that only the rounding of 32-bit floats has taken past
 * its min or max is clipped. `allowed` gets it as it may be applied, and `scaled` the same, scaled. */
static int vet(const double *u, double *allowed, double *scaled)
{
    for (int k = 0; k < NU; k++) {
        allowed[k] = clipped(u[k], INPUT[k][0], INPUT[k][1]);
        if (allowed[k] == u[k]) continue;
        if (!(ROUNDED_INPUT[k][0] <= u[k] && u[k] <= ROUNDED_INPUT[k][1] && magnitude(u[k]) <= (double)FLT_MAX)) return 0;
        if ((double)(float)u[k] != u[k]) return 0;
    }
    load(allowed, INPUT, NU, scaled);
    for (int r = 0; r < CUTS; r++)
        if (!(dot(CUT_H[r], scaled, NU) <= CUT_BOUND[r])) return 0;
    return 1;
}

/* The clip removes only the rounding of the change of units. */
static void unscale(const double *scaled, double *u)
{
    for (int k = 0; k < NU; k++) u[k] = clipped(to_value(INPUT[k], scaled[k]), INPUT[k][0], INPUT[k][1]);
}

