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

/* ---- The memory, and how far it can be trusted. core/memory.py is its twin. ---- */

static void forget(pg_memory *memory)
{
    static const pg_memory EMPTY = {.started = 0};
    *memory = EMPTY;
}

static void shift_memory(double *z)
{
    for (int i = NM - 1; i >= NX; i--) z[i] = z[SOURCE[i]];
}

/* Take the loads of a reading x. One that was not read keeps its value. Returns a bit for each of those. */
static int read_loads(pg_memory *memory, const double *x)
{
    int unread = 0;
    for (int j = 0; j < NL; j++) unread |= !load(x ? x + NX + j : 0, LOAD + j, 1, memory->load + j) << j;
    return unread;
}

static double resting_input(const double *x, const double *loads, int k)
{
    return dot(BALANCE[k], x, NX) + dot(BALANCE[k] + NX, loads, NL) + BALANCE[k][NX + NL];
}

/* As if the plant had been moving steadily under the input `to`, and not under `from`. */
static void add_momentum(double *z, const double *from, const double *to)
{
    for (int i = 0; i < NM; i++)
        for (int k = 0; k < NU; k++) z[i] += MOMENTUM[i][k] * (to[k] - from[k]);
}

static void first_point(pg_memory *memory, const double *x)
{
    double *z = memory->z, rest[NU];
    for (int k = 0; k < NU; k++) rest[k] = clipped(resting_input(x, memory->load, k), SCALED_INPUT[k][0], SCALED_INPUT[k][1]);
    for (int i = 0; i < INPUTS_AT; i++) z[i] = x[i % NX];
    for (int i = INPUTS_AT; i < ERRORS_AT; i++) z[i] = rest[(i - INPUTS_AT) % NU];
    for (int i = ERRORS_AT; i < LOADS_AT; i++) z[i] = 0.0;
    for (int lag = 0; lag < LOAD_LAGS; lag++) copy(z + LOADS_AT + lag * NL, memory->load, NL);
    if (memory->input_known)
        add_momentum(z, rest, z + NM);
    else
        copy(z + NM, rest, NU);
    copy(memory->assumed, z + NM, NU);
    z[NZ - 1] = 1.0;
    memory->waiting = LAGS - 1;
    memory->warming = WARM_UP;
}

/* The second reading shows how the plant was moving, if it contradicts what was assumed. */
static void correct_start(pg_memory *memory)
{
    double u[NU];
    int fits = 1;
    reach next;
    predict(memory->z, &next);
    for (int i = 0; i < NX; i++) fits &= magnitude(memory->error[i]) <= BOUND[i][1] + next.spread[i] + MARGIN;
    for (int k = 0; k < NU; k++)
        u[k] = clipped(memory->assumed[k] + dot(FROM_ERROR[k], memory->error, NX), SCALED_INPUT[k][0], SCALED_INPUT[k][1]);
    if (!fits) add_momentum(memory->z, memory->assumed, u);
}

static void age_doubt(pg_memory *memory, const double *newest)
{
    shift_memory(memory->doubt);
    for (int i = 0; i < NX; i++) memory->doubt[i] = newest ? newest[i] : 0.0;
    for (int i = ERRORS_AT; i < LOADS_AT + NL; i++) memory->doubt[i] = 0.0;
}

static void distrust(pg_memory *memory)
{
    memory->doubtful = LAGS;
    if (memory->untrue < LAGS + SETTLING) memory->untrue = LAGS + SETTLING;
}

static void count_down(pg_memory *memory)
{
    if (memory->complete) {
        memory->starting -= memory->starting > 0;
        memory->untrue--;
    } else {
        memory->starting = memory->untrue = SETTLING;
        for (int i = 0; i < NZ; i++) memory->doubt[i] = 0.0;
        memory->doubtful = 0;
        memory->complete = memory->waiting == 0;
        memory->waiting -= memory->waiting > 0;
    }
    memory->started = 1;
    memory->guessed = 0;
    memory->warming -= memory->warming > 0;
    if (memory->doubtful) {
        memory->doubtful--;
        age_doubt(memory, 0);
    }
}

