/* ---- What regions.c asks of one region's kernel ---- */

static int try_region(pg_guard *guard, int exact, double *point)
{
    return attempt(guard, within_limits(guard->memory.z, NM), exact, point);
}

static void predict_again(pg_guard *guard)
{
    reach next;
    predict(guard->memory.z, &next);
    commit(guard, &next);
}

static const kernel_calls CALLS = {
    try_region, conclude, predict_again, foresee,
    pg_guard_reset, pg_guard_configure, pg_guard_skip, pg_guard_trip, pg_guard_past, pg_guard_resume,
    pg_guard_accepts, pg_guard_accepts_next, pg_guard_step, pg_guard_applied,
    pg_detector_reset, pg_detector_skip, pg_detector_check, pg_detector_expect, pg_detector_hear,
};

