/* ---- The plant's health. core/health.py is its twin. ---- */

static void report(pg_health *health, pg_fault fault, int state, double excess, double ratio)
{
    health->ok = fault == PG_HEALTHY;
    health->fault = fault;
    health->state = state;
    health->excess = excess;
    health->ratio = ratio;
}

static int trips(const pg_guard *guard) { return guard->other_on_fault != TRIPS; }

static int coast(const pg_guard *guard) { return COAST + guard->extra_coast; }

/* Whether a scaled reading is a misfit. With no `strikes` it is only reported. NORMAL_FACTS is {state, unit, W's radius}. */
static int watch(pg_guard *guard, const double *x, int strikes)
{
    const int most = STRIKE * (READINGS + 1);
    int worst = -1, state;
    double over = 0.0, ratio = 0.0;
    report(&guard->health, PG_HEALTHY, -1, 0.0, 0.0);
    if (!guard->expecting) return 0;
    guard->expecting = 0;
    for (int r = 0; r < PG_NORMALS; r++) {
        const double excess = dot(NORMAL[r], x, NX) - guard->bounds[r];
        if (excess > ratio * NORMAL_FACTS[r][2]) worst = r, over = excess, ratio = excess / NORMAL_FACTS[r][2];
    }
    if (worst < 0) {
        guard->strikes -= guard->strikes > 0;
        return 0;
    }
    state = (int)NORMAL_FACTS[worst][0], over *= NORMAL_FACTS[worst][1];
    if (CURVED) over = to_value(STATE[state], x[state]) - to_value(STATE[state], x[state] - over / STATE[state][3]);
    report(&guard->health, PG_MISFIT, state, over, 1.0 + ratio);
    if (strikes) {
        guard->strikes = (guard->strikes < most ? guard->strikes : most) + STRIKE;
        guard->health.tripped = trips(guard) && (guard->strikes > most || guard->health.ratio > GROSS);
    }
    return 1;
}

/* A number that the sensor cannot truly read is reported. It does not trip: it is no reading. */
static void report_unread(pg_guard *guard, const double *x)
{
    guard->expecting = 0;
    report(&guard->health, PG_HEALTHY, -1, 0.0, 0.0);
    for (int i = NX - 1; x && i >= 0; i--)
        if (x[i] < STATE[i][0] || x[i] > STATE[i][1])
            report(&guard->health, PG_INVALID, i, x[i] - clipped(x[i], STATE[i][0], STATE[i][1]), 0.0);
}

static int go_without(pg_guard *guard, const double *x)
{
    report_unread(guard, x);
    miss(&guard->memory, 1, READINGS > LOAD_LAGS ? READINGS : LOAD_LAGS);
    return 0;
}

