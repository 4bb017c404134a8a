/* Times OSQP's generated solver, the solve alone. solvers.h lists one workspace for each level. */
#include "stopwatch.h"

#include "osqp.h"
#include "solvers.h"

double time_osqp(int level, int inputs, const double *q, const double *lower, const double *upper, double *u)
{
    OSQPSolver *solver = SOLVERS[level];
    double taken;
    osqp_update_data_vec(solver, q, lower, upper);
    start_watch();
    osqp_solve(solver);
    taken = microseconds();
    for (int k = 0; k < inputs; k++) u[k] = solver->solution->x[k];
    return taken;
}
