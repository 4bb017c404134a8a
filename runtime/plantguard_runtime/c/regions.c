/* ---- The union of the regions. core/shape/regions.py and core/filter/crossing.py are its twins. ---- */

static const kernel_calls *const KERNEL[PG_REGIONS] = {@KERNELS@};
static const double (*const MODELS[PG_REGIONS])[NZ] = {@MODELS@};

enum { OWN = NX * ERRORS }; /* the entries of z that differ from one region to the next */

/* Before z is shifted. Each observer always runs, so none has to start when it takes over. */
static void run_observers(pg_memory *memory, const double *x)
{
    for (int r = 0; ERRORS && r < PG_REGIONS; r++) {
        double z[NZ], *errors = memory->observers + r * OWN;
        copy(z, memory->z, NZ);
        if (memory->observing) copy(z + ERRORS_AT, errors, OWN);
        copy(errors + NX, z + ERRORS_AT, OWN - NX);
        for (int i = 0; i < NX; i++) errors[i] = x[i] - dot(MODELS[r][i], z, NZ);
    }
    memory->observing = 1;
}

static void swap_errors(pg_memory *memory, int from, int to)
{
    if (!memory->observing) return;
    copy(memory->observers + from * OWN, memory->z + ERRORS_AT, OWN);
    copy(memory->z + ERRORS_AT, memory->observers + to * OWN, OWN);
}

static double share_of_bound(const pg_memory *memory, int region)
{
    double share = 0.0;
    for (int i = 0; i < OWN; i++) share = clipped(magnitude(memory->observers[region * OWN + i]) / LOCAL_BOUND[region][i % NX], share, DBL_MAX);
    return share;
}

/* Whether a region's observer has forgotten enough of what lay outside its band to take over. */
static int settled(const pg_memory *memory, int region, int active)
{
    return region == active || !memory->observing || share_of_bound(memory, region) <= SETTLED + (1.0 - SETTLED) * share_of_bound(memory, active);
}

/* Another region's sums start from nothing. A drift stands until they can speak. */
static void change_sums(pg_alarm *alarm)
{
    const pg_alarm before = *alarm;
    restart_sums(alarm);
    alarm->drift = before.drift, alarm->drifting = before.drifting;
}

/* For a plant that was in `region`, and is now `at` this scaled value. HANDOVER is {down, up} for each overlap. */
static int home_of(double at, int region)
{
    while (region < PG_REGIONS - 1 && at > HANDOVER[region][1]) region++;
    while (region > 0 && at < HANDOVER[region - 1][0]) region--;
    return region;
}

static int holds_plant(int region, double at) { return BAND[region][0] <= at && at <= BAND[region][1]; }

/* With no recent past, the reading alone says where the plant is. */
static int first_home(const pg_memory *memory, const double *x, const double (*states)[6], int region)
{
    double scaled[NX + NL];
    pg_memory trial = *memory;
    if (!load(x, states, NX, scaled)) return region;
    read_loads(&trial, x);
    copy(scaled + NX, trial.load, NL);
    return home_of(scaled[ALONG], region);
}

/* ---- The guard ---- */

/* Reason by this region's model. Tuning back undoes it. */
static void tune(pg_guard *guard, int region)
{
    swap_errors(&guard->memory, guard->region, region);
    guard->plans[guard->region] = guard->plan;
    guard->plan = guard->plans[region];
    guard->region = region;
}

static void cross(pg_guard *guard, int region)
{
    tune(guard, region);
    guard->filter.holding = 0;
    change_sums(&guard->filter.alarm);
}

static double change_of(int found, const double *point, const double *wish, int at_home)
{
    double cost = found == NO_PLAN ? NO_ANSWER : found == ANOTHER_INPUT;
    for (int k = 0; found == ANOTHER_INPUT && k < NU; k++) cost += magnitude(point[NM + k] - wish[k]);
    return at_home ? cost : cost + CHANGED;
}

/* Of the regions that hold the plant, take the one that changes the wish least, and of equals its home. */
static void conclude_in_best_region(pg_guard *guard, pg_reason reason, int exact, int found, double *point, pg_decision *decision)
{
    const double at = guard->memory.z[ALONG_IN_Z], *wish = guard->memory.z + NM;
    const int active = guard->region, home = home_of(at, active), stuck = found == NO_PLAN;
    double least = change_of(found, point, wish, active == home);
    int best = active;
    for (int next = -1; next < PG_REGIONS && least > (next < 0 ? 0.0 : CHANGED); next++) {
        const int region = next < 0 ? home : next;
        double other[WIDTH], cost;
        int answer;
        if (region == active || next == home || (next >= 0 && !holds_plant(region, at))) continue;
        if (!stuck && !settled(&guard->memory, region, active)) continue;
        tune(guard, region);
        answer = KERNEL[region]->try_region(guard, exact, other);
        cost = change_of(answer, other, wish, region == home);
        if (cost < least && answer != NO_PLAN) copy(point, other, WIDTH);
        if (cost < least) best = region, least = cost, found = answer;
    }
    if (best != active)
        cross(guard, best);
    else if (guard->region != active)
        tune(guard, active);
    KERNEL[best]->conclude(guard, reason, exact, found, point, decision);
}

