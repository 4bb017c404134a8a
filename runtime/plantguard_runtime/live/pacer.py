"""Absolute deadlines: sample k is due at `t0 + k * period`, whatever happened before it."""

import time
from typing import NamedTuple

from ..errors import InputError
from .system import Watchdog

SHORTEST_PERIOD = 0.0005  # seconds: Python's step and the kernel's wake-up take a good part of this
# A window must hold two round trips, and be short beside the period. In lock step it only bounds a failure.
_WINDOW_SHARE, _LONGEST_WINDOW, _LOCK_STEP_WINDOW = 0.4, 0.05, 2.0
_PING = 0.5  # seconds: well inside any usable WatchdogSec


class Timing(NamedTuple):
    """Each input is applied `window` seconds after its sample is due, so the network cannot vary the delay."""

    period: float
    window: float
    lock_step: bool = False


def timing_for(sample_time: float, speed: float = 1.0, window: float | None = None, lock_step: bool = False) -> Timing:
    period = sample_time / speed
    if lock_step:
        return Timing(period, window or _LOCK_STEP_WINDOW, True)
    if period < SHORTEST_PERIOD:
        raise InputError(
            f"A period of {period:g} s is below the loop's limit of {SHORTEST_PERIOD:g} s. Use the generated C instead."
        )
    if window is not None and not 0 < window <= 0.9 * period:
        raise InputError(f"The window must be above 0 and at most 90% of the period ({period:g} s). Change --window.")
    return Timing(period, window or min(_WINDOW_SHARE * period, _LONGEST_WINDOW))


class Slot(NamedTuple):
    number: int
    time: float  # since the start
    lateness: float
    deadline: float  # on the monotonic clock
    missed: int  # slots skipped before this one, plus one if half of its window had gone


class Pacer:
    def __init__(self, timing: Timing) -> None:
        self._timing, self._watchdog = timing, Watchdog()
        self._start, self._next, self._next_ping = time.monotonic(), 0, 0.0
        self._watchdog.tell(b"READY=1")

    def _sleep_until(self, moment: float) -> float:
        while True:
            now = time.monotonic()
            if now >= self._next_ping:  # from the loop itself, so that a hung loop stops pinging
                self._watchdog.tell(b"WATCHDOG=1")
                self._next_ping = now + _PING
            if now >= moment:
                return now
            time.sleep(min(moment - now, _PING))

    def next_slot(self) -> Slot:
        """Wait for the next sample. Slots that have passed are skipped, never caught up on."""
        period, window, lock_step = self._timing
        wanted = self._next
        if lock_step:
            now, self._next = self._sleep_until(0.0), wanted + 1
            return Slot(wanted, now - self._start, 0.0, now + window, 0)
        elapsed = self._sleep_until(self._start + wanted * period) - self._start
        lateness, number = elapsed - wanted * period, max(wanted, int(elapsed / period))
        if elapsed - number * period > max(window / 2, period - window):
            # Its window would run into the next slot, and make that one late in turn.
            number += 1
            elapsed = self._sleep_until(self._start + number * period) - self._start
        # A late sample still gets its whole window: a good input late is better than the fail-safe one.
        late, self._next = elapsed - number * period > window / 2, number + 1
        deadline = self._start + (elapsed if late else number * period) + window
        return Slot(number, elapsed, lateness, deadline, number - wanted + late)

    def wait_to_act(self, slot: Slot) -> None:
        """Until one window after the sample was due. A late sample does not wait."""
        period, window, lock_step = self._timing
        if not lock_step:
            self._sleep_until(self._start + slot.number * period + window)
