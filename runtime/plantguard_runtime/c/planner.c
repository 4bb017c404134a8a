/* ---- The filter's search: the solver proposes an input and a plan, and `scan` decides ---- */

#define MOST_NUDGES 1 /* between scans: a worst moment that has moved further is found sooner by a scan */
#define REFINEMENTS 3 /* of one answer: the first is nearly always enough */
#define CLOSE 1e-4f   /* a pooled row with more room than this is not worth a product in doubles */

/* COLOUR takes the solver's d to a change of [u; 1; plan]. */
#ifdef SINGLE
#define COLOUR ROUGH_COLOUR
#define ENTRY(r, i) ROW[(r) / LANES][i][(r) % LANES]
#define TOLERANCE 1e-8f /* the solver's rounding on a unit row */
#define LEEWAY 2e-6f    /* the wanted input is worth a check if it misses the solver's aim by less than this */
#else
#define COLOUR FINE_COLOUR
#define ENTRY(r, i) exact_entry(r, i)
#define TOLERANCE SOLVED
#define LEEWAY (AIM / 2)
#endif

typedef struct {
    double lower[NU], upper[NU];
} span;

typedef enum { NO_PLAN, ANOTHER_INPUT, THAT_INPUT } finding;

static void clip_input(double *u, const span *bounds)
{
    for (int k = 0; k < NU; k++) u[k] = clipped(u[k], bounds->lower[k], bounds->upper[k]);
}

/* The rest of a plan, one sample on. Most of SHIFT is zero, which a compiler sees once the loops are unrolled. */
static void shift_plan(const double *plan, double *shifted)
{
    UNROLLED for (int i = 0; i < NP; i++) {
        double sum = 0.0;
        UNROLLED for (int j = 0; j < NP; j++)
            if (SHIFT[i][j] != 0.0) sum += SHIFT[i][j] * plan[j];
        shifted[i] = sum;
    }
}

/* The first 2 NU rows of the pool are each input's lower bound and then its upper. */
static real bound_room(int r, const double *u, const span *bounds)
{
    return (real)(r % 2 ? bounds->upper[r / 2] - u[r / 2] : u[r / 2] - bounds->lower[r / 2]);
}

/* A pool that holds only bounds on the first NU entries of d. With no `u` to measure them from, they never bind. */
static void open_pool(solver *qp, const double *u, const span *bounds)
{
    qp->rows = 2 * NU;
    qp->budget = MOST_ITERATIONS;
    restart(qp);
    for (int name = 0; name < NAMES; name++) qp->is_pooled[name] = 0;
    for (int r = 0; r < 2 * NU; r++) {
        qp->name[r] = -1;
        wide_copy(qp->normal[r], ZEROS);
        qp->normal[r][r / 2] = r % 2 ? 1 : -1;
        qp->room[r] = u ? bound_room(r, u, bounds) : REAL_MAX;
    }
}

static int may_join(const solver *qp, int name) { return name >= 0 && name < NAMES && !qp->is_pooled[name]; }

/* Put one side of a row in the pool, measured from `centre`. Returns whether it is new there. */
static int pool_row(solver *qp, const real *centre, int name)
{
    const int r = name / 2, slot = may_join(qp, name) && SCALE[r] > 0.0f ? place(qp, name) : -1;
    real row[WIDTH], scale, value[4] = {0};
    if (slot < 0) return 0;
    scale = name % 2 ? -SCALE[r] : SCALE[r];
    UNROLLED for (int i = 0; i < WIDTH; i++) {
        row[i] = scale * ENTRY(r, i);
        value[i % 4] += row[i] * centre[i];
    }
    combine(qp->normal[slot], ZEROS, row + NM, COLOUR, WIDTH - NM);
    qp->room[slot] = (real)(RADIUS[r] - AIM) * SCALE[r] - total(value);
    return 1;
}

/* A limit's worst moment moves by a sample or so as the plan changes. So before a whole scan, the rows next to the
 * active ones are tried, and pooled if broken. */
