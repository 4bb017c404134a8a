/* ---- The memory, and how far it can be trusted. core/memory.py is its twin. ---- */

static void forget(pg_memory *memory)
{
    static const pg_memory EMPTY = {.started = 0};
    *memory = EMPTY;
}

static void shift_memory(double *z)
{
    for (int i = NM - 1; i >= NX; i--) z[i] = z[SOURCE[i]];
}

/* Take the loads of a reading x. One that was not read keeps its value. Returns a bit for each of those. */
static int read_loads(pg_memory *memory, const double *x)
{
    int unread = 0;
    for (int j = 0; j < NL; j++) unread |= !load(x ? x + NX + j : 0, LOAD + j, 1, memory->load + j) << j;
    return unread;
}

static double resting_input(const double *x, const double *loads, int k)
{
    return dot(BALANCE[k], x, NX) + dot(BALANCE[k] + NX, loads, NL) + BALANCE[k][NX + NL];
}

/* As if the plant had been moving steadily under the input `to`, and not under `from`. */
static void add_momentum(double *z, const double *from, const double *to)
{
    for (int i = 0; i < NM; i++)
        for (int k = 0; k < NU; k++) z[i] += MOMENTUM[i][k] * (to[k] - from[k]);
}

static void first_point(pg_memory *memory, const double *x)
{
    double *z = memory->z, rest[NU];
    for (int k = 0; k < NU; k++) rest[k] = clipped(resting_input(x, memory->load, k), SCALED_INPUT[k][0], SCALED_INPUT[k][1]);
    for (int i = 0; i < INPUTS_AT; i++) z[i] = x[i % NX];
    for (int i = INPUTS_AT; i < ERRORS_AT; i++) z[i] = rest[(i - INPUTS_AT) % NU];
    for (int i = ERRORS_AT; i < LOADS_AT; i++) z[i] = 0.0;
    for (int lag = 0; lag < LOAD_LAGS; lag++) copy(z + LOADS_AT + lag * NL, memory->load, NL);
    if (memory->input_known)
        add_momentum(z, rest, z + NM);
    else
        copy(z + NM, rest, NU);
    copy(memory->assumed, z + NM, NU);
    z[NZ - 1] = 1.0;
    memory->waiting = LAGS - 1;
    memory->warming = WARM_UP;
}

/* The second reading shows how the plant was moving, if it contradicts what was assumed. */
static void correct_start(pg_memory *memory)
{
    double u[NU];
    int fits = 1;
    reach next;
    predict(memory->z, &next);
    for (int i = 0; i < NX; i++) fits &= magnitude(memory->error[i]) <= BOUND[i][1] + next.spread[i] + MARGIN;
    for (int k = 0; k < NU; k++)
        u[k] = clipped(memory->assumed[k] + dot(FROM_ERROR[k], memory->error, NX), SCALED_INPUT[k][0], SCALED_INPUT[k][1]);
    if (!fits) add_momentum(memory->z, memory->assumed, u);
}

static void age_doubt(pg_memory *memory, const double *newest)
{
    shift_memory(memory->doubt);
    for (int i = 0; i < NX; i++) memory->doubt[i] = newest ? newest[i] : 0.0;
    for (int i = ERRORS_AT; i < LOADS_AT + NL; i++) memory->doubt[i] = 0.0;
}

static void distrust(pg_memory *memory)
{
    memory->doubtful = LAGS;
    if (memory->untrue < LAGS + SETTLING) memory->untrue = LAGS + SETTLING;
}

static void count_down(pg_memory *memory)
{
    if (memory->complete) {
        memory->starting -= memory->starting > 0;
        memory->untrue--;
    } else {
        memory->starting = memory->untrue = SETTLING;
        for (int i = 0; i < NZ; i++) memory->doubt[i] = 0.0;
        memory->doubtful = 0;
        memory->complete = memory->waiting == 0;
        memory->waiting -= memory->waiting > 0;
    }
    memory->started = 1;
    memory->guessed = 0;
    memory->warming -= memory->warming > 0;
    if (memory->doubtful) {
        memory->doubtful--;
        age_doubt(memory, 0);
    }
}