/* Take in a scaled reading, after its loads. */
static void remember(pg_memory *memory, const double *x)
{
    double *z = memory->z, error[NX];
    if (!memory->started) {
        first_point(memory, x);
    } else {
        for (int i = 0; FILTER && i < NX; i++) memory->error[i] = x[i] - dot(MODEL[i], z, NZ);
        if (LAGS > 1 && memory->second) correct_start(memory);
#if PG_REGIONS > 1
        if (!memory->second && !memory->guessed && !memory->warming) run_observers(memory, x);
#endif
        for (int i = 0; ERRORS && i < NX; i++) error[i] = memory->second ? x[i] - dot(MODEL[i], z, NZ) : memory->error[i];
        shift_memory(z);
        copy(z, x, NX);
        if (ERRORS) copy(z + ERRORS_AT, error, NX);
        for (int i = 0; memory->warming && i < ERRORS * NX; i++)
            z[ERRORS_AT + i] += START_GAIN[WARM_UP - memory->warming][i / NX] * error[i % NX];
        for (int i = NX; memory->guessed > LAGS && i < INPUTS_AT; i++) z[i] = x[i % NX];
        for (int i = ERRORS_AT; memory->guessed > LAGS && i < LOADS_AT; i++) z[i] = 0.0;
        copy(z + LOADS_AT, memory->load, NL);
    }
    memory->second = LAGS > 1 && !memory->started;
    if (memory->untrue || !memory->complete) count_down(memory);
}

/* The loads that were not read may be anywhere in their ranges. */
static void doubt_loads(pg_memory *memory, int unread)
{
    for (int j = 0; j < NL; j++) memory->doubt[LOADS_AT + j] = 2.0 * (unread >> j & 1);
    distrust(memory);
}

/* No reading came. The model's prediction stands in, but over a long gap it would only drift. */
static void guess(pg_memory *memory)
{
    double *z = memory->z, doubt[NX];
    reach next;
    predict(z, &next);
    for (int i = 0; i < NX; i++) {
        memory->error[i] = 0.0;
        for (int j = ERRORS_AT + i; j < LOADS_AT; j += NX) memory->error[i] += z[j] / (ERRORS ? ERRORS : 1);
        next.centre[i] = memory->guessed < LAGS ? next.centre[i] + memory->error[i] : z[i];
        doubt[i] = clipped(BOUND[i][0] + next.spread[i] + dot(SENSITIVITY[i], memory->doubt, NZ), 0.0, ABSURD);
    }
    age_doubt(memory, doubt);
    shift_memory(z);
    copy(z, next.centre, NX);
    if (ERRORS) copy(z + ERRORS_AT, memory->error, NX);
    copy(z + LOADS_AT, memory->load, NL);
    memory->second = memory->observing = 0;
    distrust(memory);
}

/* A gap after which `unknown` samples of the history have to fill again. Park has no use for a guess. */
static void miss(pg_memory *memory, int samples, int unknown)
{
    for (int k = 0; FILTER && memory->started && k < samples && k <= LAGS; k++) {
        guess(memory);
        memory->guessed += memory->guessed <= LAGS;
    }
    if (memory->waiting < unknown - 1) memory->waiting = unknown - 1;
    memory->complete = memory->observing = 0;
    memory->warming = WARM_UP;
}

/* What guesses, or an observer that is starting, may add to one state's prediction error. */
static double allowance(const pg_memory *memory, int i)
{
    return dot(SENSITIVITY[i], memory->doubt, NZ) + (memory->starting ? (1.0 + PAST_ERRORS) * BOUND[i][0] : 0.0);
}

/* The most that an honest next reading can be, along each of the detector's directions. */
static void bound(const pg_memory *memory, reach *next, double *bounds)
{
    if (memory->doubtful || memory->starting)
        for (int i = 0; i < NX; i++) next->spread[i] += allowance(memory, i);
    for (int r = 0; r < PG_NORMALS; r++) bounds[r] = support(next, NORMAL[r]) + NORMAL_PUSH[r];
}

/* ---- The detector. core/detector.py is its twin. ---- */

static const pg_alarm NO_ALARM = {.standing = 0};

