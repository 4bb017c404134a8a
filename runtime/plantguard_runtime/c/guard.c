/* ---- The guard, under either policy. A step is observe, decide, commit. core/engine.py is its twin. ---- */

static pg_standing standing_of(const pg_guard *guard)
{
    if (guard->health.tripped) return PG_IS_TRIPPED;
    if (!guard->decided) return PG_IS_STARTING;
    if (guard->reason == PG_BAD_READING) return PG_IS_NO_READING;
#if FILTER
    if (doubt(&guard->filter) != PG_IS_PROMISED) return doubt(&guard->filter);
#endif
    if (guard->health.fault == PG_MISFIT || guard->health.fault == PG_OVERDUE) return PG_IS_MISFIT;
    if (guard->level == PG_NO_LEVEL || guard->reason == PG_BAD_DESIGN) return PG_IS_OUTSIDE;
    if (!guard->memory.complete || guard->memory.untrue) return PG_IS_STARTING;
    return guard->overridden ? PG_IS_OVERRIDDEN : PG_IS_PROMISED;
}

static void update_standing(pg_guard *guard)
{
    guard->standing = standing_of(guard);
    guard->promised = guard->standing == PG_IS_PROMISED;
}

void pg_guard_reset(pg_guard *guard)
{
    unsigned char *byte = (unsigned char *)guard;
    for (unsigned i = 0; i < sizeof *guard; i++) byte[i] = 0;
    report(&guard->health, PG_HEALTHY, -1, 0.0, 0.0);
    update_standing(guard);
}

void pg_guard_configure(pg_guard *guard, int failsafe_on_fault, int missing_commands)
{
    guard->other_on_fault = (failsafe_on_fault != 0) != TRIPS;
    guard->extra_coast = (missing_commands > 0 ? missing_commands : 0) - COAST;
}

void pg_guard_skip(pg_guard *guard, int missed)
{
#if FILTER
    if (missed > 0 && guard->decided) take(&guard->filter.actuators, guard->memory.z + NM, missed);
#endif
    guard->expecting = 0;
    guard->overridden = 1;
    miss(&guard->memory, missed, LAGS);
    interrupt(guard);
    update_standing(guard);
}

void pg_guard_trip(pg_guard *guard)
{
    if (guard->health.fault == PG_HEALTHY) report(&guard->health, PG_LATCHED, -1, 0.0, 0.0);
    guard->health.tripped = 1;
    update_standing(guard);
}

int pg_guard_past(const pg_guard *guard, double *past)
{
    pg_actuators now = guard->filter.actuators;
#if FILTER
    if (guard->decided) take(&now, guard->memory.z + NM, 1);
#endif
    for (int k = 0; k < NU; k++) past[NZ + 2 * NX + k] = now.wait[k];
    copy(past, guard->memory.z, NZ);
    copy(past + NZ, guard->filter.load.quick, NX);
    copy(past + NZ + NX, guard->filter.load.slow, NX);
    return FILTER && guard->memory.complete && !guard->health.tripped;
}

int pg_guard_resume(pg_guard *guard, const double *u, const double *past)
{
    double scaled[NU];
    int sound = load(u, PLAUSIBLE_INPUT, NU, scaled) && (!past || past[NZ - 1] == 1.0);
    for (int i = 0; past && i < PG_PAST; i++) sound &= magnitude(past[i]) <= ABSURD;
#if FILTER
    if (sound) take_up(guard, scaled, past);
#endif
    update_standing(guard);
    return sound;
}

static int would_accept(const pg_guard *guard, const double *x, const double *u)
{
    pg_memory memory;
    double scaled[NX];
    if (!u || !is_finite(u) || !load(x, STATE, NX, scaled)) return 0;
    forget(&memory);
    if (guard) memory = guard->memory;
    read_loads(&memory, x);
    remember(&memory, scaled);
    return is_safe(guard, memory.z, u);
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

/* The input in z, from which `next` was predicted, is the one that the plant gets. */
static void commit(pg_guard *guard, reach *next)
{
    guard->expecting = guard->memory.complete;
    bound(&guard->memory, next, guard->bounds);
}

void pg_guard_step(pg_guard *guard, const double *x, const double *u, int flag, pg_decision *decision)
{
    double command[NU];
    reach next;
    if (u) copy(command, u, NU); /* u may be the last decision's own input */
    if (!guard->health.tripped) {
        if (observe(guard, x)) {
            decide(guard, u ? command : 0, flag, decision, &next);
            commit(guard, &next);
        } else {
            fall_back(guard, decision, PG_BAD_READING);
        }
    }
    if (guard->health.tripped) fall_back(guard, decision, PG_TRIPPED);
    guard->decided = 1, guard->overridden = 0;
    guard->reason = decision->reason, guard->level = decision->level;
    update_standing(guard);
}

void pg_guard_applied(pg_guard *guard, const double *u)
{
    double scaled[NU], *decided = guard->memory.z + NM, gap = 0.0;
    reach next;
    if (!load(u, PLAUSIBLE_INPUT, NU, scaled)) {
        pg_guard_skip(guard, 0);
    } else if (!guard->memory.started) {
        pg_guard_resume(guard, u, 0);
    } else {
        for (int k = 0; k < NU; k++) gap = clipped(magnitude(scaled[k] - decided[k]), gap, DBL_MAX);
        guard->overridden |= gap > SLACK;
#if !FILTER
        override(guard, gap);
#endif
        copy(decided, scaled, NU);
        predict(guard->memory.z, &next);
        commit(guard, &next);
        update_standing(guard);
    }
}
