/* The firmware's core on a PC, for tests: the line is standard input and output, and each applied
 * input is printed to standard error. Each state reads as ten plus the matching input.
 * While a file named by the first argument exists, an operator has the outputs, at 70 and 80. */
#define _POSIX_C_SOURCE 200809L
#include <poll.h>
#include <stdio.h>
#include <time.h>
#include <unistd.h>

#include "plantguard_rig/rig_core.h"

static float outputs[2];

static void measure(float *x)
{
    for (int i = 0; i < 2; i++) x[i] = 10.0f + outputs[i];
}

static void apply(const float *u)
{
    outputs[0] = u[0];
    outputs[1] = u[1];
    fprintf(stderr, "%g %g\n", u[0], u[1]);
}

static void send(const uint8_t *bytes, uint8_t count)
{
    if (write(STDOUT_FILENO, bytes, count) != count) _exit(1);
}

static uint32_t milliseconds(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint32_t)(now.tv_sec * 1000 + now.tv_nsec / 1000000);
}

int main(int count, char **words)
{
    static const float failsafe[] = {1.0f, 2.0f}, lower[] = {0.0f, 0.0f}, upper[] = {100.0f, 100.0f};
    static const rig_config config = {2, 2, 2.0f, 1000, failsafe, lower, upper, "h1\nh2\npump1\npump2", measure, apply, send};
    const uint32_t start = milliseconds() + 500; /* so that the clock wraps during every test */
    struct pollfd line = {STDIN_FILENO, POLLIN, 0};
    rig core;
    uint8_t byte;

    (void)count;
    rig_start(&core, &config);
    for (;;) {
        const int ready = poll(&line, 1, 5) > 0;
#ifdef RIG_REPORTS
        const uint8_t manual = words[1] && !access(words[1], F_OK);
        rig_manual(&core, manual, milliseconds() - start);
        if (manual) {
            outputs[0] = 70.0f;
            outputs[1] = 80.0f;
            rig_holds(&core, outputs);
        }
#endif
        if (ready) {
            if (read(STDIN_FILENO, &byte, 1) != 1) return 0;
            rig_receive(&core, byte, milliseconds() - start);
        }
        rig_tick(&core, milliseconds() - start);
    }
}
