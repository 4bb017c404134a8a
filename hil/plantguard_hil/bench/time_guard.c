/* Times each whole step of the generated kernel. */
#include "stopwatch.h"

#include "pg.c"

void time_guard(int count, const double *x, const double *commands, double *times, double *inputs)
{
    pg_guard guard;
    pg_decision decision;
    pg_guard_reset(&guard);
    pg_guard_configure(&guard, 0, 0); /* the samples jump, which would trip it */
    for (int i = 0; i < count; i++) {
        start_watch();
        pg_guard_step(&guard, x + i * (NX + NL), commands ? commands + i * NU : 0, 0, &decision);
        times[i] = microseconds();
        for (int k = 0; k < NU; k++) inputs[i * NU + k] = decision.u[k];
    }
}
