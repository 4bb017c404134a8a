/* ---- The filter's search: the solver proposes an input and a plan, and `scan` decides ---- */

/* A point is [z; next plan]. It is good when |row . point| <= RADIUS for every row. ROW holds them in blocks of
 * LANES, column by column. In the solver's pool, row r is named 2 r for its upper side and 2 r + 1 for its lower. */
enum { NP = PG_PLAN, WIDTH = NZ + PG_PLAN };

#define MOST_NUDGES 1 /* between scans: a worst moment that has moved further is found sooner by a scan */

typedef struct {
    double lower[NU], upper[NU];
} span;

static void clip_input(double *u, const span *bounds)
{
    for (int k = 0; k < NU; k++) u[k] = clipped(u[k], bounds->lower[k], bounds->upper[k]);
}

typedef struct {
    int name[LIMITS]; /* for each limit, its most broken row, or -1 */
    double over[LIMITS];
} breaches;

/* One block's rows at a point. Taking four columns in a pass keeps a vector unit busy. */
static void block_values(const double (*restrict column)[LANES], const double *restrict point, double *restrict value)
{
    for (int lane = 0; lane < LANES; lane++) value[lane] = 0.0;
    for (int i = 0; i < WIDTH - 3; i += 4)
        for (int lane = 0; lane < LANES; lane++)
            value[lane] += (column[i][lane] * point[i] + column[i + 1][lane] * point[i + 1]) +
                           (column[i + 2][lane] * point[i + 2] + column[i + 3][lane] * point[i + 3]);
    for (int i = WIDTH - WIDTH % 4; i < WIDTH; i++)
        for (int lane = 0; lane < LANES; lane++) value[lane] += column[i][lane] * point[i];
}

/* The check. The caller keeps the input within its own bounds. */
static int scan(const double *point, breaches *found)
{
    int holds = dot(point + NZ, point + NZ, NP) <= PLAN_RADIUS * PLAN_RADIUS;
    for (int j = 0; j < LIMITS; j++) found->name[j] = -1, found->over[j] = 0.0;
    for (int b = 0; b < BLOCKS; b++) {
        double value[LANES];
        block_values(ROW[b], point, value);
        for (int lane = 0; lane < LANES; lane++) {
            const int r = b * LANES + lane;
            if (!(value[lane] <= RADIUS[r] && -value[lane] <= RADIUS[r])) {
                const double over = (magnitude(value[lane]) - RADIUS[r]) * SCALE[r];
                const int j = LIMIT_OF[r];
                if (over > found->over[j]) found->over[j] = over, found->name[j] = 2 * r + (value[lane] < 0.0);
                holds = 0;
            }
        }
    }
    return holds;
}

/* Put one side of a row in the pool, measured from `centre`. Returns whether it is new there. */
static int pool_row(solver *qp, const double *centre, int name)
{
    const int r = name / 2, b = r / LANES, lane = r % LANES;
    const int slot = name >= 0 && r < BLOCKS * LANES && SCALE[r] > 0.0 ? place(qp, name) : -1;
    double row[WIDTH], normal[NP] = {0.0}, scale;
    if (slot < 0) return 0;
    scale = name % 2 ? -SCALE[r] : SCALE[r];
    for (int i = 0; i < WIDTH; i++) row[i] = scale * ROW[b][i][lane];
    for (int i = 0; i < NP; i++)
        for (int j = 0; j < NP; j++) normal[j] += row[NZ + i] * COLOUR[i][j];
    copy(qp->normal[slot], row + NM, NU);
    copy(qp->normal[slot] + NU, normal, NP);
    qp->room[slot] = (RADIUS[r] - AIM) * SCALE[r] - dot(row, centre, WIDTH);
    return 1;
}

/* A limit's worst moment moves by a sample or so as the plan changes. So before a whole scan, the rows next to the
 * active ones are tried, and pooled if broken. */
static int pool_neighbours(solver *qp, const double *centre, const double *point)
{
    int added = 0;
    for (int i = 0; i < 2 * qp->active; i++) {
        const int active = qp->name[qp->member[i / 2]], name = active + (i % 2 ? 2 : -2), r = name / 2;
        double value = 0.0;
        if (active < 0 || name < 0 || r >= BLOCKS * LANES) continue;
        for (int j = 0; j < WIDTH; j++) value += ROW[r / LANES][j][r % LANES] * point[j];
        if ((name % 2 ? -value : value) > RADIUS[r]) added |= pool_row(qp, centre, name);
    }
    return added;
}

