/* plantguard: the detector and the guard of one design, under the @POLICY@ policy, in C99.
 * Made by `plantguard codegen` from the design with checksum
 * @CHECKSUM@
 *
 * No heap, no library, no global state, and a fixed bound on every loop.
 * All values are in the plant file's units and order. */
#ifndef PG_H
#define PG_H

#ifdef __cplusplus
extern "C" {
#endif

#define PG_STATES @STATES@
#define PG_INPUTS @INPUTS@
#define PG_NORMALS @NORMALS@
#define PG_POINT @POINT@
#define PG_PLAN @PLAN@
#define PG_SAMPLE_TIME @SAMPLE_TIME@ /* seconds */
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
    PG_BAD_DESIGN,     /* the witness failed its check; fail-safe input: the promise is void */
    PG_TRIPPED,        /* by a fault of the plant; fail-safe input until reset: the promise is void */
    PG_COASTING,       /* no command came, and the last one was vetted again */
    PG_STARTING        /* holding until the history is known */
} pg_reason;

typedef enum {
    PG_HEALTHY,
    PG_MISFIT,  /* the reading is not one that the last reading and input allow */
    PG_OVERDUE, /* a recovery has taken longer than the design allows */
    PG_INVALID, /* a reading is outside its valid range */
    PG_LATCHED  /* by pg_guard_trip */
} pg_fault;

/* It rests on the local reading and the applied input alone, so no attack on the network can move it. */
typedef struct {
    int ok;
    pg_fault fault;
    int state;     /* the one that is furthest out, or -1 */
    double excess; /* how far above (or, if negative, below) what was allowed */
    double ratio;  /* with PG_MISFIT, the disturbance that would explain the step, in bounds */
    int tripped;
} pg_health;

typedef struct {
    double u[PG_INPUTS]; /* the input to apply: always within the limits */
    int emergency;       /* nonzero when u is not the remote command */
    pg_reason reason;
    int level;           /* the lowest level that holds the state, or PG_NO_LEVEL */
} pg_decision;

typedef struct {
    double z[PG_POINT];
    int started, complete, waiting, guessed;
} pg_memory;

typedef struct {
    int count, names[PG_PLAN + PG_INPUTS];
} pg_binding;

typedef struct {
    double moves[PG_PLAN];
    pg_binding binding;
} pg_plan;

typedef struct {
    int emergency;
    pg_health health; /* after each step; the rest is the kernel's own */
    pg_memory memory;
    pg_plan plan;
    double bounds[PG_NORMALS], offered[PG_INPUTS], feed[PG_INPUTS], safe_feed[PG_INPUTS];
    int expecting, strikes, coasts, waited, holding, other_on_fault, extra_coast;
} pg_guard;

typedef struct {
    int expecting;
    double bounds[PG_NORMALS];
    pg_memory memory;
    double sent[PG_INPUTS];
    int has_input, has_sent;
} pg_detector;

/* Plant side. Reset once, then step each sample. u is NULL when no command came, x when no reading did.
 * A reset also clears a trip. */
void pg_guard_reset(pg_guard *guard);
void pg_guard_step(pg_guard *guard, const double *x, const double *u, int flag, pg_decision *decision);

/* After each reset, this may replace the design's on_fault, and for how many missing commands the guard coasts. */
void pg_guard_configure(pg_guard *guard, int failsafe_on_fault, int missing_commands);

/* Call after `missed` samples with no step, or with 0 after an input that was not applied as decided.
 * The next reading is not judged, and a history has to fill again. */
void pg_guard_skip(pg_guard *guard, int missed);

/* Apply the fail-safe input until the next reset. */
void pg_guard_trip(pg_guard *guard);

/* Whether u is safe at x. With a history, the first takes the plant to be at rest, and the second takes x as
 * the guard's next reading. */
int pg_guard_accepts(const double *x, const double *u);
int pg_guard_accepts_next(const pg_guard *guard, const double *x, const double *u);

/* Controller side. Each sample, check the measurement, then expect the next. Reset after a lost one. */
void pg_detector_reset(pg_detector *detector);
int pg_detector_check(const pg_detector *detector, const double *x);
void pg_detector_expect(pg_detector *detector, const double *x, const double *u);

/* Before the check, tell it the input that the guard applied in the last sample, and the command that the guard
 * received. Either may be NULL. Returns nonzero, which is an alarm, if that command was not the one sent. */
int pg_detector_hear(pg_detector *detector, const double *applied, const double *received);

#ifdef __cplusplus
}
#endif

#endif
