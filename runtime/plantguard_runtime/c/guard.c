/* ---- The guard, under either policy ---- */

void pg_guard_reset(pg_guard *guard)
{
    static const pg_guard FRESH = {.health = {.ok = 1, .state = -1}};
    *guard = FRESH;
}

void pg_guard_configure(pg_guard *guard, int failsafe_on_fault, int missing_commands)
{
    guard->other_on_fault = (failsafe_on_fault != 0) != TRIPS;
    guard->extra_coast = (missing_commands > 0 ? missing_commands : 0) - COAST;
}

void pg_guard_skip(pg_guard *guard, int missed)
{
    guard->expecting = 0;
    miss(&guard->memory, missed, LAGS);
    interrupt(guard);
}

void pg_guard_trip(pg_guard *guard)
{
    if (guard->health.fault == PG_HEALTHY) report(&guard->health, PG_LATCHED, -1, 0.0, 0.0);
    guard->health.tripped = 1;
}

static int would_accept(const pg_guard *guard, const double *x, const double *u)
{
    pg_memory memory = {.started = 0};
    double scaled[NX], allowed[NU];
    if (!u || !load(x, STATE, NX, scaled)) return 0;
    if (guard) memory = guard->memory;
    remember(&memory, scaled);
    return vet(u, allowed, memory.z + NM) && is_safe(guard, memory.z);
}

int pg_guard_accepts(const double *x, const double *u) { return would_accept(0, x, u); }

int pg_guard_accepts_next(const pg_guard *guard, const double *x, const double *u) { return would_accept(guard, x, u); }

static void fall_back(pg_guard *guard, pg_decision *decision, pg_reason reason)
{
    interrupt(guard);
    guard->expecting = 0;
    load(FAILSAFE, INPUT, NU, guard->memory.z + NM);
    copy(decision->u, FAILSAFE, NU);
    decision->emergency = 1;
    decision->reason = reason;
    decision->level = PG_NO_LEVEL;
}

/* A number that the sensor cannot truly read is reported. It does not trip: it gets the fail-safe anyway. */
static void report_unread(pg_health *health, const double *x)
{
    report(health, PG_HEALTHY, -1, 0.0, 0.0);
    for (int i = NX - 1; x && i >= 0; i--)
        if (x[i] < STATE[i][0] || x[i] > STATE[i][1])
            report(health, PG_INVALID, i, x[i] - clipped(x[i], STATE[i][0], STATE[i][1]), 0.0);
}

void pg_guard_step(pg_guard *guard, const double *x, const double *u, int flag, pg_decision *decision)
{
    double scaled[NX], command[NU];
    reach next;
    if (!guard->health.tripped) {
        if (!load(x, STATE, NX, scaled)) {
            report_unread(&guard->health, x);
            miss(&guard->memory, 1, READINGS);
            fall_back(guard, decision, PG_BAD_READING);
            return;
        }
        watch(guard, scaled);
        remember(&guard->memory, scaled);
        if (u) copy(command, u, NU); /* u may be the last decision's own input */
        decide(guard, u ? command : 0, flag, decision, &next);
    }
    if (guard->health.tripped) {
        fall_back(guard, decision, PG_TRIPPED);
        return;
    }
    decision->emergency = decision->reason != PG_ACCEPTED;
    guard->expecting = guard->memory.complete;
    bound(&next, guard->bounds);
}
