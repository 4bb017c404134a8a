/* ---- The filter's solver: the shortest d with normal d <= room, over a small pool of rows. Nothing trusts it. ---- */

#ifdef SINGLE
#define DEPENDENT 1e-11f /* the squared sine below which a row counts as a sum of the active ones */
#define CANCELLED 1e-2f  /* the squared sine below which one pass of Gram-Schmidt has lost too many digits */
#else
#define DEPENDENT 1e-16
#define CANCELLED 1e-4
#endif

/* d has ND entries: the input's change, the plan's, and zeros up to a multiple of four. */
enum {
    POOL = 2 * NU + 3 * ND,    /* the input's bounds, a full active set, and room for twice as many hopefuls */
    NAMES = 2 * BLOCKS * LANES /* a row of the pool has a name under this, and a bound has the name -1 */
};

/* The active rows are kept by Gram-Schmidt: basis[i] = sum over j <= i of share[i][j] normal[member[j]], where
 * share[i][i] is 1. The entry after the last holds the row that is on its way in, without that 1. */
typedef struct {
    ALIGNED real normal[POOL][ND], basis[ND + 1][ND], share[ND + 1][ND], d[ND];
    real room[POOL], length[ND + 1], multiplier[ND + 1];
    int rows, active, budget, name[POOL], member[ND + 1];
    unsigned char is_active[POOL], is_pooled[NAMES];
} solver;

/* Let go of every active row, and keep the pool. */
static void restart(solver *qp)
{
    qp->active = 0;
    for (int r = 0; r < POOL; r++) qp->is_active[r] = 0;
    wide_copy(qp->d, ZEROS);
}

/* A place for the row `name`, or -1 if there is none. A full pool gives up its slackest row. */
static int place(solver *qp, int name)
{
    int slot = qp->rows;
    real slackest = -REAL_MAX;
    for (int r = 2 * NU; qp->rows == POOL && r < POOL; r++) {
        const real slack = qp->is_active[r] ? -REAL_MAX : qp->room[r] - wide_dot(qp->normal[r], qp->d);
        if (slack > slackest) slackest = slack, slot = r;
    }
    if (slot == POOL) return -1;
    if (slot == qp->rows) qp->rows++;
    else qp->is_pooled[qp->name[slot]] = 0;
    qp->is_pooled[name] = 1;
    qp->name[slot] = name;
    return slot;
}

/* The classical form, whose products do not wait for each other. Where it cancels much, a second pass mends it. */
static void orthogonalise(solver *qp)
{
    const int last = qp->active;
    real *rest = qp->basis[last], back[ND];
    wide_copy(rest, qp->normal[qp->member[last]]);
    wide_copy(qp->share[last], ZEROS);
    for (int pass = 0; pass < 2; pass++) {
        for (int j = 0; j < last; j++) back[j] = wide_dot(rest, qp->basis[j]) / -qp->length[j];
        combine(rest, rest, back, qp->basis, last);
        combine(qp->share[last], qp->share[last], back, qp->share, last);
        qp->length[last] = wide_dot(rest, rest);
        if (qp->length[last] > CANCELLED) return;
    }
}

/* Two neighbouring rows become `lower + s upper`, and then `upper - t` times that. */
static inline void turn(real *upper, real *lower, real s, real t)
{
    UNROLLED for (int i = 0; i < IN_ROW; i++) {
        const reals turned = ((reals *)lower)[i] + s * ((reals *)upper)[i];
        ((reals *)lower)[i] = ((reals *)upper)[i] - t * turned;
        ((reals *)upper)[i] = turned;
    }
}

/* Take one active row out, by rotations that need no square root. The entering row moves up with the others. */
static void release(solver *qp, int leaving)
{
    const int last = qp->active--;
    qp->is_active[qp->member[leaving]] = 0;
    for (int j = leaving; j < last; j++) {
        const real s = -qp->share[j + 1][leaving], length = qp->length[j + 1] + s * s * qp->length[j];
        const real kept = length > 0 ? qp->length[j] / length : 0;
        turn(qp->basis[j], qp->basis[j + 1], s, s * kept);
        turn(qp->share[j], qp->share[j + 1], s, s * kept);
        qp->length[j + 1] *= kept;
        qp->length[j] = length;
        qp->member[j] = qp->member[j + 1];
        qp->multiplier[j] = qp->multiplier[j + 1];
    }
    for (int j = leaving; j < last; j++) {
        for (int i = leaving; i < last - 1; i++) qp->share[j][i] = qp->share[j][i + 1];
        qp->share[j][last - 1] = 0;
    }
}

static void move_back(solver *qp, real step, int i)
{
    const real weight = -step;
    combine(qp->d, qp->d, &weight, qp->basis[i], 1);
}

/* Raise the entering row's multiplier until that row holds. Returns 0 if no d can satisfy it. */
static int take_in(solver *qp, real over)
{
    while (qp->budget-- > 0) {
        const int last = qp->active, independent = last < ND && qp->length[last] > DEPENDENT;
        int leaving = -1;
        const real *rate = qp->share[last]; /* at which each active multiplier grows */
        real step = independent ? over / qp->length[last] : REAL_MAX;
        for (int i = last - 1; i >= 0; i--)
            if (qp->multiplier[i] + step * rate[i] < 0 && rate[i] < 0) step = qp->multiplier[i] / -rate[i], leaving = i;
        if (!independent && leaving < 0) return 0;
        for (int i = 0; i < last; i++) qp->multiplier[i] += step * rate[i];
        qp->multiplier[last] += step;
        if (independent) {
            move_back(qp, step, last);
            over -= step * qp->length[last];
        }
        if (leaving < 0) {
            qp->share[last][last] = 1;
            qp->is_active[qp->member[qp->active++]] = 1;
            return 1;
        }
        release(qp, leaving);
    }
    return 0;
}

/* Goldfarb and Idnani's dual method: take in the most broken row, until none is. It ends within the budget.
 * A row that is broken by less than `tolerance` counts as kept. */
static int solve(solver *qp, real tolerance)
{
    for (;;) {
        int worst = -1;
        real over = tolerance;
        for (int r = 0; r < qp->rows; r++) {
            const real excess = qp->is_active[r] ? 0 : wide_dot(qp->normal[r], qp->d) - qp->room[r];
            if (excess > over) over = excess, worst = r;
        }
        if (worst < 0) return 1;
        qp->member[qp->active] = worst;
        qp->multiplier[qp->active] = 0;
        orthogonalise(qp);
        if (!take_in(qp, over)) return 0;
    }
}

/* After the rooms have changed a little, make each active row just hold again. */
static void meet_active_rows(solver *qp)
{
    for (int i = 0; i < qp->active; i++) {
        const int r = qp->member[i];
        move_back(qp, (wide_dot(qp->normal[r], qp->d) - qp->room[r]) / qp->length[i], i);
    }
}

