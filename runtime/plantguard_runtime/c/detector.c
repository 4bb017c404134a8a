/* ---- The detector. core/detector.py is its twin. ---- */

static const pg_alarm NO_ALARM = {.standing = 0};

static void start_again(pg_detector *detector)
{
    detector->expecting = detector->has_input = detector->has_sent = detector->changing = detector->skipped = 0;
    forget(&detector->memory);
}

void pg_detector_reset(pg_detector *detector)
{
    start_again(detector);
    detector->alarm = NO_ALARM;
    detector->region = 0;
}

static void foresee(pg_detector *detector)
{
    reach next;
    detector->expecting = detector->has_input && detector->memory.complete;
    if (!detector->expecting) return;
    predict(detector->memory.z, &next);
    bound(&detector->memory, &next, detector->bounds);
}

static int is_same(const double *a, const double *b)
{
    int same = 1;
    for (int k = 0; k < NU; k++) same &= a[k] == b[k];
    return same;
}

static void take_input(pg_detector *detector, const double *u)
{
    detector->has_input = load(u, PLAUSIBLE_INPUT, NU, detector->memory.z + NM);
    if (u) copy(detector->input, u, NU);
    foresee(detector);
}

int pg_detector_hear(pg_detector *detector, const double *applied, const double *received)
{
    if (!detector->memory.started) return 0;
    if (applied) {
        const int as_assumed = detector->has_input && is_same(applied, detector->input);
        take_input(detector, applied);
        if (!detector->has_input) return 1;
        if (detector->skipped && !as_assumed) { /* so the inputs in the gap are not known */
            start_again(detector);
            return 0;
        }
        detector->changing = !(detector->has_sent && is_same(applied, detector->sent));
    }
    return received && !detector->skipped && !(detector->has_sent && is_same(received, detector->sent));
}

static int is_expected(const pg_detector *detector, const double *scaled)
{
    for (int r = 0; r < PG_NORMALS; r++)
        if (!(dot(NORMAL[r], scaled, NX) <= detector->bounds[r])) return 0;
    return 1;
}

int pg_detector_check(const pg_detector *detector, const double *x)
{
    double scaled[NX];
    if (detector->alarm.standing || detector->alarm.drifting) return 1;
    return detector->expecting && !(load(x, PLAUSIBLE_STATE, NX, scaled) && is_expected(detector, scaled));
}

void pg_detector_expect(pg_detector *detector, const double *x, const double *u)
{
    pg_memory *memory = &detector->memory;
    double scaled[NX], loads[NL + 1];
    const int unread = read_loads(memory, x);
    if (!load(x, PLAUSIBLE_STATE, NX, scaled)) {
        start_again(detector);
        return;
    }
    if (ERRORS_AT > INPUTS_AT && !detector->has_input) {
        copy(loads, memory->load, NL + 1);
        forget(memory);
        copy(memory->load, loads, NL + 1);
    }
    remember(memory, scaled);
    if (unread) doubt_loads(memory, unread);
#if FILTER
    if (detector->expecting)
        update_alarm(&detector->alarm, memory, !is_expected(detector, scaled));
    else
        bypass(&detector->alarm);
#endif
    take_input(detector, u);
    detector->has_sent = u != 0;
    detector->skipped = 0;
    if (u) copy(detector->sent, u, NU);
}

void pg_detector_skip(pg_detector *detector, int missed)
{
    if (missed > MOST_SKIPPED) {
        pg_detector_reset(detector);
    } else if (missed > 0 && (!detector->expecting || detector->changing)) {
        start_again(detector);
    } else if (missed > 0) {
        for (int k = 0; k < missed; k++) {
            guess(&detector->memory);
#if FILTER
            update_alarm(&detector->alarm, &detector->memory, 0);
#endif
        }
        detector->skipped = 1;
        foresee(detector);
    }
}