static void start_again(pg_detector *detector)
{
    detector->expecting = detector->has_input = detector->has_sent = detector->changing = detector->skipped = 0;
    forget(&detector->memory);
}

void pg_detector_reset(pg_detector *detector)
{
    start_again(detector);
    detector->alarm = NO_ALARM;
    detector->region = 0;
}

static void foresee(pg_detector *detector)
{
    reach next;
    detector->expecting = detector->has_input && detector->memory.complete;
    if (!detector->expecting) return;
    predict(detector->memory.z, &next);
    bound(&detector->memory, &next, detector->bounds);
}

static int is_same(const double *a, const double *b)
{
    int same = 1;
    for (int k = 0; k < NU; k++) same &= a[k] == b[k];
    return same;
}

static void take_input(pg_detector *detector, const double *u)
{
    detector->has_input = load(u, PLAUSIBLE_INPUT, NU, detector->memory.z + NM);
    if (u) copy(detector->input, u, NU);
    foresee(detector);
}

int pg_detector_hear(pg_detector *detector, const double *applied, const double *received)
{
    if (!detector->memory.started) return 0;
    if (applied) {
        const int as_assumed = detector->has_input && is_same(applied, detector->input);
        take_input(detector, applied);
        if (!detector->has_input) return 1;
        if (detector->skipped && !as_assumed) { /* so the inputs in the gap are not known */
            start_again(detector);
            return 0;
        }
        detector->changing = !(detector->has_sent && is_same(applied, detector->sent));
    }
    return received && !detector->skipped && !(detector->has_sent && is_same(received, detector->sent));
}

static int is_expected(const pg_detector *detector, const double *scaled)
{
    for (int r = 0; r < PG_NORMALS; r++)
        if (!(dot(NORMAL[r], scaled, NX) <= detector->bounds[r])) return 0;
    return 1;
}

int pg_detector_check(const pg_detector *detector, const double *x)
{
    double scaled[NX];
    if (detector->alarm.standing || detector->alarm.drifting) return 1;
    return detector->expecting && !(load(x, PLAUSIBLE_STATE, NX, scaled) && is_expected(detector, scaled));
}

void pg_detector_expect(pg_detector *detector, const double *x, const double *u)
{
    pg_memory *memory = &detector->memory;
    double scaled[NX], loads[NL + 1];
    const int unread = read_loads(memory, x);
    if (!load(x, PLAUSIBLE_STATE, NX, scaled)) {
        start_again(detector);
        return;
    }
    if (ERRORS_AT > INPUTS_AT && !detector->has_input) {
        copy(loads, memory->load, NL + 1);
        forget(memory);
        copy(memory->load, loads, NL + 1);
    }
    remember(memory, scaled);
    if (unread) doubt_loads(memory, unread);
#if FILTER
    if (detector->expecting)
        update_alarm(&detector->alarm, memory, !is_expected(detector, scaled));
    else
        bypass(&detector->alarm);
#endif
    take_input(detector, u);
    detector->has_sent = u != 0;
    detector->skipped = 0;
    if (u) copy(detector->sent, u, NU);
}

void pg_detector_skip(pg_detector *detector, int missed)
{
    if (missed > MOST_SKIPPED) {
        pg_detector_reset(detector);
    } else if (missed > 0 && (!detector->expecting || detector->changing)) {
        start_again(detector);
    } else if (missed > 0) {
        for (int k = 0; k < missed; k++) {
            guess(&detector->memory);
#if FILTER
            update_alarm(&detector->alarm, &detector->memory, 0);
#endif
        }
        detector->skipped = 1;
        foresee(detector);
    }
}

/* ---- The plant's health. core/health.py is its twin. ---- */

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

