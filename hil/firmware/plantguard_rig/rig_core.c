#include "rig_core.h"

#include <string.h>

enum { VERSION = 1, HEAD = 4, CRC = 4, TERMS = 6 };
enum { GREET = 1, HELLO, SAMPLE, STATE, COMMAND, STOP, BOOTED, APPLIED, WATCH };
enum { WENT_FAILSAFE = 1, NO_COMMAND = 2, MANUAL = 4 };
enum { EXTENDED = 2, REPORTS = 4 };
enum { ASKS_REPORTS = 1, ASKS_READ_ONLY = 2 };
enum { LONGEST_PAYLOAD = 15 + 12 * RIG_MOST_INPUTS + RIG_LONGEST_NAMES };

static uint32_t crc32(const uint8_t *bytes, uint8_t count)
{
    uint32_t crc = 0xFFFFFFFFUL;
    while (count--) {
        crc ^= *bytes++;
        for (uint8_t bit = 0; bit < 8; bit++) crc = (crc >> 1) ^ (crc & 1 ? 0xEDB88320UL : 0);
    }
    return ~crc;
}

static uint32_t get_word(const uint8_t *at)
{
    return at[0] | (uint32_t)at[1] << 8 | (uint32_t)at[2] << 16 | (uint32_t)at[3] << 24;
}

static uint8_t *put_word(uint8_t *at, uint32_t word)
{
    for (uint8_t i = 0; i < 4; i++) *at++ = (uint8_t)(word >> 8 * i);
    return at;
}

static uint8_t *put_float(uint8_t *at, float value)
{
    uint32_t word;
    memcpy(&word, &value, 4);
    return put_word(at, word);
}

static uint8_t *put_floats(uint8_t *at, const float *values, uint8_t count)
{
    while (count--) at = put_float(at, *values++);
    return at;
}

/* Build a frame between two zeros, and stuff it in place: each zero becomes the distance to the next. */
static void reply(const rig *self, uint8_t kind, uint16_t sequence)
{
    const rig_config *config = self->config;
    uint8_t frame[2 + HEAD + LONGEST_PAYLOAD + CRC + 1] = {0, 0, VERSION};
    uint8_t *body = frame + 2, *at = body + HEAD, *zero = frame + 1;
    const uint8_t reports = self->asks & ASKS_REPORTS;
    body[1] = kind;
    body[2] = (uint8_t)sequence;
    body[3] = (uint8_t)(sequence >> 8);
    if (kind == HELLO) {
        const size_t names = config->names ? strlen(config->names) : 0;
        *at++ = config->states;
        *at++ = config->inputs;
        /* Real hardware is never in lock step. */
        *at++ = (uint8_t)((self->extended ? EXTENDED : 0) | (reports ? REPORTS : 0));
        at = put_float(put_float(at, config->period), (float)config->timeout_ms / 1000.0f);
        at = put_floats(at, config->failsafe, config->inputs);
        if (self->extended) {
            at = put_floats(put_floats(at, config->lower, config->inputs), config->upper, config->inputs);
            at = put_float(at, 0.0f); /* only an emulator adds a delay of its own */
        }
        if (names && names <= RIG_LONGEST_NAMES) at = (uint8_t *)memcpy(at, config->names, names) + names;
    } else if (kind == STATE) {
        float x[RIG_MOST_STATES];
        config->measure(x);
        *at++ = (uint8_t)(self->told | (reports && self->manual ? MANUAL : 0));
        at = put_floats(at, x, config->states);
        if (reports) at = put_floats(at, self->held, config->inputs);
    }
    at = put_word(at, crc32(body, (uint8_t)(at - body)));
    for (uint8_t *next = body; next <= at; next++) {
        if (*next) continue;
        *zero = (uint8_t)(next - zero);
        zero = next;
    }
    config->send(frame, (uint8_t)(at + 1 - frame));
}

static void drive(rig *self, const float *u)
{
    if (self->manual) return;
    rig_holds(self, u);
    self->config->apply(u);
}

static void fall_back(rig *self)
{
    drive(self, self->config->failsafe);
    self->armed = self->awaiting = 0;
    if (!self->manual) self->status |= WENT_FAILSAFE;
}

/* Returns whether the input was applied. */
static uint8_t obey(rig *self, const uint8_t *payload, uint8_t size, uint32_t now_ms)
{
    const rig_config *config = self->config;
    float u[RIG_MOST_INPUTS];
    uint8_t usable = size == 4 * config->inputs;
    for (uint8_t i = 0; usable && i < config->inputs; i++) {
        const uint32_t word = get_word(payload + 4 * i);
        memcpy(&u[i], &word, 4);
        usable = u[i] >= config->lower[i] && u[i] <= config->upper[i]; /* false for NaN */
    }
    if (!usable) {
        fall_back(self);
        return 0;
    }
    drive(self, u);
    self->commanded_ms = now_ms;
    self->armed = 1;
    self->awaiting = 0;
    return 1;
}