void pg_guard_step(pg_guard *guard, const double *x, const double *u, int flag, pg_decision *decision)
{
    int region = guard->region;
    if (!guard->health.tripped && (starts(&guard->memory) || guard->filter.restored))
        region = first_home(&guard->memory, x, STATE, region);
    if (region != guard->region) cross(guard, region);
    KERNEL[region]->step(guard, x, u, flag, decision);
    if (region != guard->region && guard->expecting) KERNEL[guard->region]->predict_again(guard);
}

int pg_guard_accepts_next(const pg_guard *guard, const double *x, const double *u)
{
    pg_guard trial;
    pg_memory next = guard->memory;
    double scaled[NX];
    if (starts(&guard->memory)) return KERNEL[first_home(&guard->memory, x, STATE, guard->region)]->accepts_next(guard, x, u);
    if (next.observing && load(x, STATE, NX, scaled)) run_observers(&next, scaled);
    trial = *guard;
    for (int region = 0; region < PG_REGIONS; region++) {
        tune(&trial, region);
        if (settled(&next, region, guard->region) && KERNEL[region]->accepts_next(&trial, x, u)) return 1;
    }
    return 0;
}

int pg_guard_accepts(const double *x, const double *u)
{
    pg_memory memory;
    forget(&memory);
    return KERNEL[first_home(&memory, x, STATE, 0)]->accepts(x, u);
}

void pg_guard_reset(pg_guard *guard) { KERNEL[0]->reset(guard); }

void pg_guard_configure(pg_guard *guard, int failsafe_on_fault, int missing_commands)
{
    KERNEL[0]->configure(guard, failsafe_on_fault, missing_commands);
}

void pg_guard_trip(pg_guard *guard) { KERNEL[0]->trip(guard); }

int pg_guard_past(const pg_guard *guard, double *past) { return KERNEL[0]->past(guard, past); }

int pg_guard_resume(pg_guard *guard, const double *u, const double *past) { return KERNEL[guard->region]->resume(guard, u, past); }

void pg_guard_skip(pg_guard *guard, int missed) { KERNEL[guard->region]->skip(guard, missed); }

void pg_guard_applied(pg_guard *guard, const double *u) { KERNEL[guard->region]->applied(guard, u); }

/* ---- The detector ---- */

static void cross_detector(pg_detector *detector, int region)
{
    swap_errors(&detector->memory, detector->region, region);
    change_sums(&detector->alarm);
    detector->region = region;
}

static int holds_input(int region, const double *u)
{
    int holds = 1;
    for (int k = 0; k < NU; k++) holds &= INPUT_BAND[region][0][k] <= u[k] && u[k] <= INPUT_BAND[region][1][k];
    return holds;
}

/* Predict by the home of z, unless only another region is trusted with its input. */
static void follow(pg_detector *detector)
{
    const double *z = detector->memory.z;
    int region = home_of(z[ALONG_IN_Z], detector->region);
    if (!detector->has_input) return;
    for (int other = 0; other < PG_REGIONS && !holds_input(region, z + NM); other++)
        if (holds_plant(other, z[ALONG_IN_Z]) && holds_input(other, z + NM)) region = other;
    if (region == detector->region) return;
    cross_detector(detector, region);
    KERNEL[region]->foresee(detector);
}

void pg_detector_reset(pg_detector *detector) { KERNEL[0]->reset_detector(detector); }

int pg_detector_check(const pg_detector *detector, const double *x) { return KERNEL[detector->region]->check(detector, x); }

void pg_detector_expect(pg_detector *detector, const double *x, const double *u)
{
    if (starts(&detector->memory) || (ERRORS_AT > INPUTS_AT && !detector->has_input)) {
        const int region = first_home(&detector->memory, x, PLAUSIBLE_STATE, detector->region);
        if (region != detector->region) cross_detector(detector, region);
    }
    KERNEL[detector->region]->expect(detector, x, u);
    follow(detector);
}

void pg_detector_skip(pg_detector *detector, int missed)
{
    KERNEL[detector->region]->skip_detector(detector, missed);
    follow(detector);
}

int pg_detector_hear(pg_detector *detector, const double *applied, const double *received)
{
    const int forged = KERNEL[detector->region]->hear(detector, applied, received);
    follow(detector);
    return forged;
}
