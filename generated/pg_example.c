/* A few samples of the loop: cc -std=c99 pg.c pg_example.c && ./a.out
 * In a real system the detector runs beside the controller, and x comes from the sensors. */
#include <stdio.h>

#include "pg.h"

int main(void)
{
    const double x[PG_STATES + PG_LOADS] = {0.0, 0.0};
    const double command[PG_INPUTS] = {0.0, 0.0, 0.0};
    pg_guard guard;
    pg_detector detector;
    pg_decision decision;

    pg_guard_reset(&guard);
    pg_detector_reset(&detector);
    for (int k = 0; k < 4; k++) {
        const int flag = pg_detector_check(&detector, x);
        const int lost = k == 2; /* the network drops one command */
        pg_detector_expect(&detector, x, command);
        pg_guard_step(&guard, x, lost ? NULL : command, flag, &decision);
        printf("k = %d: %s, level %d, first input %g\n", k, decision.emergency ? "emergency" : "accepted",
               decision.level, decision.u[0]);
    }
    return 0;
}
