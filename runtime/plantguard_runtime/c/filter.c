/* ---- The filter policy: the solver proposes an input and a plan, and `scan` decides ---- */

/* A point is [z; next plan]. It is good when |row . point| <= RADIUS for every row. ROW holds them in blocks of
 * LANES, column by column. In the solver's pool, row r is named 2 r for its upper side and 2 r + 1 for its lower. */
enum { NP = PG_PLAN, WIDTH = NZ + PG_PLAN };

#define MOST_NUDGES 1 /* between scans: a worst moment that has moved further is found sooner by a scan */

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
static void open_pool(solver *qp, const double *u)
{
    qp->rows = 0;
    qp->budget = MOST_ITERATIONS;
    restart(qp);
    for (int r = 0; r < 2 * NU; r++) {
        const double sign = r % 2 ? 1.0 : -1.0;
        place(qp, -1 - r);
        qp->normal[r][r / 2] = sign;
        qp->room[r] = u ? sign * (SCALED_INPUT[r / 2][r % 2] - u[r / 2]) : DBL_MAX;
    }
}

static void clip_input(double *u)
{
    for (int k = 0; k < NU; k++) u[k] = clipped(u[k], SCALED_INPUT[k][0], SCALED_INPUT[k][1]);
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

/* Look for a good input near the one in z, and leave it in `point`. `exact` says that z's is within its bounds.
 * The rows that bound the last answer start the pool, each with its neighbour one sample nearer. */
static finding search(const pg_plan *kept, const double *z, int exact, double *point, pg_plan *binding)
{
    double centre[WIDTH], shifted[NP];
    solver qp;
    breaches found;
    for (int i = 0; i < NP; i++) shifted[i] = dot(SHIFT[i], kept->moves, NP);
    copy(centre, z, NZ);
    copy(centre + NZ, shifted, NP);
    open_pool(&qp, z + NM);
    for (int i = 0; i < kept->count; i++) {
        pool_row(&qp, centre, kept->names[i]);
        pool_row(&qp, centre, kept->names[i] - 2);
    }
    binding->count = 0;
    for (int added = 1, nudges = 0; added && qp.budget-- > 0;) {
        const int proposed = propose(&qp, centre, exact);
        if (!proposed) break;
        copy(point, centre, WIDTH);
        move_plan(&qp, point);
        for (int k = 0; proposed == 1 && k < NU; k++) point[NM + k] += qp.d[k];
        clip_input(point + NM);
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
    /* The witness: the kept plan's own input, and the rest of that plan. */
    copy(point, z, NZ);
    copy(point + NZ, kept->moves, NP);
    for (int k = 0; k < NU; k++) centre[k] = dot(LAW[k], point, WIDTH);
    copy(point + NM, centre, NU);
    clip_input(point + NM);
    copy(point + NZ, shifted, NP);
    return scan(point, &found) ? ANOTHER_INPUT : NO_PLAN;
}

/* A feed is the constant part of the law that holds the plant at one equilibrium: here the one nearest [x; u], and
 * the nearest that no disturbance can spoil. They only set a wish. */
static void choose_feeds(const double *z, double *feed, double *safe_feed)
{
    double t[NU];
    solver qp;
    int solved = 1;
    open_pool(&qp, 0);
    for (int k = 0; k < NU; k++) t[k] = dot(NEAREST[k], z, NX) + dot(NEAREST[k] + NX, z + NM, NU + 1);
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
    for (int k = 0; k < NU; k++) feed[k] = dot(FEED[k], t, NU) + FEED[k][NU];
    for (int k = 0; k < NU; k++) t[k] = solved ? t[k] + qp.d[k] : 0.0;
    for (int k = 0; k < NU; k++) safe_feed[k] = dot(FEED[k], t, NU) + FEED[k][NU];
}

/* After a wish that was changed, move the hold toward the safe equilibrium. */
static void give_way(pg_guard *guard, const double *wished, const double *granted)
{
    int changed = 0;
    for (int k = 0; k < NU; k++) changed |= magnitude(granted[k] - wished[k]) > CHANGED;
    for (int k = 0; changed && k < NU; k++) guard->feed[k] += GIVING * (guard->safe_feed[k] - guard->feed[k]);
}

static int within_limits(const double *z)
{
    int holds = 1;
    for (int i = 0; i < NX * READINGS; i++) holds &= READING_RANGE[i][0] <= z[i] && z[i] <= READING_RANGE[i][1];
    for (int r = 0; r < STATE_CUTS; r++) holds &= dot(STATE_CUT_H[r], z, NX) <= STATE_CUT_BOUND[r];
    return holds;
}

static int is_safe(const pg_guard *guard, const double *z)
{
    static const pg_plan NONE = {.count = 0};
    double point[WIDTH];
    pg_plan binding;
    return within_limits(z) && search(guard ? &guard->plan : &NONE, z, 1, point, &binding) == THAT_INPUT;
}

/* Why the sample has no command to vet, or else the reason to give if its command passes. */
static pg_reason source(const pg_guard *guard, const double *u, int flag)
{
    if (!within_limits(guard->memory.z)) return PG_OUTSIDE;
    if (!guard->memory.complete) return PG_STARTING;
    if (flag) return PG_ALARM;
    if (!u) return guard->coasts > 0 ? PG_COASTING : PG_NO_COMMAND;
    return is_finite(u) ? PG_ACCEPTED : PG_BAD_COMMAND;
}

static void wish_to_hold(pg_guard *guard, int within)
{
    double *z = guard->memory.z;
    const double *feed = !within || guard->waited > PATIENCE ? HOME : guard->feed;
    if (!guard->holding) choose_feeds(z, guard->feed, guard->safe_feed);
    for (int k = 0; k < NU; k++) z[NM + k] = clipped(dot(HOLD_GAIN[k], z, NM) + feed[k], -WILDEST, WILDEST);
    guard->holding = within;
    guard->coasts = 0;
}

/* No input keeps the promise. Follow the kept plan or, past a limit, head for the operating point. */
static void improvise(pg_guard *guard, const double *planned, int within)
{
    double *u = guard->memory.z + NM, size = 1.0;
    if (within) copy(u, planned, NU);
    clip_input(u);
    for (int r = 0; r < CUTS; r++) size = clipped(dot(CUT_H[r], u, NU) / CUT_BOUND[r], size, DBL_MAX);
    for (int k = 0; k < NU; k++) u[k] /= size;
    for (int i = 0; i < NP; i++) guard->plan.moves[i] *= FADING;
}

/* Fill in the decision, leave its scaled input in z, and predict from it. */
static void decide(pg_guard *guard, const double *u, int flag, pg_decision *decision, reach *next)
{
    double *z = guard->memory.z, point[WIDTH];
    pg_reason reason = source(guard, u, flag);
    const int within = reason != PG_OUTSIDE;
    int exact = 0;
    pg_plan plan;
    finding found;
    guard->waited = reason == PG_ACCEPTED || reason == PG_STARTING ? 0 : guard->waited + (guard->waited < NEVER);
    if (reason == PG_ACCEPTED || reason == PG_COASTING) {
        if (u) copy(guard->offered, u, NU);
        guard->coasts = u ? coast(guard) : guard->coasts - 1;
        guard->holding = 0;
        exact = vet(guard->offered, decision->u, z + NM);
        for (int k = 0; !exact && k < NU; k++)
            z[NM + k] = clipped((guard->offered[k] - INPUT[k][2]) / INPUT[k][3], -WILDEST, WILDEST);
    } else {
        wish_to_hold(guard, within);
    }
    found = search(&guard->plan, z, exact, point, &plan);
    copy(guard->plan.moves, point + NZ, NP);
    guard->plan.count = plan.count;
    for (int i = 0; i < plan.count; i++) guard->plan.names[i] = plan.names[i];

    if (found == NO_PLAN) {
        reason = PG_OUTSIDE;
        improvise(guard, point + NM, within);
    } else if (found == ANOTHER_INPUT) {
        if (guard->holding) give_way(guard, z + NM, point + NM);
        copy(z + NM, point + NM, NU);
        if (reason == PG_ACCEPTED) reason = exact ? PG_UNSAFE_COMMAND : PG_INPUT_LIMIT;
    }
    if (found != THAT_INPUT) unscale(z + NM, decision->u);
    decision->reason = reason;
    decision->level = reason == PG_OUTSIDE ? PG_NO_LEVEL : 0;
    guard->emergency = reason != PG_ACCEPTED;
    predict(z, next);
}

/* The plant has had an input that the policy did not choose. */
static void interrupt(pg_guard *guard) { guard->coasts = guard->holding = 0; }

