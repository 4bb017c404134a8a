/* ---- What the actuators can take, and the search within that. core/filter/actuators.py is its twin. ---- */

static int nearest_index(int k, double wish)
{
    int best = 0;
    for (int v = 1; v < VALUE_COUNT[k]; v++)
        if (magnitude(VALUE[k][v] - wish) < magnitude(VALUE[k][best] - wish)) best = v;
    return best;
}

static double nearest_value(int k, double wish) { return VALUE[k][nearest_index(k, wish)]; }

static void bounds_of(const pg_actuators *now, span *bounds)
{
    for (int k = 0; k < NU; k++) {
        bounds->lower[k] = LIMITED && now->bounded ? now->lower[k] : SCALED_INPUT[k][0];
        bounds->upper[k] = LIMITED && now->bounded ? now->upper[k] : SCALED_INPUT[k][1];
    }
}

/* A slew is on the value, and not on the effect. */
static double moved(int k, double from, double move)
{
    if (!CURVED || INPUT[k][5] == 0.0 || move == 0.0) return from + move;
    return to_scaled(INPUT[k], to_value(INPUT[k], from) + move * FLATTEST[k]);
}

static void bound_move(pg_actuators *now, int k, double from, double move)
{
    now->lower[k] = clipped(moved(k, from, -move), SCALED_INPUT[k][0], DBL_MAX);
    now->upper[k] = clipped(moved(k, from, move), -DBL_MAX, SCALED_INPUT[k][1]);
    now->bounded = 1;
}

/* The plant has had u for this many samples. */
static void take(pg_actuators *now, const double *u, int samples)
{
    for (int k = 0; LIMITED && k < NU; k++) {
        const double at = VALUE_COUNT[k] ? nearest_value(k, u[k]) : clipped(u[k], SCALED_INPUT[k][0], SCALED_INPUT[k][1]);
        if (VALUE_COUNT[k] && (!now->known || at != now->last[k])) now->wait[k] = (int)DWELL[k];
        now->wait[k] = now->wait[k] > samples ? now->wait[k] - samples : 0;
        now->last[k] = at;
        bound_move(now, k, at, now->wait[k] ? 0.0 : SLEW[k]);
    }
    now->known = 1;
}

/* With no word of the last input: a slew starts from u, and a switched input is free. */
static void assume(pg_actuators *now, const double *u)
{
    for (int k = 0; LIMITED && !now->known && k < NU; k++) bound_move(now, k, u[k], SLEW[k]);
}

/* Move u to the nearest input that the actuators can take. */
static void make_legal(double *u, const span *bounds)
{
    clip_input(u, bounds);
    for (int j = 0; j < SWITCHED; j++) u[SWITCH[j]] = nearest_value(SWITCH[j], u[SWITCH[j]]);
}

/* `vet`, for these actuators. A value that only the rounding of 32-bit floats has changed counts as that value. */
static int vet_for(const span *bounds, const double *u, double *allowed, double *scaled)
{
    double command[NU];
    int legal;
    copy(command, u, NU);
    for (int j = 0; j < SWITCHED; j++)
        for (int k = SWITCH[j], v = 0; v < VALUE_COUNT[k]; v++)
            if ((double)(float)USER_VALUE[k][v] == u[k]) command[k] = USER_VALUE[k][v];
    legal = vet(command, allowed, scaled);
    for (int k = 0; !legal && k < NU; k++) scaled[k] = clipped(to_scaled(INPUT[k], command[k]), -WILDEST, WILDEST);
    for (int k = 0; LIMITED && k < NU; k++) {
        legal &= bounds->lower[k] - ROUNDING / 100 <= scaled[k] && scaled[k] <= bounds->upper[k] + ROUNDING / 100;
        legal &= !VALUE_COUNT[k] || nearest_value(k, scaled[k]) == scaled[k];
        if (VALUE_COUNT[k]) allowed[k] = USER_VALUE[k][nearest_index(k, scaled[k])]; /* scaling may have rounded it */
    }
    return legal;
}

static void input_for(const double *scaled, double *u)
{
    unscale(scaled, u);
    for (int j = 0; j < SWITCHED; j++) u[SWITCH[j]] = USER_VALUE[SWITCH[j]][nearest_index(SWITCH[j], scaled[SWITCH[j]])];
}

/* Turn a hold's wish into values that give it on average. */
static void modulate(pg_actuators *now, const span *bounds, double *wish)
{
    for (int j = 0; j < SWITCHED; j++) {
        const int k = SWITCH[j];
        const double wanted = clipped(wish[k], SCALED_INPUT[k][0], SCALED_INPUT[k][1]);
        wish[k] = clipped(nearest_value(k, wanted + now->owed[k] / DWELL[k]), bounds->lower[k], bounds->upper[k]);
        now->owed[k] = clipped(now->owed[k] + wanted - wish[k], -DEBT[k], DEBT[k]);
    }
}

