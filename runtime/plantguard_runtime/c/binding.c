/* What Python calls. One buffer holds [x; command; u] and then the guard, since each ctypes argument takes time. */
#include "pg.c"

enum { HAS_COMMAND = 1, FLAG = 2, REASON_BITS = 4 };

typedef struct {
    double x[NX + NL], command[NU], u[NU];
    pg_guard guard;
} buffer;

int buffer_size(void) { return (int)sizeof(buffer); }

int step(buffer *b, int options)
{
    pg_decision decision;
    pg_guard_step(&b->guard, b->x, options & HAS_COMMAND ? b->command : 0, options & FLAG, &decision);
    copy(b->u, decision.u, NU);
    return ((decision.level + 1) << 1 | decision.emergency) << REASON_BITS | (int)decision.reason;
}

int accepts(const buffer *b, const double *trial) { return pg_guard_accepts_next(&b->guard, trial, trial + NX + NL); }

void reset(buffer *b, int emergency, int failsafe_on_fault, int missing_commands)
{
    pg_guard_reset(&b->guard);
    pg_guard_configure(&b->guard, failsafe_on_fault, missing_commands);
    b->guard.emergency = emergency;
}

void skip(buffer *b, int missed) { pg_guard_skip(&b->guard, missed); }

void applied(buffer *b, const double *trial) { pg_guard_applied(&b->guard, trial + NX + NL); }

void resume(buffer *b, const double *trial, const double *past) { pg_guard_resume(&b->guard, trial + NX + NL, past); }

int past(const buffer *b, double *saved) { return pg_guard_past(&b->guard, saved); }

int standing(const buffer *b) { return (int)b->guard.standing; }

int last_error(const buffer *b, double *error)
{
    copy(error, b->guard.error, NX);
    return b->guard.has_error;
}

void trip(buffer *b) { pg_guard_trip(&b->guard); }

/* Returns the fault. `facts` gets [state; excess; ratio; tripped; region; z; plan]. */
int inspect(const buffer *b, double *facts)
{
    const pg_health *health = &b->guard.health;
    facts[0] = health->state, facts[1] = health->excess, facts[2] = health->ratio, facts[3] = health->tripped;
    facts[4] = b->guard.region;
    copy(facts + 5, b->guard.memory.z, NZ);
    copy(facts + 5 + NZ, b->guard.plan.moves, PG_PLAN);
    return (int)health->fault;
}