/* Whether a scaled reading is a misfit. With no `strikes` it is only reported. NORMAL_FACTS is {state, unit, W's radius}. */
static int watch(pg_guard *guard, const double *x, int strikes)
{
    const int most = STRIKE * (READINGS + 1);
    int worst = -1, state;
    double over = 0.0, ratio = 0.0;
    report(&guard->health, PG_HEALTHY, -1, 0.0, 0.0);
    if (!guard->expecting) return 0;
    guard->expecting = 0;
    for (int r = 0; r < PG_NORMALS; r++) {
        const double excess = dot(NORMAL[r], x, NX) - guard->bounds[r];
        if (excess > ratio * NORMAL_FACTS[r][2]) worst = r, over = excess, ratio = excess / NORMAL_FACTS[r][2];
    }
    if (worst < 0) {
        guard->strikes -= guard->strikes > 0;
        return 0;
    }
    state = (int)NORMAL_FACTS[worst][0], over *= NORMAL_FACTS[worst][1];
    if (CURVED) over = to_value(STATE[state], x[state]) - to_value(STATE[state], x[state] - over / STATE[state][3]);
    report(&guard->health, PG_MISFIT, state, over, 1.0 + ratio);
    if (strikes) {
        guard->strikes = (guard->strikes < most ? guard->strikes : most) + STRIKE;
        guard->health.tripped = trips(guard) && (guard->strikes > most || guard->health.ratio > GROSS);
    }
    return 1;
}

/* A number that the sensor cannot truly read is reported. It does not trip: it is no reading. */
static void report_unread(pg_guard *guard, const double *x)
{
    guard->expecting = 0;
    report(&guard->health, PG_HEALTHY, -1, 0.0, 0.0);
    for (int i = NX - 1; x && i >= 0; i--)
        if (x[i] < STATE[i][0] || x[i] > STATE[i][1])
            report(&guard->health, PG_INVALID, i, x[i] - clipped(x[i], STATE[i][0], STATE[i][1]), 0.0);
}

static int go_without(pg_guard *guard, const double *x)
{
    report_unread(guard, x);
    miss(&guard->memory, 1, READINGS > LOAD_LAGS ? READINGS : LOAD_LAGS);
    return 0;
}

/* ---- The park policy. Its emergency controller (Algorithm 1): a solver proposes, and arithmetic decides ---- */

#define MOST_ITERATIONS (12 * NU)
#define SOLVED 1e-11    /* the solver stops when no row is broken by more; well under ROUNDING */
#define DEPENDENT 1e-18 /* the squared sine below which a row counts as a sum of the active ones */

/* The QP of one level. Its rows are the target's, then the input cuts, then the upper and lower bounds. */
typedef struct {
    const level_table *level;
    const double (*target)[NX];
    const double *bounds;
    int steps;        /* rows of the target */
    double drift[NX]; /* A x */
} stage;

static void landing(const stage *qp, const double *u, double *next)
{
    for (int i = 0; i < NX; i++) next[i] = qp->drift[i] + dot(MODEL[i] + NX, u, NU);
}

/* By how much u, which lands at `next`, breaks one row of the target or the cuts. */
static double excess(const stage *qp, int row, const double *u, const double *next)
{
    if (row < qp->steps) return dot(qp->target[row], next, NX) - qp->bounds[row];
    return dot(CUT_H[row - qp->steps], u, NU) - CUT_BOUND[row - qp->steps];
}

/* The row that u breaks most, with the solver's aim inside the true rows, or -1. */
static int worst_row(const stage *qp, const double *u, double *worst)
{
    const int rows = qp->steps + CUTS;
    int found = -1;
    double next[NX];
    *worst = SOLVED;
    for (int k = 0; k < NU; k++) {
        const double above = u[k] - qp->level->upper[k], below = qp->level->lower[k] - u[k];
        if (above > *worst) *worst = above, found = rows + k;
        if (below > *worst) *worst = below, found = rows + NU + k;
    }
    if (found >= 0) return found; /* the bounds are few, and usually what binds */
    landing(qp, u, next);
    for (int r = 0; r < rows; r++) {
        const double over = excess(qp, r, u, next) + ROUNDING;
        if (over > *worst) *worst = over, found = r;
    }
    return found;
}

/* A row's normal in the coordinates d, where u = ideal + COLOUR d and the cost is |d|^2 / 2. */
static void normal_of(const stage *qp, int row, double *normal)
{
    const int cut = row - qp->steps, bound = cut - CUTS;
    for (int k = 0; k < NU; k++) {
        if (cut < 0) normal[k] = dot(qp->target[row], COLOURED_B[k], NX);
        else if (bound < 0) normal[k] = COLOURED_CUT[cut][k];
        else normal[k] = bound < NU ? COLOUR[bound][k] : -COLOUR[bound - NU][k];
    }
}

