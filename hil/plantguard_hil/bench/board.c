/* Starts a program on QEMU's Cortex-M4 board, and counts the instructions of each step. The linker's --wrap sends the
 * program's calls of pg_guard_step here. */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

#include "pg.h"

#define CPACR (*(volatile uint32_t *)0xE000ED88)
#define SYSTICK ((volatile uint32_t *)0xE000E010)

enum { CONTROL, RELOAD, VALUE };
enum {
    FLOAT_UNIT_ON = 0xF << 20,
    ON_CORE_CLOCK = 5,
    TICKS = 0xFFFFFF,
    INSTRUCTIONS_IN_A_TICK = 40 /* under -icount shift=0 each takes 1 ns, and the board's clock is 25 MHz */
};

void _start(void);
void __real_pg_guard_step(pg_guard *guard, const double *x, const double *u, int flag, pg_decision *decision);

static void start(void)
{
    CPACR |= FLOAT_UNIT_ON;
    SYSTICK[RELOAD] = TICKS;
    SYSTICK[CONTROL] = ON_CORE_CLOCK;
    _start();
}

static void fault(void) { _Exit(2); }

/* The stack's top, and then the handlers of a reset, an NMI and a hard fault. */
__attribute__((section(".vectors"), used)) static void (*const HANDLERS[])(void) = {(void (*)(void))0x20400000, start, fault, fault};

void __wrap_pg_guard_step(pg_guard *guard, const double *x, const double *u, int flag, pg_decision *decision)
{
    const uint32_t before = SYSTICK[VALUE];
    uint32_t ticks;
    __real_pg_guard_step(guard, x, u, flag, decision);
    ticks = (before - SYSTICK[VALUE]) & TICKS;
    printf("instructions %lu\n", (unsigned long)ticks * INSTRUCTIONS_IN_A_TICK);
}