/* Put values and debts at the point, and bound the law so that each debt stays small while its input waits.
 * Choice 0 is the witness's debts. The bits of the others, less one, say toward which limit each leaves most room. */
static void fix(const pg_actuators *now, const double *plan, const double *asked, const double *values, int choice,
                double *point, span *bounds)
{
    for (int j = 0; j < SWITCHED; j++) {
        const int k = SWITCH[j], changes = !now->known || values[j] != now->last[k];
        const double value = values[j], wait = changes ? DWELL[k] - 1 : now->wait[k] ? now->wait[k] - 1 : 0;
        const double spare = DEBT[k] - MOVE[k] * wait * (wait - 1) / 2;
        const double sign = choice && (choice - 1) >> (SWITCHED - 1 - j) & 1 ? 1.0 : -1.0;
        const double wanted = choice ? sign * spare + wait * (value - asked[k]) : plan[j] + asked[k] - value;
        const double debt = point[NZ + j] = clipped(wanted, -DEBT[k], DEBT[k]);
        const double most = wait > 0 && value < SCALED_INPUT[k][1] ? value + (spare - debt) / wait : FREE;
        const double least = wait > 0 && value > SCALED_INPUT[k][0] ? value - (spare + debt) / wait : -FREE;
        point[NM + k] = bounds->lower[k] = bounds->upper[k] = value;
        point[WIDTH - 2 * SWITCHED + j] = FREE - clipped(most, -DBL_MAX, FREE);
        point[WIDTH - SWITCHED + j] = FREE + clipped(least, -FREE, DBL_MAX);
    }
}

/* What the kept plan's law asks for. Only the continuous inputs are held to this sample's bounds. */
static void ask_law(const double *z, const double *plan, const span *bounds, double *asked)
{
    for (int k = 0; k < NU; k++) {
        const double u = dot(LAW[k], z, NZ) + dot(LAW[k] + NZ, plan, NP);
        asked[k] = VALUE_COUNT[k] ? clipped(u, SCALED_INPUT[k][0], SCALED_INPUT[k][1]) : clipped(u, bounds->lower[k], bounds->upper[k]);
    }
}

/* Of the combinations of values within the bounds that have not been tried, the nearest to u. Returns 0 if none is left. */
static int next_values(const double *u, const span *bounds, long *tried, double *values)
{
    const int second = SWITCHED > 1 ? VALUE_COUNT[SWITCH[1]] : 1, count = VALUE_COUNT[SWITCH[0]] * second;
    double nearest = DBL_MAX;
    int best = -1;
    for (int c = 0; c < count; c++) {
        double trial[2] = {0.0, 0.0}, distance = 0.0;
        int allowed = !(*tried >> c & 1);
        for (int j = 0; j < SWITCHED; j++) {
            const int k = SWITCH[j];
            trial[j] = VALUE[k][j ? c % second : c / second];
            allowed &= bounds->lower[k] <= trial[j] && trial[j] <= bounds->upper[k];
            distance += (trial[j] - u[k]) * (trial[j] - u[k]);
        }
        if (allowed && distance < nearest) nearest = distance, best = c, copy(values, trial, 2);
    }
    if (best >= 0) *tried |= 1L << best;
    return best >= 0;
}

/* Look for a good input near the one in z, and leave it in `point` with its plan. The witness is tried last: the kept
 * plan's own input, and the rest of that plan. */
static finding find(const pg_actuators *now, const double *plan, const double *z, int exact, double *point, pg_binding *binding)
{
    double shifted[NP], asked[NU], values[2] = {0.0, 0.0};
    span bounds, fixed;
    finding found;
    long tried = 0;
    bounds_of(now, &bounds);
    fixed = bounds;
    shift_plan(plan, shifted);
    if (SWITCHED) ask_law(z, plan, &bounds, asked);
    for (int rank = 0; SWITCHED ? next_values(z + NM, &bounds, &tried, values) : rank == 0; rank++) {
        for (int choice = 0; choice <= (SWITCHED ? 1 << SWITCHED : 0); choice++) {
            copy(point, z, NZ);
            copy(point + NZ, shifted, NP);
            fix(now, plan, asked, values, choice, point, &fixed);
            if ((found = search(point, &fixed, exact && rank == 0, binding)) != NO_PLAN) return found;
        }
    }
    ask_law(z, plan, &bounds, asked);
    copy(point, z, NZ);
    copy(point + NM, asked, NU);
    copy(point + NZ, shifted, NP);
    for (int j = 0; j < SWITCHED; j++) {
        const int k = SWITCH[j];
        values[j] = now->wait[k] ? bounds.lower[k] : nearest_value(k, asked[k] + plan[j] / DWELL[k]);
    }
    fix(now, plan, asked, values, 0, point, &fixed);
    return is_good(point) ? ANOTHER_INPUT : NO_PLAN;
}

