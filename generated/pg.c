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

static int is_safe(const pg_guard *guard, const double *z)
{
    reach next;
    (void)guard;
    return stays(z, &next);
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

/* ---- The guard, under either policy ---- */

void pg_guard_reset(pg_guard *guard)
{
    static const pg_guard FRESH = {.health = {.ok = 1, .state = -1}};
    *guard = FRESH;
}

void pg_guard_configure(pg_guard *guard, int failsafe_on_fault, int missing_commands)
{
    guard->other_on_fault = (failsafe_on_fault != 0) != TRIPS;
    guard->extra_coast = (missing_commands > 0 ? missing_commands : 0) - COAST;
}

void pg_guard_skip(pg_guard *guard, int missed)
{
    guard->expecting = 0;
    miss(&guard->memory, missed, LAGS);
    interrupt(guard);
}

void pg_guard_trip(pg_guard *guard)
{
    if (guard->health.fault == PG_HEALTHY) report(&guard->health, PG_LATCHED, -1, 0.0, 0.0);
    guard->health.tripped = 1;
}

static int would_accept(const pg_guard *guard, const double *x, const double *u)
{
    pg_memory memory = {.started = 0};
    double scaled[NX], allowed[NU];
    if (!u || !load(x, STATE, NX, scaled)) return 0;
    if (guard) memory = guard->memory;
    remember(&memory, scaled);
    return vet(u, allowed, memory.z + NM) && is_safe(guard, memory.z);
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

/* A number that the sensor cannot truly read is reported. It does not trip: it gets the fail-safe anyway. */
static void report_unread(pg_health *health, const double *x)
{
    report(health, PG_HEALTHY, -1, 0.0, 0.0);
    for (int i = NX - 1; x && i >= 0; i--)
        if (x[i] < STATE[i][0] || x[i] > STATE[i][1])
            report(health, PG_INVALID, i, x[i] - clipped(x[i], STATE[i][0], STATE[i][1]), 0.0);
}

void pg_guard_step(pg_guard *guard, const double *x, const double *u, int flag, pg_decision *decision)
{
    double scaled[NX], command[NU];
    reach next;
    if (!guard->health.tripped) {
        if (!load(x, STATE, NX, scaled)) {
            report_unread(&guard->health, x);
            miss(&guard->memory, 1, READINGS);
            fall_back(guard, decision, PG_BAD_READING);
            return;
        }
        watch(guard, scaled);
        remember(&guard->memory, scaled);
        if (u) copy(command, u, NU); /* u may be the last decision's own input */
        decide(guard, u ? command : 0, flag, decision, &next);
    }
    if (guard->health.tripped) {
        fall_back(guard, decision, PG_TRIPPED);
        return;
    }
    decision->emergency = decision->reason != PG_ACCEPTED;
    guard->expecting = guard->memory.complete;
    bound(&next, guard->bounds);
}
