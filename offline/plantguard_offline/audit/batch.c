/* Plays many logged samples through the guard in one call. `play.py` does the same in Python. */
#include <math.h>

#include "pg.c"

enum { RESTART = -1, NEVER_TRIP = 0, CODES = 5, READ = PG_STATES + PG_LOADS };

int guard_size(void) { return (int)sizeof(pg_guard); }

static int is_known(const double *u)
{
    for (int j = 0; j < PG_INPUTS; j++)
        if (u[j] != u[j]) return 0;
    return 1;
}

/* Each array has a row for each sample. `codes` gets [reason; level; fault; standing; emergency].
 * With a `past`, the guard first resumes from it, and from the row of `applied` before the first. */
void play(pg_guard *guard, int count, int coast, const double *past, const double *x, const double *command,
          const int *flag, const double *applied, const int *missed, double *decided, int *codes, double *errors)
{
    if (past) pg_guard_resume(guard, applied - PG_INPUTS, past);
    for (int k = 0; k < count; k++) {
        pg_decision decision;
        if (missed[k] == RESTART) {
            pg_guard_reset(guard);
            pg_guard_configure(guard, NEVER_TRIP, coast);
            pg_guard_applied(guard, applied); /* before the first step, this is the input that the device holds */
        } else if (missed[k]) {
            pg_guard_skip(guard, missed[k]);
        }
        pg_guard_step(guard, x, is_known(command) ? command : 0, flag[k], &decision);
        copy(decided, decision.u, PG_INPUTS);
        codes[0] = (int)decision.reason, codes[1] = decision.level, codes[2] = (int)guard->health.fault;
        codes[3] = (int)guard->standing, codes[4] = decision.emergency;
        for (int i = 0; i < PG_STATES; i++) errors[i] = guard->has_error ? guard->error[i] : NAN;
        pg_guard_applied(guard, applied);
        x += READ, command += PG_INPUTS, applied += PG_INPUTS, decided += PG_INPUTS, codes += CODES, errors += PG_STATES;
    }
}
