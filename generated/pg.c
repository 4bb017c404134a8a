/* plantguard's kernel. It is the same for every design: the numbers are in the tables.
 * Inside, values are scaled as in the design file, and z = [x; u; 1].
 * Each safety comparison is written so that NaN fails it. */
#include "pg.h"

#include <float.h>

#if DBL_MANT_DIG < 53
#error "plantguard's margins need a 64-bit double"
#endif
#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "plantguard must see NaN: build it without -ffast-math"
#endif

enum { NX = PG_STATES, NU = PG_INPUTS, NZ = PG_STATES + PG_INPUTS + 1 };

typedef struct {
    int first_row, rows; /* in ROW_H and ROW_BOUND */
    int first_step;      /* in STEP_BOUND, which has one entry for each row of the level below */
    int first_gain, gains;
    double lower[NU], upper[NU], offset[NU];
} level_table;

#include "pg_tables.h"

#define MOST_ITERATIONS (12 * NU)
#define SOLVED 1e-11    /* the solver stops when no row is broken by more; well under ROUNDING */
#define DEPENDENT 1e-18 /* the squared sine below which a row counts as a sum of the active ones */

static double dot(const double *a, const double *b, int count)
{
    double sum = 0.0;
    for (int i = 0; i < count; i++) sum += a[i] * b[i];
    return sum;
}

static double magnitude(double value) { return value < 0.0 ? -value : value; }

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

void pg_detector_reset(pg_detector *detector) { detector->expecting = 0; }

int pg_detector_check(const pg_detector *detector, const double *x)
{
    double scaled[NX];
    if (!detector->expecting) return 0;
    if (!load(x, STATE, NX, scaled)) return 1;
    for (int r = 0; r < PG_NORMALS; r++)
        if (!(dot(NORMAL[r], scaled, NX) <= detector->bounds[r])) return 1;
    return 0;
}

void pg_detector_expect(pg_detector *detector, const double *x, const double *u)
{
    double z[NZ];
    reach next;
    z[NZ - 1] = 1.0;
    detector->expecting = load(x, STATE, NX, z) && load(u, PLAUSIBLE_INPUT, NU, z + NX);
    if (!detector->expecting) return;
    predict(z, &next);
    for (int r = 0; r < PG_NORMALS; r++) detector->bounds[r] = support(&next, NORMAL[r]) + NORMAL_PUSH[r];
}

/* ---- The emergency controller (Algorithm 1): a solver proposes, and arithmetic decides ---- */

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
static int emergency_input(double *x, int level, double *u)
{
    const level_table *below = &LEVEL[level > 0 ? level - 1 : 0];
    double anchor[NU];
    stage qp;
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
    for (int k = 0; k < NU; k++) u[k] = anchor[k];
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

/* The command must be in U, and every next state in the domain. z already holds the state. */
static pg_reason verdict(double *z, const double *u)
{
    reach next;
    if (!u) return PG_NO_COMMAND;
    for (int k = 0; k < NU; k++)
        if (!(magnitude(u[k]) <= DBL_MAX)) return PG_BAD_COMMAND;
    if (!load(u, INPUT, NU, z + NX)) return PG_INPUT_LIMIT;
    for (int r = 0; r < CUTS; r++)
        if (!(dot(CUT_H[r], z + NX, NU) <= CUT_BOUND[r])) return PG_INPUT_LIMIT;
    z[NZ - 1] = 1.0;
    predict(z, &next);
    for (int r = 0; r < DOMAIN_ROWS; r++)
        if (!(support(&next, DOMAIN_H[r]) <= DOMAIN_BOUND[r])) return PG_UNSAFE_COMMAND;
    return PG_ACCEPTED;
}

static void decide(pg_decision *decision, const double *u, pg_reason reason, int level)
{
    for (int k = 0; k < NU; k++) decision->u[k] = u[k];
    decision->emergency = reason != PG_ACCEPTED;
    decision->reason = reason;
    decision->level = level;
}

int pg_guard_accepts(const double *x, const double *u)
{
    double z[NZ];
    return load(x, STATE, NX, z) && verdict(z, u) == PG_ACCEPTED;
}

void pg_guard_reset(pg_guard *guard) { guard->emergency = 0; }

void pg_guard_step(pg_guard *guard, const double *x, const double *u, int flag, pg_decision *decision)
{
    double z[NZ], replacement[NU];
    int level, recovered;
    pg_reason reason;
    if (!load(x, STATE, NX, z)) {
        decide(decision, FAILSAFE, PG_BAD_READING, PG_NO_LEVEL);
        return;
    }
    level = find_level(z);
    recovered = guard->emergency && level == 0;

    if (level == PG_NO_LEVEL) reason = PG_OUTSIDE;
    else if (guard->emergency && !recovered) reason = PG_RECOVERING;
    else reason = verdict(z, u);
    /* Just after a recovery, the detector's prediction came from a command that was never applied. */
    if (reason == PG_ACCEPTED && flag && !recovered) reason = PG_ALARM;

    guard->emergency = reason != PG_ACCEPTED;
    if (reason == PG_ACCEPTED) {
        decide(decision, u, reason, level);
    } else if (emergency_input(z, level, replacement)) {
        for (int k = 0; k < NU; k++) /* the clip removes only the rounding of the change of units */
            replacement[k] = clipped(INPUT[k][2] + replacement[k] * INPUT[k][3], INPUT[k][0], INPUT[k][1]);
        decide(decision, replacement, reason, level);
    } else {
        decide(decision, FAILSAFE, PG_BAD_DESIGN, level);
    }
}