/* The active rows, by Gram-Schmidt: normal[i] = basis[i] + sum over j < i of share[i][j] basis[j].
 * The entry after the last holds the row that is on its way in. */
typedef struct {
    int count;
    double normal[NU + 1][NU], basis[NU + 1][NU], share[NU + 1][NU], length[NU + 1], multiplier[NU + 1];
} active_set;

static void orthogonalise(active_set *set, int i)
{
    for (int k = 0; k < NU; k++) set->basis[i][k] = set->normal[i][k];
    for (int j = 0; j < i && j < NU; j++) {
        set->share[i][j] = dot(set->basis[i], set->basis[j], NU) / set->length[j];
        for (int k = 0; k < NU; k++) set->basis[i][k] -= set->share[i][j] * set->basis[j][k];
    }
    set->length[i] = dot(set->basis[i], set->basis[i], NU);
}

static void release(active_set *set, int leaving)
{
    for (int i = leaving; i < set->count && i < NU; i++) {
        for (int k = 0; k < NU; k++) set->normal[i][k] = set->normal[i + 1][k];
        set->multiplier[i] = set->multiplier[i + 1];
        orthogonalise(set, i);
    }
    set->count--;
}

/* Goldfarb and Idnani's dual method: from the free minimum u, take in one broken row at a time. */
static void propose(const stage *qp, double *u)
{
    active_set set;
    double over = 0.0, rate[NU];
    int entering = 0;
    set.count = 0;
    for (int iteration = 0; iteration < MOST_ITERATIONS; iteration++) {
        const int last = set.count;
        int leaving = -1, independent;
        double step;
        if (!entering) {
            const int row = worst_row(qp, u, &over);
            if (row < 0) return;
            normal_of(qp, row, set.normal[last]);
            orthogonalise(&set, last);
            set.multiplier[last] = 0.0;
        }
        independent = last < NU && set.length[last] > DEPENDENT * dot(set.normal[last], set.normal[last], NU);
        step = independent ? over / set.length[last] : DBL_MAX;
        for (int i = last - 1; i >= 0; i--) { /* how fast each active multiplier falls */
            rate[i] = set.share[last][i];
            for (int j = i + 1; j < last; j++) rate[i] -= set.share[j][i] * rate[j];
            if (rate[i] > 0.0 && set.multiplier[i] / rate[i] < step) step = set.multiplier[i] / rate[i], leaving = i;
        }
        if (!independent && leaving < 0) return;
        for (int i = 0; i < last; i++) set.multiplier[i] -= step * rate[i];
        set.multiplier[last] += step;
        if (independent) {
            for (int k = 0; k < NU; k++) u[k] -= step * dot(COLOUR[k], set.basis[last], NU);
            over -= step * set.length[last];
        }
        entering = leaving >= 0;
        if (entering) release(&set, leaving);
        else set.count++;
    }
}

/* Clip u to its bounds, in place, and check every other row. */
static int admits(const stage *qp, double *u)
{
    double next[NX];
    int holds = 1;
    for (int k = 0; k < NU; k++) {
        u[k] = clipped(u[k], qp->level->lower[k], qp->level->upper[k]);
        holds &= u[k] <= qp->level->upper[k];
    }
    landing(qp, u, next);
    for (int r = 0; r < qp->steps + CUTS; r++) holds &= excess(qp, r, u, next) <= 0.0;
    return holds;
}

/* The gain is that of the facet which the ray from the operating point through x meets. */
static void witness(const level_table *level, const double *x, double *u)
{
    int piece = 0;
    double highest = -DBL_MAX;
    for (int r = 0; r < level->gains; r++) {
        const double height = dot(ROW_H[level->first_row + r], x, NX) / ROW_BOUND[level->first_row + r];
        if (height > highest) highest = height, piece = r;
    }
    for (int k = 0; k < NU; k++)
        u[k] = level->offset[k] + (level->gains ? dot(GAIN[level->first_gain + piece][k], x, NX) : 0.0);
}

