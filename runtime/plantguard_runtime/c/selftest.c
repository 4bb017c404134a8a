/* Run this on the target, built with the target's compiler and flags:
 *     cc -std=c99 pg.c pg_selftest.c && ./a.out
 * The vectors were recorded from plantguard's Python engine. With -DPG_QUIET it needs no stdio. */
#include <math.h>
#include <stddef.h>
#ifndef PG_QUIET
#include <stdio.h>
#endif

#include "pg.h"

typedef struct {
    double x[PG_STATES + PG_LOADS], command[PG_INPUTS], u[PG_INPUTS];
    int fresh, has_command, flag, alarm, emergency, reason, level, fault;
} vector;

/* The two engines solve each QP differently, so their inputs agree only this closely. */
static const double TOLERANCE[PG_INPUTS] = @TOLERANCE@;

static const vector VECTORS[] = {
@VECTORS@
};

int main(void)
{
    const int count = (int)(sizeof VECTORS / sizeof VECTORS[0]);
    int failures = 0;
    pg_guard guard;
    pg_detector detector;

    pg_guard_reset(&guard);
    pg_detector_reset(&detector);
    for (int i = 0; i < count; i++) {
        const vector *v = &VECTORS[i];
        const double *command = v->has_command ? v->command : NULL;
        pg_decision decision;
        int agrees = pg_detector_check(&detector, v->x) == v->alarm;
        if (v->fresh) pg_detector_reset(&detector);
        pg_detector_expect(&detector, v->x, command);
        if (v->fresh) pg_guard_reset(&guard);
        pg_guard_configure(&guard, 0, @COAST@); /* the vectors jump, which would trip it */
        pg_guard_step(&guard, v->x, command, v->flag, &decision);
        agrees &= (int)decision.reason == v->reason && decision.level == v->level && (int)guard.health.fault == v->fault;
        agrees &= decision.emergency == v->emergency;
        for (int k = 0; k < PG_INPUTS; k++) {
            const double allowed = decision.emergency ? TOLERANCE[k] : 0.0;
            agrees &= decision.u[k] - v->u[k] <= allowed && v->u[k] - decision.u[k] <= allowed;
        }
        /* A past input that differed a little would be felt in later samples. */
        if (@REMEMBERS@ && v->reason != PG_BAD_READING) pg_guard_applied(&guard, v->u);
        failures += !agrees;
#ifndef PG_QUIET
        if (!agrees) printf("vector %d differs: reason %d, level %d\n", i, (int)decision.reason, decision.level);
#endif
    }
#ifndef PG_QUIET
    printf("%d of %d vectors agree\n", count - failures, count);
#endif
    return failures != 0;
}
