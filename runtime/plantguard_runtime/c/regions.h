/* This design has regions. Each has its own copy of the kernel, in which every name ends in that region's number.
 * The calls of the interface come last, and pass to the copy that is active. */
#include "pg.h"

typedef struct {
    int (*try_region)(pg_guard *, int, double *);
    void (*conclude)(pg_guard *, pg_reason, int, int, double *, pg_decision *);
    void (*predict_again)(pg_guard *);
    void (*foresee)(pg_detector *);
    void (*reset)(pg_guard *);
    void (*configure)(pg_guard *, int, int);
    void (*skip)(pg_guard *, int);
    void (*trip)(pg_guard *);
    int (*past)(const pg_guard *, double *);
    int (*resume)(pg_guard *, const double *, const double *);
    int (*accepts)(const double *, const double *);
    int (*accepts_next)(const pg_guard *, const double *, const double *);
    void (*step)(pg_guard *, const double *, const double *, int, pg_decision *);
    void (*applied)(pg_guard *, const double *);
    void (*reset_detector)(pg_detector *);
    void (*skip_detector)(pg_detector *, int);
    int (*check)(const pg_detector *, const double *);
    void (*expect)(pg_detector *, const double *, const double *);
    int (*hear)(pg_detector *, const double *, const double *);
} kernel_calls;

static void run_observers(pg_memory *memory, const double *x);
static void conclude_in_best_region(pg_guard *guard, pg_reason reason, int exact, int found, double *point, pg_decision *decision);