static int pool_neighbours(solver *qp, const real *centre, const real *trial)
{
    int added = 0;
    for (int i = 0; i < 2 * qp->active; i++) {
        const int active = qp->name[qp->member[i / 2]], name = active + (i % 2 ? 2 : -2);
        const int b = name / 2 / LANES, lane = name / 2 % LANES;
        real value[4] = {0};
        if (active < 0 || !may_join(qp, name)) continue;
        UNROLLED for (int j = 0; j < WIDTH; j++) value[j % 4] += ROW[b][j][lane] * trial[j];
        if ((name % 2 ? -total(value) : total(value)) > ROUGH_RADIUS[b][lane]) added |= pool_row(qp, centre, name);
    }
    return added;
}

static inline real plan_move(const solver *qp, int i) { return wide_dot(COLOUR[NZ - NM + i], qp->d); }

/* What the solver's plan, with the wanted input itself, leaves of a pooled row's room. */
static real room_left(const solver *qp, int r)
{
    real left = qp->room[r] - wide_dot(qp->normal[r], qp->d);
    for (int k = 0; k < NU; k++) left += qp->normal[r][k] * qp->d[k];
    return left;
}

static int pool_admits_wanted(const solver *qp)
{
    for (int r = 2 * NU; r < qp->rows; r++)
        if (!(room_left(qp, r) >= -TOLERANCE - LEEWAY * SCALE[qp->name[r] / 2])) return 0;
    return 1;
}

/* Solve over the pool. The cost of changing the plan holds the input a little short of a safe command. If the gap is
 * small, the new plan becomes the centre, which closes it. */
static finding propose(solver *qp, real *centre, int exact)
{
    real near = (real)NEAR;
    for (int round = 0; solve(qp, TOLERANCE); round++) {
        real gap = 0;
        for (int k = 0; k < NU; k++) {
            const real size = qp->d[k] < 0 ? -qp->d[k] : qp->d[k];
            if (size > gap) gap = size;
        }
        if (!exact || gap > near || round == ROUNDS) return ANOTHER_INPUT;
        if (pool_admits_wanted(qp)) return THAT_INPUT;
        for (int i = 0; i < NP; i++) centre[NZ + i] += plan_move(qp, i);
        for (int r = 2 * NU; r < qp->rows; r++) qp->room[r] = room_left(qp, r);
        restart(qp);
        near = gap / 2;
    }
    return NO_PLAN;
}

/* The solver's rounding has left a pooled row broken. Measure the rooms afresh from the point, in doubles, and let
 * the solver go on from there: its error is then a small share of a small move. */
static void refine(solver *qp, double *point, const span *bounds, finding proposed)
{
    real d[ND], room[POOL];
    wide_copy(d, qp->d);
    for (int r = 0; r < qp->rows; r++) {
        const int name = qp->name[r], row = name / 2;
        room[r] = qp->room[r];
        qp->room[r] -= wide_dot(qp->normal[r], d);
        if (name < 0) {
            qp->room[r] = qp->is_active[r] ? 0 : bound_room(r, point + NM, bounds);
        } else if (qp->is_active[r] || qp->room[r] < CLOSE * SCALE[row]) {
            const double value = exact_value(row, point);
            qp->room[r] = (real)(RADIUS[row] - AIM - (name % 2 ? -value : value)) * SCALE[row];
        }
    }
    wide_copy(qp->d, ZEROS);
    meet_active_rows(qp);
    solve(qp, (real)SOLVED);
    for (int i = 0; i < NP; i++) point[NZ + i] += (double)plan_move(qp, i);
    for (int k = 0; proposed == ANOTHER_INPUT && k < NU; k++) point[NM + k] += (double)qp->d[k];
    clip_input(point + NM, bounds);
    for (int i = 0; i < ND; i++) qp->d[i] += d[i];
    for (int r = 0; r < qp->rows; r++) qp->room[r] = room[r];
}

typedef enum { GOOD, NEW_ROWS, OLD_ROWS, HOPELESS } outcome;

