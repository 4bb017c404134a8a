/* ---- An alarm that stands until there is evidence that it is over. core/filter/alarm.py is its twin. ---- */

static void restart_sums(pg_alarm *alarm)
{
    for (int i = 0; i < PG_SUMS; i++) alarm->sums[i] = 0.0;
    alarm->drift = 0.0;
    alarm->drifting = alarm->warmed = 0;
}

/* A sample was not judged. The offset may have gone in it, and the sums have lost their thread. */
static void bypass(pg_alarm *alarm)
{
    if (alarm->patience > SHORT_PATIENCE) alarm->patience = SHORT_PATIENCE;
    restart_sums(alarm);
}

static void sum_errors(pg_alarm *alarm, const double *error)
{
    double sums[PG_SUMS];
    for (int i = 0; i < PG_SUMS; i++) {
        sums[i] = dot(SUM_GAIN[i], error, NX);
        for (int j = 0; j < PG_SUMS; j++)
            if (SUM_STEP[i][j] != 0.0) sums[i] += SUM_STEP[i][j] * alarm->sums[j];
    }
    copy(alarm->sums, sums, PG_SUMS);
    if (alarm->warmed < WARMUP) {
        alarm->warmed++;
        return;
    }
    alarm->drift = 0.0;
    for (int r = 0; r < SUM_TESTS; r++) alarm->drift = clipped(magnitude(dot(SUM_READ[r], sums, PG_SUMS)), alarm->drift, DBL_MAX);
    alarm->drifting = alarm->drift > (alarm->drifting ? 1.0 - OVER : 1.0);
}

/* The offset of the readings from where the model alone would have gone, since the first misfit. */
static void follow_offset(pg_alarm *alarm, const double *error, int misfit)
{
    double *offset = alarm->offset, next[NX], size = 0.0, share;
    for (int i = 0; i < NX; i++) next[i] = dot(MODEL[i], offset, NM) + error[i];
    shift_memory(offset);
    copy(offset, next, NX);
    for (int j = 0; j < NL; j++) offset[LOADS_AT + j] = 0.0;
    if (ERRORS) copy(offset + ERRORS_AT, error, NX);
    for (int i = 0; i < NX; i++) size = clipped(magnitude(next[i]) / (BOUND[i][0] + MARGIN), size, DBL_MAX);
    if (misfit) alarm->peak = clipped(size, alarm->peak, ABSURD);
    for (int i = 0; size > alarm->peak && i < NM; i++) offset[i] *= alarm->peak / size;
    share = clipped(alarm->peak / CONVINCING, 0.0, 1.0);
    alarm->patience = misfit ? (int)clipped(LONG_PATIENCE * (share * share), LEAST_PATIENCE, LONG_PATIENCE) : alarm->patience - 1;
    alarm->standing = misfit || (size > 1.0 && size > OVER * alarm->peak && alarm->patience > 0);
    if (alarm->standing) return;
    if (alarm->peak > SWAMPED) restart_sums(alarm);
    for (int i = 0; i < NM; i++) offset[i] = 0.0;
    alarm->peak = 0.0;
}

static void update_alarm(pg_alarm *alarm, const pg_memory *memory, int misfit)
{
    if (memory->starting)
        restart_sums(alarm);
    else if (SUM_TESTS)
        sum_errors(alarm, memory->error);
    if (misfit || alarm->standing) follow_offset(alarm, memory->error, misfit);
}

