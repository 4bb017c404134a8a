/* plantguard: the detector, the guard and the emergency controller of one design, in C99.
 * Made by `plantguard codegen` from the design with checksum
 * a76937eb49b35883f313a17b4ff286407f16ce6a0d0a664ca25a3d969f1ea9bf
 *
 * No heap, no library, no global state, and a fixed bound on every loop.
 * All values are in the plant file's units and order. */
#ifndef PG_H
#define PG_H

#ifdef __cplusplus
extern "C" {
#endif

#define PG_STATES 2
#define PG_INPUTS 3
#define PG_NORMALS 4
#define PG_SAMPLE_TIME 1.0 /* seconds */
#define PG_NO_LEVEL (-1)

typedef enum {
    PG_ACCEPTED,
    PG_RECOVERING,     /* on the way to the terminal set */
    PG_ALARM,          /* the detector's flag */
    PG_NO_COMMAND,
    PG_BAD_COMMAND,    /* not finite */
    PG_INPUT_LIMIT,    /* the command is outside the input limits */
    PG_UNSAFE_COMMAND, /* the command could take the state out of the domain */
    PG_OUTSIDE,        /* the state is outside every level: the promise is void */
    PG_BAD_READING,    /* fail-safe input: the promise is void */
    PG_BAD_DESIGN      /* the witness failed its check; fail-safe input: the promise is void */
} pg_reason;

typedef struct {
    double u[PG_INPUTS]; /* the input to apply: always within the limits */
    int emergency;       /* nonzero when u is not the remote command */
    pg_reason reason;
    int level;           /* the lowest level that holds the state, or PG_NO_LEVEL */
} pg_decision;

typedef struct {
    int emergency;
} pg_guard;

typedef struct {
    int expecting;
    double bounds[PG_NORMALS];
} pg_detector;

/* Plant side. Reset once, then step each sample. u is NULL when no command came, x when no reading did. */
void pg_guard_reset(pg_guard *guard);
void pg_guard_step(pg_guard *guard, const double *x, const double *u, int flag, pg_decision *decision);

/* Whether u passes safety verification at x. */
int pg_guard_accepts(const double *x, const double *u);

/* Controller side. Each sample, check the measurement, then expect the next. Reset after a lost one. */
void pg_detector_reset(pg_detector *detector);
int pg_detector_check(const pg_detector *detector, const double *x);
void pg_detector_expect(pg_detector *detector, const double *x, const double *u);

#ifdef __cplusplus
}
#endif

#endif