/* A pool that holds only bounds on the first NU entries of d. With no `u` to measure them from, they never bind. */
static void open_pool(solver *qp, const double *u, const span *bounds)
{
    qp->rows = 0;
    qp->budget = MOST_ITERATIONS;
    restart(qp);
    for (int r = 0; r < 2 * NU; r++) {
        const double sign = r % 2 ? 1.0 : -1.0;
        place(qp, -1 - r);
        qp->normal[r][r / 2] = sign;
        qp->room[r] = u ? sign * ((r % 2 ? bounds->upper : bounds->lower)[r / 2] - u[r / 2]) : DBL_MAX;
    }
}

static void move_plan(const solver *qp, double *point)
{
    for (int i = 0; i < NP; i++) point[NZ + i] += dot(COLOUR[i] + i, qp->d + NU + i, NP - i);
}

/* Whether the pool's true rows hold with the solver's plan and the wanted input itself. */
static int pool_admits_wanted(const solver *qp)
{
    int holds = 1;
    for (int r = 2 * NU; r < qp->rows && holds; r++)
        holds = dot(qp->normal[r] + NU, qp->d + NU, NP) <= qp->room[r] + AIM * SCALE[qp->name[r] / 2] / 2;
    return holds;
}

/* Solve over the pool. Returns 0 if it fails, 2 if the wanted input will do, and else 1.
 * The cost of changing the plan holds the input a little short of a safe command. If the gap is small, the new plan
 * becomes the centre, which closes it. */
static int propose(solver *qp, double *centre, int exact)
{
    double near = NEAR;
    for (int round = 0; solve(qp); round++) {
        double gap = 0.0;
        for (int k = 0; k < NU; k++) gap = clipped(magnitude(qp->d[k]), gap, DBL_MAX);
        if (!exact || gap > near || round == ROUNDS) return 1;
        if (pool_admits_wanted(qp)) return 2;
        move_plan(qp, centre);
        for (int r = 2 * NU; r < qp->rows; r++) qp->room[r] -= dot(qp->normal[r] + NU, qp->d + NU, NP);
        restart(qp);
        near = gap / 2;
    }
    return 0;
}

typedef enum { NO_PLAN, ANOTHER_INPUT, THAT_INPUT } finding;

/* `point` comes with the wanted input and a first guess at the next plan, and leaves with a good input near that one,
 * within `bounds`. `exact` says that the wanted input is itself within them. After NO_PLAN, `point` means nothing.
 * The rows that bound the last answer start the pool, each with its neighbour one sample nearer. */
static finding search(double *point, const span *bounds, int exact, pg_binding *binding)
{
    double centre[WIDTH];
    solver qp;
    breaches found;
    copy(centre, point, WIDTH);
    open_pool(&qp, centre + NM, bounds);
    for (int i = 0; i < binding->count; i++) {
        pool_row(&qp, centre, binding->names[i]);
        pool_row(&qp, centre, binding->names[i] - 2);
    }
    binding->count = 0;
    for (int added = 1, nudges = 0; added && qp.budget-- > 0;) {
        const int proposed = propose(&qp, centre, exact);
        if (!proposed) break;
        copy(point, centre, WIDTH);
        move_plan(&qp, point);
        for (int k = 0; proposed == 1 && k < NU; k++) point[NM + k] += qp.d[k];
        clip_input(point + NM, bounds);
        if (nudges++ < MOST_NUDGES && pool_neighbours(&qp, centre, point)) continue;
        nudges = 0;
        if (scan(point, &found)) {
            for (int i = 0; i < qp.active && binding->count < PG_PLAN + NU; i++)
                if (qp.name[qp.member[i]] >= 0) binding->names[binding->count++] = qp.name[qp.member[i]];
            return proposed == 2 ? THAT_INPUT : ANOTHER_INPUT;
        }
        added = 0;
        for (int j = 0; j < LIMITS; j++) added |= pool_row(&qp, centre, found.name[j]);
    }
    return NO_PLAN;
}

/* The check alone. */
static int is_good(const double *point)
{
    breaches found;
    return scan(point, &found);
}

/* Move the equilibrium t to the nearest at which a plan may end, or to zero if none is found. It only sets a wish. */
static void make_safe(double *t)
{
    solver qp;
    int solved = 1;
    open_pool(&qp, 0, 0);
    for (int worst = 0; solved && worst >= 0;) {
        double over = SOLVED, room = 0.0;
        worst = -1;
        for (int r = 0; r < 2 * ENDS; r++) {
            const double spare = END_BOUND[r] - dot(END_H[r], t, NU), excess = dot(END_H[r], qp.d, NU) - spare;
            if (excess > over) over = excess, room = spare, worst = r;
        }
        if (worst >= 0 && (worst = place(&qp, worst)) >= 0) {
            copy(qp.normal[worst], END_H[qp.name[worst]], NU);
            qp.room[worst] = room;
            solved = solve(&qp) && qp.budget-- > 0;
        }
    }
    for (int k = 0; k < NU; k++) t[k] = solved ? t[k] + qp.d[k] : 0.0;
}