/* The ratio test: move u toward the admissible anchor until every row holds. */
static void retreat(const stage *qp, double *u, const double *anchor)
{
    double from[NX], to[NX], share = 1.0;
    landing(qp, anchor, from);
    landing(qp, u, to);
    for (int r = 0; r < qp->steps + CUTS; r++) {
        const double start = excess(qp, r, anchor, from), rise = excess(qp, r, u, to) - start;
        const double spare = clipped(-start - ROUNDING / 2, 0.0, DBL_MAX);
        if (share * rise > spare) share = spare / rise;
    }
    for (int k = 0; k < NU; k++) u[k] = anchor[k] + share * (u[k] - anchor[k]);
}

/* A checked, scaled input. Returns 0 if even the witness fails. */
static int emergency_input(const double *state, int level, double *u)
{
    const level_table *below = &LEVEL[level > 0 ? level - 1 : 0];
    double anchor[NU], x[NX];
    stage qp;
    copy(x, state, NX);
    qp.level = &LEVEL[level == PG_NO_LEVEL ? LEVELS : level]; /* the last entry has the input limits alone */
    qp.target = ROW_H + below->first_row;
    qp.bounds = STEP_BOUND + qp.level->first_step;
    qp.steps = level == PG_NO_LEVEL ? 0 : below->rows;
    if (level == PG_NO_LEVEL) {
        double size = FAR;
        for (int i = 0; i < NX; i++) size = clipped(magnitude(x[i]), size, DBL_MAX);
        for (int i = 0; i < NX; i++) x[i] *= FAR / size;
    }
    for (int i = 0; i < NX; i++) qp.drift[i] = dot(MODEL[i], x, NX);
    for (int k = 0; k < NU; k++) u[k] = dot(IDEAL[k], x, NX) + IDEAL[k][NX];
    propose(&qp, u);
    if (admits(&qp, u)) return 1;
    witness(qp.level, x, anchor);
    retreat(&qp, u, anchor);
    if (admits(&qp, u)) return 1;
    copy(u, anchor, NU);
    return admits(&qp, u);
}

/* ---- The guard: safety verification, and Algorithm 2 ---- */

/* Levels need not be nested, so each is tried in turn, from the row that shut the state out of the last. */
static int find_level(const double *x)
{
    int r = 0;
    for (int j = 0; j < LEVELS; j++) {
        const int first = LEVEL[j].first_row, rows = LEVEL[j].rows;
        int passed = 0;
        for (; passed < rows; passed++, r++) {
            if (r >= rows) r = 0;
            if (!(dot(ROW_H[first + r], x, NX) <= ROW_BOUND[first + r] + ROUNDING)) break;
        }
        if (passed == rows) return j;
    }
    return PG_NO_LEVEL;
}

/* Safety verification: every next state is in the domain. */
static int stays(const double *z, reach *next)
{
    predict(z, next);
    for (int r = 0; r < DOMAIN_ROWS; r++)
        if (!(support(next, DOMAIN_H[r]) <= DOMAIN_BOUND[r])) return 0;
    return 1;
}

static int is_safe(const pg_guard *guard, double *z, const double *u)
{
    double allowed[NU];
    reach next;
    (void)guard;
    return vet(u, allowed, z + NM) && stays(z, &next);
}

static pg_reason verdict(double *z, const double *u, double *allowed, reach *next)
{
    if (!u) return PG_NO_COMMAND;
    if (!vet(u, allowed, z + NM)) return is_finite(u) ? PG_INPUT_LIMIT : PG_BAD_COMMAND;
    return stays(z, next) ? PG_ACCEPTED : PG_UNSAFE_COMMAND;
}

