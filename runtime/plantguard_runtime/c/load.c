/* ---- An unmeasured load, and the limits that are waived. core/filter/load.py and waivers.py are its twins. ----
 * LOAD_FACTS is {the most error that the promise allows, what a load worth the inputs' range adds, a still reading's
 * stray}. Sides are each max and then each min, and SIDE is {the limit, well inside it, as the plant file states it}. */

enum { FOLLOWS, STUCK, OVERPOWERED };

static void set_answer(pg_load *seen, int state, int answer)
{
    seen->answer[state] = answer;
    seen->unanswered = 0;
    for (int i = 0; i < NX; i++) seen->unanswered |= seen->answer[i] != FOLLOWS;
}

/* Count the errors in a row that are past the bound and alike. Enough stand while their average is past it. */
static void weigh(pg_load *seen, int i, double error)
{
    const double most = LOAD_FACTS[i][0];
    const int large = magnitude(seen->quick[i]) > most;
    if (seen->agreeing[i] < AGREEING || !large) {
        const int alike = magnitude(error) > most && magnitude(error - seen->error[i]) < magnitude(error) / 2 + most;
        const int more = seen->agreeing[i] + 1, enough = AGREEING - !large;
        seen->agreeing[i] = !alike ? 0 : more < enough ? more : enough;
    }
    seen->beyond = 0;
    for (int j = 0; j < NX; j++) seen->beyond |= seen->agreeing[j] == AGREEING;
}

static void update_load(pg_load *seen, const double *errors, const double *x)
{
    for (int i = 0; i < NX; i++) {
        const double most = LOAD_FACTS[i][0], whole = LOAD_FACTS[i][1], error = errors[i];
        const double before = seen->quick[i], slow = seen->slow[i], moved = x[i] - seen->anchor[i];
        double likely = clipped(error, -most - whole, most + whole);
        int lags;
        seen->quick[i] = before + QUICK * (likely - before);
        if (seen->agreeing[i] || magnitude(error) > most) {
            weigh(seen, i, error);
            if (seen->agreeing[i] < AGREEING && magnitude(error) > most) likely = slow;
        }
        lags = magnitude(before - slow) > most && (seen->agreeing[i] == AGREEING || magnitude(slow) > most);
        seen->slow[i] = slow + (lags ? QUICK : SLOW) * (likely - slow);
        seen->error[i] = error;
        if (!seen->has_anchor || magnitude(moved) > LOAD_FACTS[i][2]) {
            const int back = LEADS[i] ? moved * LEADS[i] < 0.0 : !seen->beyond || magnitude(x[i]) < MIDDLE;
            seen->anchor[i] = x[i], seen->anchored[i] = before;
            if (seen->unanswered && (seen->answer[i] == STUCK || back)) set_answer(seen, i, FOLLOWS);
        } else if (magnitude(seen->quick[i] - seen->anchored[i]) > 2 * most + UNANSWERED * whole && !seen->answer[i]) {
            set_answer(seen, i, STUCK);
        }
    }
    seen->has_anchor = 1;
}

static double side_value(const double *x, int side) { return side < NX ? x[side] : -x[side - NX]; }

/* Positive if `failsafe` leads toward that side. */
static int toward(int side) { return side < NX ? LEADS[side] : -LEADS[side - NX]; }

/* At the first reading, or the first after a long gap. */
static void start_load(pg_load *seen, const double *x)
{
    static const pg_load NONE = {.beyond = 0};
    *seen = NONE;
    for (int side = 0; side < 2 * NX; side++) {
        seen->waived[side] = side_value(x, side) > SIDE[side][1] && toward(side) > 0;
        seen->starting_up |= seen->waived[side] && side_value(x, side) > SIDE[side][0];
    }
}

/* Whether the plant is where nobody asked for it to be held, or for its model to fit. */
static int leave_alone(const pg_load *seen, const double *x)
{
    int alone = seen->starting_up;
    for (int side = 0; ANY_OPEN && side < 2 * NX; side++) alone |= !PROTECTED[side] && side_value(x, side) > SIDE[side][2];
    return alone;
}

/* In a sample with no plan. */
static void review_waivers(pg_load *seen, const double *z)
{
    double point[2 * NX + NL + 1], truth[NX];
    int overpowered = 0;
    if (seen->starting_up) {
        seen->starting_up = 0;
        for (int side = 0; side < 2 * NX; side++)
            seen->starting_up |= seen->waived[side] &= side_value(z, side) > SIDE[side][1];
    }
    if (!seen->beyond) return;
    for (int i = 0; i < NX; i++) point[i] = clipped(z[i], -SIDE[NX + i][0], SIDE[i][0]);
    copy(point + NX, z + LOADS_AT, NL);
    point[NX + NL] = 1.0;
    copy(point + NX + NL + 1, seen->quick, NX);
    for (int k = 0; k < NU; k++) {
        const double u = dot(NEEDED[k], point, 2 * NX + NL + 1);
        overpowered |= u < SCALED_INPUT[k][0] || u > SCALED_INPUT[k][1];
    }
    for (int i = 0; i < NX; i++) truth[i] = z[i] - dot(FALSE_OFFSET[i], seen->quick, NX);
    for (int side = 0; side < 2 * NX; side++) {
        const int i = side % NX, far = (side + NX) % (2 * NX);
        const double past = side_value(z, side) - SIDE[side][0];
        const int unlikely = magnitude(seen->quick[i]) > UNLIKELY * LOAD_FACTS[i][1];
        const int suspect = unlikely && past > -NEAR_LIMIT && side_value(truth, far) > SIDE[far][0];
        if (((overpowered && past > 0.0) || suspect) && toward(side) >= 0) set_answer(seen, i, OVERPOWERED);
    }
}

static int is_kept(const pg_load *seen, int side)
{
    if (side >= 2 * NX) return 1;
    return PROTECTED[side] && !(seen->starting_up && seen->waived[side]) && !(seen->answer[side % NX] && toward(side) >= 0);
}

