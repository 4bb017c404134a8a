/* What Python calls. One buffer holds [x; command; u; emergency], since each ctypes argument takes time. */
#include "pg.c"

enum { HAS_COMMAND = 1, FLAG = 2, REASON_BITS = 4 };

int step(double *buffer, int options)
{
    pg_guard guard;
    pg_decision decision;
    guard.emergency = buffer[NX + 2 * NU] != 0.0;
    pg_guard_step(&guard, buffer, options & HAS_COMMAND ? buffer + NX : 0, options & FLAG, &decision);
    for (int k = 0; k < NU; k++) buffer[NX + NU + k] = decision.u[k];
    buffer[NX + 2 * NU] = guard.emergency;
    return (decision.level + 1) << REASON_BITS | (int)decision.reason;
}

int accepts(const double *buffer) { return pg_guard_accepts(buffer, buffer + NX); }
