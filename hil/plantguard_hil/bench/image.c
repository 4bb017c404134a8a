/* The smallest firmware that uses the whole kernel. Its inputs come from outside, so nothing is optimised away. */
#include "pg.h"

double reading[PG_STATES + PG_LOADS], command[PG_INPUTS];
pg_decision decision;

int main(void)
{
    static pg_guard guard;
    static pg_detector detector;
    for (;;) {
        pg_guard_step(&guard, reading, command, pg_detector_check(&detector, reading), &decision);
        pg_detector_expect(&detector, reading, command);
    }
}