/* Take in a scaled reading, after its loads. */
static void remember(pg_memory *memory, const double *x)
{
    double *z = memory->z, error[NX];
    if (!memory->started) {
        first_point(memory, x);
    } else {
        for (int i = 0; FILTER && i < NX; i++) memory->error[i] = x[i] - dot(MODEL[i], z, NZ);
        if (LAGS > 1 && memory->second) correct_start(memory);
#if PG_REGIONS > 1
        if (!memory->second && !memory->guessed && !memory->warming) run_observers(memory, x);
#endif
        for (int i = 0; ERRORS && i < NX; i++) error[i] = memory->second ? x[i] - dot(MODEL[i], z, NZ) : memory->error[i];
        shift_memory(z);
        copy(z, x, NX);
        if (ERRORS) copy(z + ERRORS_AT, error, NX);
        for (int i = 0; memory->warming && i < ERRORS * NX; i++)
            z[ERRORS_AT + i] += START_GAIN[WARM_UP - memory->warming][i / NX] * error[i % NX];
        for (int i = NX; memory->guessed > LAGS && i < INPUTS_AT; i++) z[i] = x[i % NX];
        for (int i = ERRORS_AT; memory->guessed > LAGS && i < LOADS_AT; i++) z[i] = 0.0;
        copy(z + LOADS_AT, memory->load, NL);
    }
    memory->second = LAGS > 1 && !memory->started;
    if (memory->untrue || !memory->complete) count_down(memory);
}

/* The loads that were not read may be anywhere in their ranges. */
static void doubt_loads(pg_memory *memory, int unread)
{
    for (int j = 0; j < NL; j++) memory->doubt[LOADS_AT + j] = 2.0 * (unread >> j & 1);
    distrust(memory);
}

/* No reading came. The model's prediction stands in, but over a long gap it would only drift. */
static void guess(pg_memory *memory)
{
    double *z = memory->z, doubt[NX];
    reach next;
    predict(z, &next);
    for (int i = 0; i < NX; i++) {
        memory->error[i] = 0.0;
        for (int j = ERRORS_AT + i; j < LOADS_AT; j += NX) memory->error[i] += z[j] / (ERRORS ? ERRORS : 1);
        next.centre[i] = memory->guessed < LAGS ? next.centre[i] + memory->error[i] : z[i];
        doubt[i] = clipped(BOUND[i][0] + next.spread[i] + dot(SENSITIVITY[i], memory->doubt, NZ), 0.0, ABSURD);
    }
    age_doubt(memory, doubt);
    shift_memory(z);
    copy(z, next.centre, NX);
    if (ERRORS) copy(z + ERRORS_AT, memory->error, NX);
    copy(z + LOADS_AT, memory->load, NL);
    memory->second = memory->observing = 0;
    distrust(memory);
}

/* A gap after which `unknown` samples of the history have to fill again. Park has no use for a guess. */
static void miss(pg_memory *memory, int samples, int unknown)
{
    for (int k = 0; FILTER && memory->started && k < samples && k <= LAGS; k++) {
        guess(memory);
        memory->guessed += memory->guessed <= LAGS;
    }
    if (memory->waiting < unknown - 1) memory->waiting = unknown - 1;
    memory->complete = memory->observing = 0;
    memory->warming = WARM_UP;
}

/* What guesses, or an observer that is starting, may add to one state's prediction error. */
static double allowance(const pg_memory *memory, int i)
{
    return dot(SENSITIVITY[i], memory->doubt, NZ) + (memory->starting ? (1.0 + PAST_ERRORS) * BOUND[i][0] : 0.0);
}

/* The most that an honest next reading can be, along each of the detector's directions. */
static void bound(const pg_memory *memory, reach *next, double *bounds)
{
    if (memory->doubtful || memory->starting)
        for (int i = 0; i < NX; i++) next->spread[i] += allowance(memory, i);
    for (int r = 0; r < PG_NORMALS; r++) bounds[r] = support(next, NORMAL[r]) + NORMAL_PUSH[r];
}

