/* ---- The filter's solver: the shortest d with normal d <= room, over a small pool of rows. Nothing trusts it. ---- */

enum {
    ND = (NU + PG_PLAN + 3) / 4 * 4, /* padded with zeros, for `wide_dot` */
    POOL = 2 * NU + 3 * ND           /* the input's bounds, a full active set, and room for twice as many hopefuls */
};

#define DEPENDENT 1e-16 /* the squared sine below which a row counts as a sum of the active ones */

/* The active rows are kept by Gram-Schmidt: normal[member[i]] = basis[i] + sum over j < i of share[i][j] basis[j].
 * The entry after the last holds the row that is on its way in. */
typedef struct {
    int rows, active, budget, name[POOL], member[ND + 1];
    unsigned char is_active[POOL];
    double normal[POOL][ND], room[POOL], d[ND];
    double basis[ND + 1][ND], share[ND + 1][ND], length[ND + 1], multiplier[ND + 1];
} solver;

/* Four sums at once, so that no compiler needs leave to reorder them. */
static double wide_dot(const double *a, const double *b)
{
    double sum[4] = {0.0, 0.0, 0.0, 0.0};
    for (int i = 0; i < ND; i += 4)
        for (int j = 0; j < 4; j++) sum[j] += a[i + j] * b[i + j];
    return (sum[0] + sum[2]) + (sum[1] + sum[3]);
}

/* Let go of every active row, and keep the pool. */
static void restart(solver *qp)
{
    qp->active = 0;
    for (int r = 0; r < POOL; r++) qp->is_active[r] = 0;
    for (int i = 0; i < ND; i++) qp->d[i] = 0.0;
}

/* A place for the row `name`, or -1 if it is there already. A full pool gives up its slackest row. */
static int place(solver *qp, int name)
{
    int slot = qp->rows;
    double slackest = -DBL_MAX;
    for (int r = 0; r < qp->rows; r++)
        if (qp->name[r] == name) return -1;
    for (int r = 2 * NU; qp->rows == POOL && r < POOL; r++) {
        const double slack = qp->is_active[r] ? -DBL_MAX : qp->room[r] - wide_dot(qp->normal[r], qp->d);
        if (slack > slackest) slackest = slack, slot = r;
    }
    if (slot == POOL) return -1;
    qp->rows += slot == qp->rows;
    qp->name[slot] = name;
    for (int i = 0; i < ND; i++) qp->normal[slot][i] = 0.0;
    return slot;
}

static void orthogonalise(solver *qp)
{
    const int last = qp->active;
    double rest[ND];
    copy(rest, qp->normal[qp->member[last]], ND);
    for (int j = 0; j < last; j++) {
        const double share = qp->share[last][j] = wide_dot(rest, qp->basis[j]) / qp->length[j];
        for (int i = 0; i < ND; i++) rest[i] -= share * qp->basis[j][i];
    }
    copy(qp->basis[last], rest, ND);
    qp->length[last] = wide_dot(rest, rest);
}

/* Take one active row out, by rotations that need no square root. The entering row moves up with the others. */
static void release(solver *qp, int leaving)
{
    const int last = qp->active--;
    qp->is_active[qp->member[leaving]] = 0;
    for (int j = leaving; j < last; j++) {
        const double s = qp->share[j + 1][j], length = qp->length[j + 1] + s * s * qp->length[j];
        const double t = length > 0.0 ? s * qp->length[j] / length : 0.0;
        for (int i = 0; i < ND; i++) {
            const double turned = qp->basis[j + 1][i] + s * qp->basis[j][i];
            qp->basis[j + 1][i] = qp->basis[j][i] - t * turned;
            qp->basis[j][i] = turned;
        }
        for (int k = j + 2; k <= last; k++) {
            const double left = qp->share[k][j] - s * qp->share[k][j + 1];
            qp->share[k][j] = qp->share[k][j + 1] + t * left;
            qp->share[k][j + 1] = left;
        }
        qp->length[j + 1] *= length > 0.0 ? qp->length[j] / length : 0.0;
        qp->length[j] = length;
        copy(qp->share[j], qp->share[j + 1], j);
        qp->member[j] = qp->member[j + 1];
        qp->multiplier[j] = qp->multiplier[j + 1];
    }
}

/* Raise the entering row's multiplier until that row holds. Returns 0 if no d can satisfy it. */
static int take_in(solver *qp, double over)
{
    while (qp->budget-- > 0) {
        const int last = qp->active, independent = last < ND && qp->length[last] > DEPENDENT;
        int leaving = -1;
        double rate[ND], step = independent ? over / qp->length[last] : DBL_MAX;
        copy(rate, qp->share[last], last);
        for (int i = last - 1; i >= 0; i--) { /* how fast each active multiplier falls */
            for (int j = 0; j < i; j++) rate[j] -= qp->share[i][j] * rate[i];
            if (rate[i] > 0.0 && qp->multiplier[i] / rate[i] < step) step = qp->multiplier[i] / rate[i], leaving = i;
        }
        if (!independent && leaving < 0) return 0;
        for (int i = 0; i < last; i++) qp->multiplier[i] -= step * rate[i];
        qp->multiplier[last] += step;
        if (independent) {
            for (int i = 0; i < ND; i++) qp->d[i] -= step * qp->basis[last][i];
            over -= step * qp->length[last];
        }
        if (leaving < 0) {
            qp->is_active[qp->member[qp->active++]] = 1;
            return 1;
        }
        release(qp, leaving);
    }
    return 0;
}

/* Goldfarb and Idnani's dual method: take in the most broken row, until none is. It ends within the budget. */
static int solve(solver *qp)
{
    for (;;) {
        int worst = -1;
        double over = SOLVED;
        for (int r = 0; r < qp->rows; r++) {
            const double excess = qp->is_active[r] ? 0.0 : wide_dot(qp->normal[r], qp->d) - qp->room[r];
            if (excess > over) over = excess, worst = r;
        }
        if (worst < 0) return 1;
        qp->member[qp->active] = worst;
        qp->multiplier[qp->active] = 0.0;
        orthogonalise(qp);
        if (!take_in(qp, over)) return 0;
    }
}