/* Fill in the decision, leave its scaled input in z, and predict from it. */
static void decide(pg_guard *guard, const double *u, int flag, pg_decision *decision, reach *next)
{
    double *z = guard->memory.z;
    const int level = find_level(z), recovered = guard->emergency && level == 0, coasting = !u && guard->coasts > 0;
    pg_reason reason;
    if (level == PG_NO_LEVEL) reason = PG_OUTSIDE;
    else if (guard->emergency && !recovered) reason = PG_RECOVERING;
    else reason = verdict(z, coasting ? guard->offered : u, decision->u, next);
    if (coasting && reason == PG_UNSAFE_COMMAND) reason = PG_NO_COMMAND;
    /* Just after a recovery, the detector's prediction came from a command that was never applied. */
    if (reason == PG_ACCEPTED && flag && !recovered) reason = PG_ALARM;

    guard->emergency = reason != PG_ACCEPTED;
    decision->emergency = guard->emergency || coasting;
    guard->waited = reason == PG_RECOVERING ? guard->waited + (guard->waited < LEVELS) : 0;
    decision->level = level;
    decision->reason = coasting && reason == PG_ACCEPTED ? PG_COASTING : reason;
    if (reason == PG_ACCEPTED) {
        guard->coasts = coasting ? guard->coasts - 1 : coast(guard);
        copy(guard->offered, decision->u, NU);
        return;
    }
    guard->coasts = 0;
    if (guard->waited >= LEVELS && !guard->health.tripped) {
        report(&guard->health, PG_OVERDUE, -1, 0.0, 0.0);
        guard->health.tripped = trips(guard);
    }
    if (emergency_input(z, level, z + NM)) {
        unscale(z + NM, decision->u);
    } else {
        copy(decision->u, FAILSAFE, NU);
        decision->reason = PG_BAD_DESIGN;
        guard->waited = 0;
        load(FAILSAFE, INPUT, NU, z + NM);
    }
    predict(z, next);
}

/* The plant has had an input that the policy did not choose. */
static void interrupt(pg_guard *guard) { guard->coasts = guard->waited = 0; }

/* A recovery that is not applied is over. A rig's rounding does not count. */
static void override(pg_guard *guard, double by)
{
    if (by > NOT_FOLLOWED) guard->emergency = guard->waited = 0;
}

/* Take in the reading. Returns 0 if there is nothing to decide from. */
static int observe(pg_guard *guard, const double *x)
{
    double scaled[NX];
    if (!load(x, STATE, NX, scaled)) return go_without(guard, x);
    watch(guard, scaled, 1);
    remember(&guard->memory, scaled);
    return 1;
}

/* ---- The guard, under either policy. A step is observe, decide, commit. core/engine.py is its twin. ---- */

static pg_standing standing_of(const pg_guard *guard)
{
    if (guard->health.tripped) return PG_IS_TRIPPED;
    if (!guard->decided) return PG_IS_STARTING;
    if (guard->reason == PG_BAD_READING) return PG_IS_NO_READING;
#if FILTER
    if (doubt(&guard->filter) != PG_IS_PROMISED) return doubt(&guard->filter);
#endif
    if (guard->health.fault == PG_MISFIT || guard->health.fault == PG_OVERDUE) return PG_IS_MISFIT;
    if (guard->level == PG_NO_LEVEL || guard->reason == PG_BAD_DESIGN) return PG_IS_OUTSIDE;
    if (!guard->memory.complete || guard->memory.untrue) return PG_IS_STARTING;
    return guard->overridden ? PG_IS_OVERRIDDEN : PG_IS_PROMISED;
}

static void update_standing(pg_guard *guard)
{
    guard->standing = standing_of(guard);
    guard->promised = guard->standing == PG_IS_PROMISED;
}

void pg_guard_reset(pg_guard *guard)
{
    unsigned char *byte = (unsigned char *)guard;
    for (unsigned i = 0; i < sizeof *guard; i++) byte[i] = 0;
    report(&guard->health, PG_HEALTHY, -1, 0.0, 0.0);
    update_standing(guard);
}

void pg_guard_configure(pg_guard *guard, int failsafe_on_fault, int missing_commands)
{
    guard->other_on_fault = (failsafe_on_fault != 0) != TRIPS;
    guard->extra_coast = (missing_commands > 0 ? missing_commands : 0) - COAST;
}

void pg_guard_skip(pg_guard *guard, int missed)
{
#if FILTER
    if (missed > 0 && guard->decided) take(&guard->filter.actuators, guard->memory.z + NM, missed);
#endif
    guard->expecting = 0;
    guard->overridden = 1;
    miss(&guard->memory, missed, LAGS);
    interrupt(guard);
    update_standing(guard);
}