/* Check a point, and pool each limit's most broken row. It is hopeless if no broken row can be moved. */
static outcome try_point(solver *qp, const real *centre, const double *point)
{
    breaches found;
    outcome tried = HOPELESS;
    if (scan(point, &found)) return GOOD;
    for (int j = 0; j < LIMITS; j++) {
        if (pool_row(qp, centre, found.name[j])) tried = NEW_ROWS;
        else if (found.name[j] >= 0 && tried == HOPELESS) tried = OLD_ROWS;
    }
    return tried;
}

/* `point` comes with the wanted input and a first guess at the next plan, and leaves with a good input near that one,
 * within `bounds`. `exact` says that the wanted input is itself within them. After NO_PLAN, `point` means nothing.
 * The rows that bound the last answer start the pool, each with its neighbour one sample nearer. */
static finding search(double *point, const span *bounds, int exact, pg_binding *binding)
{
    double given[WIDTH];
    real start[WIDTH], centre[WIDTH], trial[WIDTH];
    solver qp;
    copy(given, point, WIDTH);
    for (int i = 0; i < WIDTH; i++) trial[i] = centre[i] = start[i] = (real)point[i];
    open_pool(&qp, given + NM, bounds);
    for (int i = 0; i < binding->count; i++) {
        pool_row(&qp, centre, binding->names[i]);
        pool_row(&qp, centre, binding->names[i] - 2);
    }
    binding->count = 0;
    for (int nudges = 0; qp.budget-- > 0;) {
        const finding proposed = propose(&qp, centre, exact);
        outcome tried;
        if (proposed == NO_PLAN) break;
        for (int k = 0; k < NU; k++) point[NM + k] = given[NM + k] + (proposed == THAT_INPUT ? 0.0 : (double)qp.d[k]);
        clip_input(point + NM, bounds);
        for (int k = 0; k < NU; k++) trial[NM + k] = (real)point[NM + k];
        for (int i = 0; i < NP; i++) trial[NZ + i] = centre[NZ + i] + plan_move(&qp, i);
        if (nudges++ < MOST_NUDGES && pool_neighbours(&qp, centre, trial)) continue;
        nudges = 0;
        /* What the solver did not move keeps every bit. */
        for (int i = NZ; i < WIDTH; i++) point[i] = given[i] + (double)(trial[i] - start[i]);
        tried = try_point(&qp, centre, point);
        for (int i = 0; tried == OLD_ROWS && i < REFINEMENTS; i++) {
            refine(&qp, point, bounds, proposed);
            tried = try_point(&qp, centre, point);
        }
        if (tried == GOOD) {
            for (int i = 0; i < qp.active && binding->count < PG_PLAN + NU; i++)
                if (qp.name[qp.member[i]] >= 0) binding->names[binding->count++] = qp.name[qp.member[i]];
            return proposed;
        }
        if (tried == OLD_ROWS && proposed == THAT_INPUT) exact = 0; /* the wanted input is just past the edge */
        else if (tried != NEW_ROWS) break;
    }
    return NO_PLAN;
}

/* Move the equilibrium t to the nearest at which a plan may end, or to zero if none is found. It only sets a wish. */
static void make_safe(double *t)
{
    solver qp;
    int solved = 1;
    open_pool(&qp, 0, 0);
    while (solved) {
        double moved[NU], over = TOLERANCE, room = 0.0;
        int worst = -1, slot;
        for (int k = 0; k < NU; k++) moved[k] = qp.d[k];
        for (int r = 0; r < 2 * ENDS; r++) {
            const double spare = END_BOUND[r] - dot(END_H[r], t, NU), excess = dot(END_H[r], moved, NU) - spare;
            if (excess > over && may_join(&qp, r)) over = excess, room = spare, worst = r;
        }
        if (worst < 0 || (slot = place(&qp, worst)) < 0) break;
        for (int i = 0; i < ND; i++) qp.normal[slot][i] = i < NU ? (real)END_H[worst][i] : 0;
        qp.room[slot] = (real)room;
        solved = solve(&qp, TOLERANCE) && qp.budget-- > 0;
    }
    for (int k = 0; k < NU; k++) t[k] = solved ? t[k] + (double)qp.d[k] : 0.0;
}

