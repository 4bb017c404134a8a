/* ---- What the filter makes of each reading. core/filter/observing.py is its twin. ---- */

enum { ECHO = GRACE + LAGS + SETTLING }; /* samples for which one wrong reading is felt */

/* Whether the next reading is the first, or the first after a gap that left nothing of the past. */
static int starts(const pg_memory *memory) { return !memory->started || memory->guessed > LAGS; }

/* From a scaled input, and a saved past or none. */
static void take_up(pg_guard *guard, const double *u, const double *past)
{
    static const pg_actuators UNKNOWN = {.known = 0};
    pg_filter *filter = &guard->filter;
    pg_memory *memory = &guard->memory;
    copy(filter->held, u, NU);
    filter->resumed = 1;
    filter->restored = past != 0;
    filter->explained = ECHO; /* the detector may have an alarm from before */
    filter->actuators = UNKNOWN;
    for (int k = 0; LIMITED && past && k < NU; k++) { /* go on with the dwells that were under way */
        filter->actuators.last[k] = VALUE_COUNT[k] ? nearest_value(k, past[NM + k]) : past[NM + k];
        filter->actuators.wait[k] = (int)clipped(past[NZ + 2 * NX + k], 0.0, DWELL[k]);
        filter->actuators.known = 1;
    }
    take(&filter->actuators, filter->held, 0);
    guard->decided = guard->expecting = 0;
    forget(memory);
    memory->input_known = !past;
    if (past) {
        copy(memory->z, past, NZ);
        copy(memory->load, past + LOADS_AT, NL);
        copy(filter->load.quick, past + NZ, NX);
        copy(filter->load.slow, past + NZ + NX, NX);
        memory->started = memory->complete = 1;
        memory->untrue = 1 + SETTLING;
    }
    copy(memory->z + NM, filter->held, NU);
}

/* Whether a scaled reading is further from its prediction than noise or the load that is seen can explain. */
static int is_jump(const pg_guard *guard, const double *x)
{
    int jump = 0;
    for (int i = 0; i < NX; i++) {
        const double error = x[i] - dot(MODEL[i], guard->memory.z, NZ) - guard->filter.load.quick[i];
        jump |= magnitude(error) > JUMP * (LOAD_FACTS[i][0] + allowance(&guard->memory, i));
    }
    return jump;
}

/* Let the model stand in for the reading x, if it may. An absurd one comes scaled too. */
static int bridge(pg_guard *guard, const double *x, const double *absurd)
{
    if (guard->filter.bridged >= BRIDGE || !guard->expecting) return 0;
    if (absurd) {
        watch(guard, absurd, 0);
        guard->filter.explained = ECHO; /* the detector saw it too */
    } else {
        report_unread(guard, x);
    }
    guess(&guard->memory);
    guard->filter.bridged++;
    return 1;
}

/* At the first reading, or the first after a long gap. */
static void start(pg_guard *guard)
{
    pg_filter *filter = &guard->filter;
    const double *z = guard->memory.z;
    filter->alarm = NO_ALARM;
    start_load(&filter->load, z);
    for (int i = 0; filter->resumed && i < NX; i++) /* the input that the device holds may be meeting a load */
        filter->load.slow[i] = clipped(dot(AT_REST[i], z, NZ), -LIKELY * LOAD_FACTS[i][1], LIKELY * LOAD_FACTS[i][1]);
    assume(&filter->actuators, z + NM);
}

static void watch_loads(pg_guard *guard, const double *x, int unread)
{
    if (unread) doubt_loads(&guard->memory, unread);
    guard->filter.stray_load = 0;
    for (int j = 0; j < NL && !guard->filter.stray_load; j++) {
        const double value = x[NX + j], none = (value - value) / (value - value);
        const double excess = unread >> j & 1 ? none : value - clipped(value, LOAD_RANGE[j][0], LOAD_RANGE[j][1]);
        guard->filter.stray_load = excess != 0.0;
        if (guard->filter.stray_load && guard->health.ok) report(&guard->health, PG_LOAD, NX + j, excess, 0.0);
    }
}

static void watch_errors(pg_guard *guard, int misfit)
{
    pg_filter *filter = &guard->filter;
    copy(guard->error, guard->memory.error, NX);
    update_load(&filter->load, guard->error, guard->memory.z);
    update_alarm(&filter->alarm, &guard->memory, misfit);
    filter->explained -= filter->explained > 0;
    if ((filter->alarm.standing || filter->alarm.drifting || filter->alarm.drift > NEARLY) && filter->explained < GRACE)
        filter->explained = GRACE;
    if (filter->alarm.drifting && guard->health.ok) report(&guard->health, PG_DRIFT, -1, 0.0, 0.0);
}

/* Take in the reading. Returns 0 if there is nothing to decide from. */
static int observe(pg_guard *guard, const double *x)
{
    pg_filter *filter = &guard->filter;
    pg_memory *memory = &guard->memory;
    double scaled[NX];
    int first, misfit, unread = read_loads(memory, x);
    if (LIMITED && guard->decided) take(&filter->actuators, memory->z + NM, 1);
    guard->has_error = 0;
    if (!load(x, STATE, NX, scaled)) return bridge(guard, x, 0) || go_without(guard, x);
    if ((BRIDGE && guard->expecting) || filter->restored) {
        const int jumped = filter->jumped;
        filter->jumped = is_jump(guard, scaled);
        if (filter->jumped && filter->restored) {
            take_up(guard, memory->z + NM, 0);
            read_loads(memory, x);
        } else if (filter->jumped && !jumped && bridge(guard, x, scaled)) {
            return 1;
        }
    }
    first = starts(memory);
    guard->has_error = guard->expecting;
    filter->bridged = filter->restored = 0;
    misfit = watch(guard, scaled, !leave_alone(&filter->load, memory->z));
    remember(memory, scaled);
    if (first) start(guard);
    watch_loads(guard, x, unread);
    if (guard->has_error)
        watch_errors(guard, misfit);
    else
        bypass(&filter->alarm);
    return 1;
}

/* The filter's own reason for promising nothing, if it has one. */
static pg_standing doubt(const pg_filter *filter)
{
    if (filter->bridged) return PG_IS_BRIDGED;
    if (filter->load.starting_up) return PG_IS_STARTING_UP;
    if (filter->stray_load) return PG_IS_LOAD;
    if (filter->load.unanswered) return PG_IS_NO_EFFECT;
    return filter->load.beyond ? PG_IS_PAST_MODEL : PG_IS_PROMISED;
}