void pg_guard_trip(pg_guard *guard)
{
    if (guard->health.fault == PG_HEALTHY) report(&guard->health, PG_LATCHED, -1, 0.0, 0.0);
    guard->health.tripped = 1;
    update_standing(guard);
}

int pg_guard_past(const pg_guard *guard, double *past)
{
    pg_actuators now = guard->filter.actuators;
#if FILTER
    if (guard->decided) take(&now, guard->memory.z + NM, 1);
#endif
    for (int k = 0; k < NU; k++) past[NZ + 2 * NX + k] = now.wait[k];
    copy(past, guard->memory.z, NZ);
    copy(past + NZ, guard->filter.load.quick, NX);
    copy(past + NZ + NX, guard->filter.load.slow, NX);
    return FILTER && guard->memory.complete && !guard->health.tripped;
}

int pg_guard_resume(pg_guard *guard, const double *u, const double *past)
{
    double scaled[NU];
    int sound = load(u, PLAUSIBLE_INPUT, NU, scaled) && (!past || past[NZ - 1] == 1.0);
    for (int i = 0; past && i < PG_PAST; i++) sound &= magnitude(past[i]) <= ABSURD;
#if FILTER
    if (sound) take_up(guard, scaled, past);
#endif
    update_standing(guard);
    return sound;
}

static int would_accept(const pg_guard *guard, const double *x, const double *u)
{
    pg_memory memory;
    double scaled[NX];
    if (!u || !is_finite(u) || !load(x, STATE, NX, scaled)) return 0;
    forget(&memory);
    if (guard) memory = guard->memory;
    read_loads(&memory, x);
    remember(&memory, scaled);
    return is_safe(guard, memory.z, u);
}

int pg_guard_accepts(const double *x, const double *u) { return would_accept(0, x, u); }

int pg_guard_accepts_next(const pg_guard *guard, const double *x, const double *u) { return would_accept(guard, x, u); }

static void fall_back(pg_guard *guard, pg_decision *decision, pg_reason reason)
{
    interrupt(guard);
    guard->expecting = 0;
    load(FAILSAFE, INPUT, NU, guard->memory.z + NM);
    copy(decision->u, FAILSAFE, NU);
    decision->emergency = 1;
    decision->reason = reason;
    decision->level = PG_NO_LEVEL;
}

/* The input in z, from which `next` was predicted, is the one that the plant gets. */
static void commit(pg_guard *guard, reach *next)
{
    guard->expecting = guard->memory.complete;
    bound(&guard->memory, next, guard->bounds);
}

void pg_guard_step(pg_guard *guard, const double *x, const double *u, int flag, pg_decision *decision)
{
    double command[NU];
    reach next;
    if (u) copy(command, u, NU); /* u may be the last decision's own input */
    if (!guard->health.tripped) {
        if (observe(guard, x)) {
            decide(guard, u ? command : 0, flag, decision, &next);
            commit(guard, &next);
        } else {
            fall_back(guard, decision, PG_BAD_READING);
        }
    }
    if (guard->health.tripped) fall_back(guard, decision, PG_TRIPPED);
    guard->decided = 1, guard->overridden = 0;
    guard->reason = decision->reason, guard->level = decision->level;
    update_standing(guard);
}

void pg_guard_applied(pg_guard *guard, const double *u)
{
    double scaled[NU], *decided = guard->memory.z + NM, gap = 0.0;
    reach next;
    if (!load(u, PLAUSIBLE_INPUT, NU, scaled)) {
        pg_guard_skip(guard, 0);
    } else if (!guard->memory.started) {
        pg_guard_resume(guard, u, 0);
    } else {
        for (int k = 0; k < NU; k++) gap = clipped(magnitude(scaled[k] - decided[k]), gap, DBL_MAX);
        guard->overridden |= gap > SLACK;
#if !FILTER
        override(guard, gap);
#endif
        copy(decided, scaled, NU);
        predict(guard->memory.z, &next);
        commit(guard, &next);
        update_standing(guard);
    }
}
