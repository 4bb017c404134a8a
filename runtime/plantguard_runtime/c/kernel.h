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
#define PG_LOADS @LOADS@ /* a reading x is the states and then the loads; a load that was not read is NaN */
#define PG_INPUTS @INPUTS@
#define PG_NORMALS @NORMALS@
#define PG_POINT @POINT@
#define PG_PLAN @PLAN@
#define PG_SUMS @SUMS@
#define PG_REGIONS @REGIONS@
#define PG_OBSERVERS @OBSERVERS@
#define PG_PAST (PG_POINT + 2 * PG_STATES + PG_INPUTS)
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
    PG_OUTSIDE,        /* the state is not covered: the promise is void. The filter may still pass the command. */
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
    PG_LATCHED, /* by pg_guard_trip */
    PG_LOAD,    /* a measured load is outside its range, or has no reading; it never trips */
    PG_DRIFT    /* the prediction errors add up to more than the logs showed; it never trips */
} pg_fault;

/* Whether the limits are promised, or else why not. */
typedef enum {
    PG_IS_PROMISED,
    PG_IS_STARTING,    /* the recent past is not known yet */
    PG_IS_STARTING_UP, /* from beyond a limit */
    PG_IS_OUTSIDE,
    PG_IS_MISFIT,
    PG_IS_PAST_MODEL, /* under a load that the design does not allow for */
    PG_IS_NO_EFFECT,  /* the reading does not answer the input */
    PG_IS_NO_READING,
    PG_IS_BRIDGED,
    PG_IS_LOAD,
    PG_IS_OVERRIDDEN, /* the plant did not get the input that the guard chose */
    PG_IS_TRIPPED
} pg_standing;

/* It rests on the local reading and the applied input alone, so no attack on the network can move it. */
typedef struct {
    int ok;
    pg_fault fault;
    int state;     /* the one that is furthest out, or the load's place in x, or -1 */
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

/* ---- The kernel's own ---- */

typedef struct {
    double z[PG_POINT], doubt[PG_POINT], load[PG_LOADS + 1], error[PG_STATES], assumed[PG_INPUTS];
    double observers[PG_OBSERVERS + 1];
    int observing, started, complete, waiting, guessed, second, input_known, doubtful, starting, untrue, warming;
} pg_memory;

typedef struct {
    double offset[PG_POINT], sums[PG_SUMS], peak, drift;
    int standing, drifting, patience, warmed;
} pg_alarm;

typedef struct {
    double quick[PG_STATES], slow[PG_STATES], error[PG_STATES], anchor[PG_STATES], anchored[PG_STATES];
    int agreeing[PG_STATES], answer[PG_STATES], has_anchor, beyond, unanswered;
    int starting_up, waived[2 * PG_STATES];
} pg_load;

typedef struct {
    double last[PG_INPUTS], lower[PG_INPUTS], upper[PG_INPUTS], owed[PG_INPUTS];
    int wait[PG_INPUTS], known, bounded;
} pg_actuators;

typedef struct {
    int count, names[PG_PLAN + PG_INPUTS];
} pg_binding;

typedef struct {
    double moves[PG_PLAN];
    pg_binding binding;
} pg_plan;

typedef struct {
    pg_alarm alarm;
    pg_load load;
    pg_actuators actuators;
    double place[PG_INPUTS], safe_place[PG_INPUTS], held[PG_INPUTS], last[PG_INPUTS], before[PG_INPUTS];
    double steady[PG_INPUTS], leant[PG_INPUTS];
    int holding, has_leant, leaning, bridged, jumped, explained, resumed, restored, cautious, stray_load;
} pg_filter;

/* ---- What a program declares ---- */

typedef struct {
    int emergency;
    pg_health health;        /* after each step, as are the next four */
    int promised;            /* nonzero while the limits are promised */
    pg_standing standing;
    int has_error;           /* under the filter: whether the last reading was predicted, */
    double error[PG_STATES]; /* and then by how many half-ranges it was above that */
    int region;              /* whose model is in use */
    pg_memory memory;
    pg_plan plan;
#if PG_REGIONS > 1
    pg_plan plans[PG_REGIONS];
#endif
    pg_filter filter;
    double bounds[PG_NORMALS], offered[PG_INPUTS];
    pg_reason reason;
    int level, decided, overridden, expecting, strikes, coasts, waited, other_on_fault, extra_coast;
} pg_guard;

typedef struct {
    int expecting;
    double bounds[PG_NORMALS];
    pg_memory memory;
    pg_alarm alarm;
    double sent[PG_INPUTS], input[PG_INPUTS];
    int region, has_input, has_sent, changing, skipped;
} pg_detector;

/* Plant side. Reset once, then step each sample. u is NULL when no command came, x when no reading did.
 * A reset also clears a trip. */
void pg_guard_reset(pg_guard *guard);
void pg_guard_step(pg_guard *guard, const double *x, const double *u, int flag, pg_decision *decision);

/* After a step: this is what the plant really got. Without it, the decision is taken to have been applied. */
void pg_guard_applied(pg_guard *guard, const double *u);

/* To restart with no bump, keep the PG_PAST numbers that `past` gives after each step; it returns 0 if there are none.
 * After the reset, give `resume` the input that the device holds and that past, or NULL. Then `skip` any samples
 * between. It returns 0, and does nothing, if either is malformed. */
int pg_guard_past(const pg_guard *guard, double *past);
int pg_guard_resume(pg_guard *guard, const double *u, const double *past);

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

/* Controller side. Each sample, check the measurement, then expect the next. Skip any that were lost. */
void pg_detector_reset(pg_detector *detector);
void pg_detector_skip(pg_detector *detector, int missed);
int pg_detector_check(const pg_detector *detector, const double *x);
void pg_detector_expect(pg_detector *detector, const double *x, const double *u);

/* Before the check, tell it the input that the guard applied in the last sample, and the command that the guard
 * received. Either may be NULL. Returns nonzero, which is an alarm, if that command was not the one sent. */
int pg_detector_hear(pg_detector *detector, const double *applied, const double *received);

#ifdef __cplusplus
}
#endif

#endif
