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

enum { NX = PG_STATES, NU = PG_INPUTS, NZ = PG_POINT, NM = PG_POINT - PG_INPUTS - 1 };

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

/* Scale a vector that lies in its range. A channel is {lower, upper, operating, scale}. */
static int load(const double *values, const double (*channels)[4], int count, double *scaled)
{
    if (!values) return 0;
    for (int i = 0; i < count; i++) {
        if (!(channels[i][0] <= values[i] && values[i] <= channels[i][1])) return 0;
        scaled[i] = (values[i] - channels[i][2]) / channels[i][3];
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

/* The most that an honest next reading can be, along each of the detector's directions. */
static void bound(const reach *next, double *bounds)
{
    for (int r = 0; r < PG_NORMALS; r++) bounds[r] = support(next, NORMAL[r]) + NORMAL_PUSH[r];
}

/* ---- The memory: recent readings and inputs, newest first ---- */

static void shift_memory(double *z)
{
    for (int i = NM - 1; i >= NX; i--) z[i] = z[SOURCE[i]];
}

/* Take in a scaled reading. With no past, the plant is taken to have been at rest. */
static void remember(pg_memory *memory, const double *x)
{
    double *z = memory->z;
    const int filled = !memory->started || memory->guessed > LAGS ? READINGS : 1;
    if (LAGS > 1 && memory->started) {
        shift_memory(z);
    } else if (LAGS > 1) {
        for (int k = 0; k < NU; k++) {
            const double rest = clipped(dot(BALANCE[k], x, NX) + BALANCE[k][NX], SCALED_INPUT[k][0], SCALED_INPUT[k][1]);
            for (int i = NX * READINGS + k; i < NM + NU; i += NU) z[i] = rest;
        }
        memory->waiting = LAGS - 1;
    }
    for (int i = 0; i < filled; i++) copy(z + i * NX, x, NX);
    z[NZ - 1] = 1.0;
    memory->complete = LAGS == 1 || memory->waiting == 0;
    memory->waiting -= memory->waiting > 0;
    memory->started = 1;
    memory->guessed = 0;
}

/* No reading came. The model's prediction stands in, but over a long gap it would only drift. */
static void miss(pg_memory *memory, int samples, int unknown)
{
    for (int k = 0; LAGS > 1 && memory->started && k < samples && k <= LAGS; k++) {
        double guess[NX];
        for (int i = 0; i < NX; i++) guess[i] = memory->guessed < LAGS ? dot(MODEL[i], memory->z, NZ) : memory->z[i];
        shift_memory(memory->z);
        copy(memory->z, guess, NX);
        memory->guessed += memory->guessed <= LAGS;
    }
    if (memory->waiting < unknown - 1) memory->waiting = unknown - 1;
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
    for (int k = 0; k < NU; k++) u[k] = clipped(INPUT[k][2] + scaled[k] * INPUT[k][3], INPUT[k][0], INPUT[k][1]);
}

/* ---- The detector ---- */

void pg_detector_reset(pg_detector *detector)
{
    detector->expecting = detector->has_input = detector->has_sent = 0;
    detector->memory.started = detector->memory.waiting = 0;
}

static void foresee(pg_detector *detector, const double *u)
{
    reach next;
    detector->has_input = load(u, PLAUSIBLE_INPUT, NU, detector->memory.z + NM);
    detector->expecting = detector->has_input && detector->memory.complete;
    if (!detector->expecting) return;
    predict(detector->memory.z, &next);
    bound(&next, detector->bounds);
}

int pg_detector_hear(pg_detector *detector, const double *applied, const double *received)
{
    int forged = 0;
    if (!detector->memory.started) return 0;
    if (applied) foresee(detector, applied);
    for (int k = 0; received && k < NU; k++) forged |= !(detector->has_sent && received[k] == detector->sent[k]);
    return forged || (applied && !detector->has_input);
}

int pg_detector_check(const pg_detector *detector, const double *x)
{
    double scaled[NX];
    if (!detector->expecting) return 0;
    if (!load(x, PLAUSIBLE_STATE, NX, scaled)) return 1;
    for (int r = 0; r < PG_NORMALS; r++)
        if (!(dot(NORMAL[r], scaled, NX) <= detector->bounds[r])) return 1;
    return 0;
}

void pg_detector_expect(pg_detector *detector, const double *x, const double *u)
{
    double scaled[NX];
    const int readable = load(x, PLAUSIBLE_STATE, NX, scaled);
    if (!readable || (NM > NX * READINGS && !detector->has_input)) pg_detector_reset(detector);
    if (!readable) return;
    remember(&detector->memory, scaled);
    foresee(detector, u);
    detector->has_sent = u != 0;
    if (u) copy(detector->sent, u, NU);
}

/* ---- The plant's health ---- */

static void report(pg_health *health, pg_fault fault, int state, double excess, double ratio)
{
    health->ok = fault == PG_HEALTHY;
    health->fault = fault;
    health->state = state;
    health->excess = excess;
    health->ratio = ratio;
}

static int trips(const pg_guard *guard) { return guard->other_on_fault != TRIPS; }

static int coast(const pg_guard *guard) { return COAST + guard->extra_coast; }

/* Compare a scaled reading with what the last reading and input allow. NORMAL_FACTS is {state, unit, W's radius}. */
static void watch(pg_guard *guard, const double *x)
{
    const int most = STRIKE * (READINGS + 1);
    int worst = -1;
    double over = 0.0, ratio = 0.0;
    report(&guard->health, PG_HEALTHY, -1, 0.0, 0.0);
    if (!guard->expecting) return;
    guard->expecting = 0;
    for (int r = 0; r < PG_NORMALS; r++) {
        const double excess = dot(NORMAL[r], x, NX) - guard->bounds[r];
        if (excess > ratio * NORMAL_FACTS[r][2]) worst = r, over = excess, ratio = excess / NORMAL_FACTS[r][2];
    }
    if (worst < 0) {
        guard->strikes -= guard->strikes > 0;
        return;
    }
    report(&guard->health, PG_MISFIT, (int)NORMAL_FACTS[worst][0], over * NORMAL_FACTS[worst][1], 1.0 + ratio);
    guard->strikes = (guard->strikes < most ? guard->strikes : most) + STRIKE;
    guard->health.tripped = trips(guard) && (guard->strikes > most || guard->health.ratio > GROSS);
}

