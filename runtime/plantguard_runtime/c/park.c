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

