/* ---- The filter policy: which input is wanted, and the nearest one that is safe. core/filter/engine.py is its twin. ---- */

static double largest_gap(const double *a, const double *b)
{
    double gap = 0.0;
    for (int k = 0; k < NU; k++) gap = clipped(magnitude(a[k] - b[k]), gap, DBL_MAX);
    return gap;
}

static int within_cuts(const double *z)
{
    int holds = 1;
    for (int r = 0; r < STATE_CUTS; r++) holds &= dot(STATE_CUT_H[r], z, NX) <= STATE_CUT_BOUND[r];
    return holds;
}

/* Of the first `count` entries of the memory. */
static int within_limits(const double *z, int count)
{
    int holds = within_cuts(z);
    for (int i = 0; i < count; i++) holds &= MEMORY_RANGE[i][0] <= z[i] && z[i] <= MEMORY_RANGE[i][1];
    return holds;
}

static int is_safe(const pg_guard *guard, double *z, const double *u)
{
    static const pg_guard NONE = {.emergency = 0};
    const pg_guard *known = guard ? guard : &NONE;
    double point[WIDTH], allowed[NU];
    pg_binding binding = known->plan.binding;
    pg_actuators now = known->filter.actuators;
    span bounds;
    if (known->decided) take(&now, known->memory.z + NM, 1);
    bounds_of(&now, &bounds);
    if (!vet_for(&bounds, u, allowed, z + NM) || !within_limits(z, NM)) return 0;
    return find(&now, known->plan.moves, z, 1, point, &binding) == THAT_INPUT;
}

/* Why the sample has no command to vet, or else the reason to give if its command passes. */
static pg_reason source(const pg_guard *guard, const double *u, int flag, int within)
{
    if (within && !guard->memory.complete && !guard->filter.load.starting_up) return PG_STARTING;
    if (flag && !(u && guard->filter.explained)) return PG_ALARM;
    if (!u) return guard->coasts > 0 ? PG_COASTING : PG_NO_COMMAND;
    return is_finite(u) ? PG_ACCEPTED : PG_BAD_COMMAND;
}

/* Returns whether the wish is `failsafe`, which is then left in `allowed` to be applied exactly. */
static int wish_to_hold(pg_guard *guard, const span *bounds, int within, double *allowed)
{
    pg_filter *filter = &guard->filter;
    double *z = guard->memory.z, causes[CAUSES];
    const double retreat = !within || guard->waited > PATIENCE ? 1.0 : filter->cautious ? CAUTION : 0.0;
    guard->coasts = filter->has_leant = 0;
    if (filter->resumed) {
        copy(z + NM, filter->held, NU);
        return 0;
    }
    if (filter->load.unanswered || leave_alone(&filter->load, z)) {
        filter->holding = 0;
        return vet_for(bounds, FAILSAFE, allowed, z + NM);
    }
    if (!filter->holding) {
        nearest_place(z, filter->place);
        copy(filter->safe_place, filter->place, NU);
        make_safe(filter->safe_place);
    }
    list_causes(filter->place, retreat, filter->load.slow, z, causes);
    for (int k = 0; k < NU; k++)
        z[NM + k] = clipped(dot(HOLD_GAIN[k], z, NM) + dot(HOLD_OFFSET[k], causes, CAUSES), -WILDEST, WILDEST);
    modulate(&filter->actuators, bounds, z + NM);
    filter->holding = within;
    return 0;
}

/* Whether the device holds the very input that would keep the plant where it is. */
static int seems_at_rest(const pg_guard *guard)
{
    double rest[NU];
    for (int k = 0; k < NU; k++) rest[k] = resting_input(guard->memory.z, guard->memory.load, k);
    return guard->filter.resumed && largest_gap(guard->filter.held, rest) <= STEADY;
}

