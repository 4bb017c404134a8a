/* ---- The filter policy ---- */

/* The search, and then the witness: the kept plan's own input, and the rest of that plan. */
static finding find(const pg_plan *kept, const double *z, int exact, double *point, pg_binding *binding)
{
    double shifted[NP], u[NU];
    span bounds;
    finding found;
    for (int k = 0; k < NU; k++) bounds.lower[k] = SCALED_INPUT[k][0], bounds.upper[k] = SCALED_INPUT[k][1];
    shift_plan(kept->moves, shifted);
    copy(point, z, NZ);
    copy(point + NZ, shifted, NP);
    if ((found = search(point, &bounds, exact, binding)) != NO_PLAN) return found;
    copy(point, z, NZ);
    copy(point + NZ, kept->moves, NP);
    for (int k = 0; k < NU; k++) u[k] = dot(LAW[k], point, WIDTH);
    copy(point + NM, u, NU);
    clip_input(point + NM, &bounds);
    copy(point + NZ, shifted, NP);
    return is_good(point) ? ANOTHER_INPUT : NO_PLAN;
}

/* A feed is the constant part of the law that holds the plant at one equilibrium: here the one nearest [x; u], and
 * the nearest that no disturbance can spoil. They only set a wish. */
static void choose_feeds(const double *z, double *feed, double *safe_feed)
{
    double t[NU];
    for (int k = 0; k < NU; k++) t[k] = dot(NEAREST[k], z, NX) + dot(NEAREST[k] + NX, z + NM, NU + 1);
    for (int k = 0; k < NU; k++) feed[k] = dot(FEED[k], t, NU) + FEED[k][NU];
    make_safe(t);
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
    static const pg_plan NONE = {.binding = {.count = 0}};
    const pg_plan *kept = guard ? &guard->plan : &NONE;
    double point[WIDTH];
    pg_binding binding = kept->binding;
    return within_limits(z) && find(kept, z, 1, point, &binding) == THAT_INPUT;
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
    for (int k = 0; k < NU; k++) u[k] = clipped(u[k], SCALED_INPUT[k][0], SCALED_INPUT[k][1]);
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
    found = find(&guard->plan, z, exact, point, &guard->plan.binding);
    copy(guard->plan.moves, point + NZ, NP);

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

