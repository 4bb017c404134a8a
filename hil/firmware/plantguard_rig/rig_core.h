/* The rig's side of plantguard's serial protocol (docs/formats.md), in portable C99 with no heap.
 * Its own timeout applies the fail-safe outputs: nothing on the far side of a cable can do that in time. */
#ifndef RIG_CORE_H
#define RIG_CORE_H

#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define RIG_REPORTS 1 /* it has rig_holds and rig_manual */
#define RIG_MOST_STATES 16 /* with the loads */
#define RIG_MOST_INPUTS 4
#define RIG_LONGEST_NAMES 80 /* longer names are not sent, and so are not checked by the guard */

typedef struct {
    uint8_t states, inputs;     /* loads count as states, and come after them */
    float period;               /* seconds; must equal the design's sample_time */
    uint32_t timeout_ms;        /* with no command for this long, the fail-safe outputs apply */
    const float *failsafe;      /* one for each input, as are lower and upper */
    const float *lower, *upper; /* what the hardware can do; the hello tells it, and a command outside is refused */
    const char *names;          /* the states', then the inputs', separated by '\n' */
    void (*measure)(float *x);
    void (*apply)(const float *u);
    void (*send)(const uint8_t *bytes, uint8_t count);
} rig_config;

typedef struct {
    const rig_config *config;
    uint8_t received[16 + 4 * RIG_MOST_INPUTS], count; /* a command takes 9 bytes more than its floats */
    uint8_t greeted, armed, awaiting, status;
    uint16_t sequence;
    uint32_t commanded_ms;
    uint8_t extended;   /* the guard asked for the extended hello */
    uint8_t told;       /* the status of the latest STATE, kept in case it is asked for again */
    uint8_t applied;    /* the latest sample's command has been applied */
    uint8_t doubting;   /* a damaged frame may have been the command, and no repeat has come yet */
    uint16_t repeat_ms; /* for how long the guard repeats an input; 0 if it wants no acknowledgement */
    uint32_t sampled_ms, damaged_ms;
    uint8_t asks;                /* what the guard's greeting asked for */
    uint8_t manual;              /* an operator has the outputs */
    float held[RIG_MOST_INPUTS]; /* what the outputs are */
} rig;

/* Apply the fail-safe outputs, and announce the boot. */
void rig_start(rig *self, const rig_config *config);

/* Call with each byte that arrives. */
void rig_receive(rig *self, uint8_t byte, uint32_t now_ms);

/* Call often, whether or not bytes arrive. The clock may wrap. */
void rig_tick(rig *self, uint32_t now_ms);

/* Optional. Tell what the outputs are when the core did not set them: a measured position, or the choice of an
 * operator or of the sketch's own controller. Call it from `measure`, or whenever they change. */
void rig_holds(rig *self, const float *u);

/* Optional. In manual the core never calls `apply`. Afterwards the outputs stay until a command or the timeout. */
void rig_manual(rig *self, uint8_t manual, uint32_t now_ms);

#ifdef __cplusplus
}
#endif

#endif