/* One reading does not show how the plant is moving. Near a limit, wish for what suits the worst past. */
static void beware_of_momentum(pg_guard *guard, const span *bounds)
{
    pg_filter *filter = &guard->filter;
    const double no_error[NX] = {0.0};
    double *wish = guard->memory.z + NM, legal[NU], change[2][NU];
    const double *larger;
    copy(legal, wish, NU);
    make_legal(legal, bounds);
    for (int end = 0; end < 2; end++) {
        double z[NZ], u[NU];
        copy(z, guard->memory.z, NZ);
        copy(z + NM, filter->last, NU);
        for (int k = 0; k < NU; k++) u[k] = SCALED_INPUT[k][end];
        add_momentum(z, guard->memory.assumed, u);
        copy(u, legal, NU);
        do_best(z, no_error, &filter->load, bounds, u);
        for (int k = 0; k < NU; k++) change[end][k] = u[k] - legal[k];
    }
    larger = change[dot(change[1], change[1], NU) > dot(change[0], change[0], NU)];
    for (int k = 0; k < NU; k++) legal[k] += larger[k], filter->cautious |= magnitude(larger[k]) > CHANGED;
    filter->cautious &= dot(change[0], change[1], NU) > -CHANGED;
    if (filter->cautious) copy(wish, legal, NU), filter->resumed = 0;
}

/* Whether the plan changes the wish only to keep the plant from an end that is not protected. */
static int serves_no_limit(const double *wish, const double *granted, const span *bounds, int exact)
{
    double legal[NU], change[NU];
    int idle = ANY_OPEN && (exact || !CUTS);
    if (!idle) return 0;
    copy(legal, wish, NU);
    make_legal(legal, bounds);
    for (int k = 0; k < NU; k++) change[k] = granted[k] - legal[k];
    for (int side = 0; side < SIDES; side++) idle &= dot(KEPT_GAIN[side], change, NU) >= 0.0;
    return idle && largest_gap(granted, legal) > CHANGED;
}

/* A command was safe. */
static void let_pass(pg_filter *filter)
{
    if (!filter->has_leant || !filter->leaning) return;
    for (int k = 0; k < NU; k++) filter->steady[k] += AVERAGING * (filter->last[k] - filter->steady[k]);
    filter->leaning--;
}

/* Replace the answer at the point by a calmer one, if that is good too. core/filter/calm.py says when. */
static void smooth(pg_guard *guard, const span *bounds, double *point)
{
    pg_filter *filter = &guard->filter;
    const double *nearest = point + NM, *last = filter->last;
    double wanted[NU], reachable[NU], trial[WIDTH], *steady = filter->steady;
    pg_binding binding;
    int held, swung = 0, cut = 0;
    for (int k = 0; k < NU; k++) {
        const double move = last[k] - filter->before[k], next = nearest[k] - last[k];
        wanted[k] = clipped(guard->memory.z[NM + k], SCALED_INPUT[k][0], SCALED_INPUT[k][1]);
        swung |= magnitude(move) > SWING && magnitude(next) > SWING && move * next < 0.0;
    }
    copy(reachable, wanted, NU);
    clip_input(reachable, bounds);
    for (int r = 0; r < CUTS; r++) cut |= dot(CUT_H[r], wanted, NU) > CUT_BOUND[r];
    if (cut || largest_gap(reachable, nearest) <= CHANGED) { /* no state's limit changed it */
        let_pass(filter);
        return;
    }
    held = filter->has_leant && largest_gap(wanted, filter->leant) <= SAME;
    filter->has_leant = 1;
    copy(filter->leant, wanted, NU);
    if (!held || !(filter->leaning || swung)) {
        filter->leaning = 0;
        return;
    }
    copy(trial, point, WIDTH);
    for (int k = 0; k < NU; k++) {
        steady[k] = filter->leaning ? steady[k] + AVERAGING * (last[k] - steady[k]) : (last[k] + nearest[k]) / 2;
        trial[NM + k] = steady[k] + PULL * (nearest[k] - steady[k] - SHORT * (reachable[k] - steady[k]));
    }
    filter->leaning = LEANING;
    clip_input(trial + NM, bounds);
    binding = guard->plan.binding; /* the nearest input's rows are the better start for the next sample */
    if (search(trial, bounds, 1, &binding) != NO_PLAN) copy(point, trial, WIDTH);
}

/* The planner has found another input than the wish. */
static void take_answer(pg_guard *guard, const span *bounds, int has_command, double *point)
{
    pg_filter *filter = &guard->filter;
    double *u = guard->memory.z + NM;
    const int changed = largest_gap(point + NM, u) > CHANGED;
    filter->resumed &= !changed;
    for (int k = 0; filter->holding && changed && k < NU; k++) filter->place[k] += GIVING * (filter->safe_place[k] - filter->place[k]);
    if (CALM && !SWITCHED && has_command) {
        smooth(guard, bounds, point);
        copy(guard->plan.moves, point + NZ, NP);
    }
    copy(u, point + NM, NU);
}

