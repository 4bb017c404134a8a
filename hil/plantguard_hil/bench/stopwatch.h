#define _POSIX_C_SOURCE 200809L
#include <time.h>

static struct timespec began;

static void start_watch(void) { clock_gettime(CLOCK_MONOTONIC, &began); }

static double microseconds(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)(now.tv_sec - began.tv_sec) * 1e6 + (double)(now.tv_nsec - began.tv_nsec) / 1e3;
}