/* Undo the stuffing in place. Returns the size of head and payload, or 0 if the frame is not sound. */
static uint8_t unstuff(uint8_t *frame, uint8_t count)
{
    uint16_t at = 0;
    while (at < count) {
        const uint8_t distance = frame[at];
        frame[at] = 0;
        at = (uint16_t)(at + distance);
    }
    if (at != count || count < 1 + HEAD + CRC) return 0;
    count = (uint8_t)(count - 1 - CRC);
    return crc32(frame + 1, count) == get_word(frame + 1 + count) ? count : 0;
}

static void greet(rig *self, const uint8_t *payload, uint8_t size, uint16_t sequence)
{
    self->greeted = 1;
    self->awaiting = self->applied = 0;
    self->extended = size >= TERMS;
    self->repeat_ms = (uint16_t)(self->extended ? get_word(payload) : 0);
    self->asks = size > TERMS ? payload[TERMS] : 0;
    reply(self, HELLO, sequence);
}

static void sample(rig *self, uint16_t sequence, uint32_t now_ms)
{
    if (!self->awaiting || sequence != self->sequence) { /* else the guard asks again, and has not heard the status */
        self->told = self->awaiting ? NO_COMMAND : 0;
        self->sampled_ms = now_ms;
    }
    self->told |= self->status;
    self->sequence = sequence;
    self->awaiting = !(self->asks & ASKS_READ_ONLY);
    self->status = self->applied = self->doubting = 0;
    reply(self, STATE, sequence);
}

/* A command was meant for the state at its sample, so it lasts a period at most. */
static uint8_t stale(const rig *self, uint32_t now_ms)
{
    const uint32_t age = now_ms - self->sampled_ms;
    return age > self->config->timeout_ms || (float)age > 1000.0f * self->config->period + 1.0f;
}

static void handle(rig *self, uint8_t size, uint32_t now_ms)
{
    const uint8_t *body = self->received + 1, kind = body[1], *payload = body + HEAD;
    const uint16_t sequence = (uint16_t)(body[2] | (uint16_t)body[3] << 8);
    uint8_t done = 0;
    size = (uint8_t)(size - HEAD);
    if (body[0] != VERSION || (kind != GREET && !self->greeted)) {
        reply(self, BOOTED, sequence);
    } else if (kind == GREET) {
        greet(self, payload, size, sequence);
    } else if (kind == SAMPLE) {
        sample(self, sequence, now_ms);
    } else if (kind == STOP) {
        done = obey(self, payload, size, now_ms);
    } else if (kind == WATCH) {
        self->commanded_ms = now_ms;
        self->awaiting = 0;
        done = 1;
    } else if (kind == COMMAND && sequence == self->sequence) {
        if (self->awaiting && !stale(self, now_ms)) self->applied = obey(self, payload, size, now_ms);
        done = self->applied;
    }
    if (done && self->repeat_ms) reply(self, APPLIED, sequence);
}

/* That may have been the command, and the input in force was meant for another state. */
static void doubt(rig *self, uint32_t now_ms)
{
    if (!self->repeat_ms) {
        fall_back(self);
    } else if (!self->doubting) {
        self->doubting = 1;
        self->damaged_ms = now_ms;
    }
}

void rig_start(rig *self, const rig_config *config)
{
    memset(self, 0, sizeof *self);
    self->config = config;
    drive(self, config->failsafe);
    reply(self, BOOTED, 0);
}

void rig_holds(rig *self, const float *u)
{
    memcpy(self->held, u, self->config->inputs * sizeof *u);
}

void rig_manual(rig *self, uint8_t manual, uint32_t now_ms)
{
    if (self->manual && !manual) {
        self->commanded_ms = now_ms;
        self->armed = !(self->asks & ASKS_READ_ONLY);
    }
    self->manual = manual;
}

void rig_receive(rig *self, uint8_t byte, uint32_t now_ms)
{
    if (byte) {
        if (self->count < sizeof self->received) self->received[self->count++] = byte;
    } else if (self->count) {
        const uint8_t size = self->count < sizeof self->received ? unstuff(self->received, self->count) : 0;
        self->count = 0;
        if (size) handle(self, size, now_ms);
        else if (self->awaiting) doubt(self, now_ms);
    }
}

void rig_tick(rig *self, uint32_t now_ms)
{
    if (self->armed && (uint32_t)(now_ms - self->commanded_ms) > self->config->timeout_ms) fall_back(self);
    if (self->awaiting && self->doubting && (uint32_t)(now_ms - self->damaged_ms) > self->repeat_ms) fall_back(self);
}