/* No input keeps the promise. Returns whether the wish does as well as any. */
static int improvise(pg_guard *guard, const span *bounds, int exact)
{
    pg_filter *filter = &guard->filter;
    double *z = guard->memory.z, wish[NU], u[NU];
    copy(wish, z + NM, NU);
    copy(u, wish, NU);
    copy(z + NM, filter->last, NU);
    for (int i = 0; i < NP; i++) guard->plan.moves[i] *= FADING;
    filter->has_leant = 0;
    review_waivers(&filter->load, z);
    do_best(z, filter->load.quick, &filter->load, bounds, u);
    exact = exact && largest_gap(u, wish) <= ROUNDING;
    copy(z + NM, exact ? wish : u, NU);
    return exact;
}

/* Look for a good input near the wish in z, and leave it at the point with its plan. Returns a `finding`. */
static int attempt(pg_guard *guard, int within, int exact, double *point)
{
    finding found;
    if (!within || guard->filter.load.beyond) return NO_PLAN;
    found = find(&guard->filter.actuators, guard->plan.moves, guard->memory.z, exact, point, &guard->plan.binding);
    copy(guard->plan.moves, point + NZ, NP);
    return (int)found;
}

static void conclude(pg_guard *guard, pg_reason reason, int exact, int found, double *point, pg_decision *decision)
{
    pg_filter *filter = &guard->filter;
    double *z = guard->memory.z;
    const int has_command = reason == PG_ACCEPTED || reason == PG_COASTING;
    int passed;
    span bounds;
    bounds_of(&filter->actuators, &bounds);
    if (found == ANOTHER_INPUT && serves_no_limit(z + NM, point + NM, &bounds, exact)) found = NO_PLAN;
    passed = found == NO_PLAN ? improvise(guard, &bounds, exact) : found == THAT_INPUT;
    decision->emergency = guard->emergency = !passed || reason != PG_ACCEPTED;
    if (found == NO_PLAN && !(passed && filter->load.beyond && within_limits(z, NX))) reason = PG_OUTSIDE;
    if (found != NO_PLAN) filter->load.starting_up = 0;
    if (CALM && found == THAT_INPUT) let_pass(filter);
    if (found == ANOTHER_INPUT) {
        take_answer(guard, &bounds, has_command, point);
        if (reason == PG_ACCEPTED) reason = exact ? PG_UNSAFE_COMMAND : PG_INPUT_LIMIT;
    }
    if (!passed) input_for(z + NM, decision->u);
    decision->reason = reason;
    decision->level = found == NO_PLAN ? PG_NO_LEVEL : 0;
}

/* Fill in the decision, leave its scaled input in z, and predict from it. */
static void decide(pg_guard *guard, const double *u, int flag, pg_decision *decision, reach *next)
{
    pg_filter *filter = &guard->filter;
    double *z = guard->memory.z, point[WIDTH];
    const int within = within_limits(z, NM);
    const int inside = within || (!guard->memory.complete && within_limits(z, NX)); /* the rest may be merely assumed */
    const pg_reason reason = source(guard, u, flag, inside);
    int exact = 0, found;
    span bounds;
    bounds_of(&filter->actuators, &bounds);
    guard->waited = reason == PG_ACCEPTED || reason == PG_STARTING ? 0 : guard->waited + (guard->waited < NEVER);
    if (reason != PG_STARTING) filter->resumed = filter->cautious = 0;
    copy(filter->before, filter->last, NU);
    copy(filter->last, z + NM, NU);
    if (reason == PG_ACCEPTED || reason == PG_COASTING) {
        if (u) copy(guard->offered, u, NU);
        guard->coasts = u ? coast(guard) : guard->coasts - 1;
        filter->holding = 0;
        exact = vet_for(&bounds, guard->offered, decision->u, z + NM);
    } else {
        exact = wish_to_hold(guard, &bounds, inside, decision->u);
        if (LAGS > 1 && guard->memory.second && !exact && inside && !seems_at_rest(guard))
            beware_of_momentum(guard, &bounds);
    }

    found = attempt(guard, within, exact, point);
#if PG_REGIONS > 1
    conclude_in_best_region(guard, reason, exact, found, point, decision);
#else
    conclude(guard, reason, exact, found, point, decision);
#endif
    predict(z, next);
}

/* The plant has had an input that the policy did not choose. */
static void interrupt(pg_guard *guard) { guard->coasts = guard->filter.holding = guard->filter.has_leant = 0; }

