"""Absolute deadlines: sample k is due at `t0 + k * period`, whatever happened before it."""

import threading
import time
from typing import NamedTuple

from ..errors import InputError
from .system import Watchdog

SHORTEST_PERIOD = 0.0005  # seconds: Python's step and the kernel's wake-up take a good part of this
# A window must hold two round trips, and be short beside the period. In lock step it only bounds a failure.
_WINDOW_SHARE, _LONGEST_WINDOW, _LOCK_STEP_WINDOW = 0.4, 0.05, 2.0
_MOST_SHARE = 0.9  # of the period: the rest is for recording, and for getting back to sleep
_BRISK_WINDOW = 0.0004  # seconds: about two round trips on one machine, so --speed shrinks no default further
_SHORTEST_WINDOW = 0.0001  # seconds: not even the guard's own step is sure to fit in less
_HARMLESS_SLIP = 0.02  # of the period: a step this much too long or short is still judged, like any other
_PING = 0.5  # seconds: well inside any usable WatchdogSec


class Timing(NamedTuple):
    """Each input is applied `window` seconds after its sample is due, so the network cannot vary the delay."""

    period: float
    window: float
    lock_step: bool = False


def default_window(sample_time: float, speed: float = 1.0) -> float:
    """For a plant that states no `input_delay`."""
    return min(_WINDOW_SHARE * sample_time / speed, max(_LONGEST_WINDOW / speed, _BRISK_WINDOW))


def timing_for(
    sample_time: float,
    speed: float = 1.0,
    window: float | None = None,
    lock_step: bool = False,
    input_delay: float | None = None,
    exact: bool = False,
) -> Timing:
    """`sample_time` and `input_delay` are the plant's seconds, which `speed` shrinks. `window` is the clock's.

    `exact` is for a model with a history, which has learned the delay itself and so covers no shorter one.
    """
    period = sample_time / speed
    if lock_step:
        return Timing(period, window or _LOCK_STEP_WINDOW, True)
    if period < SHORTEST_PERIOD:
        raise InputError(
            f"A period of {period:g} s is below the loop's limit of {SHORTEST_PERIOD:g} s. Use the generated C instead."
        )
    if window is not None and not 0 < window <= _MOST_SHARE * period:
        raise InputError(f"The window must be above 0 and at most 90% of the period ({period:g} s). Change --window.")
    if input_delay is None:
        return Timing(period, window or default_window(sample_time, speed))
    covered = input_delay / speed
    stated = f"input_delay = {input_delay:g} s" + (f" ({covered:g} s at --speed {speed:g})" if speed != 1 else "")
    if window is not None and window > covered * (1 + 1e-9):
        raise InputError(
            f"A window of {window:g} s is longer than {stated}, so the limits would not hold. "
            "Leave --window out, or raise input_delay in the plant file and design again."
        )
    if window is not None and exact and window < covered * (1 - 1e-3):
        raise InputError(
            f"A window of {window:g} s is shorter than {stated}, which is part of this design's model. "
            "Leave --window out."
        )
    if covered < _SHORTEST_WINDOW:
        raise InputError(
            f"{stated} leaves no time to read the rig and ask the controller: the loop needs {_SHORTEST_WINDOW:g} s. "
            "Raise input_delay in the plant file and design again. With the emulator, lower --speed or use --lock-step."
        )
    return Timing(period, window or min(covered, _MOST_SHARE * period))


def delay_of(timing: Timing, sample_time: float) -> float:
    """The plant's seconds from each reading to its input. In lock step the loop adds none."""
    return 0.0 if timing.lock_step else timing.window / timing.period * sample_time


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
        self._excused_until = 0.0
        self._most_slip = max(timing.window / 2, _HARMLESS_SLIP * timing.period)

    def _ping_until(self, deadline: float) -> None:
        """The links may wait out a long window. A loop that is still stuck after it is no longer vouched for."""
        while time.monotonic() + _PING < deadline == self._excused_until:
            time.sleep(_PING)
            self._watchdog.tell(b"WATCHDOG=1")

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
        slot = self._await_slot()
        # In lock step the window only bounds a failure, and a thread for each sample would make hundreds.
        if self._timing.window > _PING and self._watchdog.listening and not self._timing.lock_step:
            self._excused_until = slot.deadline
            threading.Thread(target=self._ping_until, args=(slot.deadline,), daemon=True).start()
        return slot

    def _await_slot(self) -> Slot:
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

    def wait_to_act(self, slot: Slot) -> bool:
        """Until one window after the sample was due. A late sample does not wait. True if the input is now late."""
        period, window, lock_step = self._timing
        if lock_step:
            return False
        return self._sleep_until(self._start + slot.number * period + window) > slot.deadline + window / 2

    def time_left(self, slot: Slot) -> float:
        """Until `wait_to_act` would return."""
        return self._start + slot.number * self._timing.period + self._timing.window - time.monotonic()

    def was_late(self, slot: Slot) -> bool:
        """Whether the sample was taken so late that the step after it is shorter than the design's."""
        period, _, lock_step = self._timing
        return not lock_step and slot.time - slot.number * period > self._most_slip

    def acted_late(self, slot: Slot) -> bool:
        """Just after a late input: whether it was so late that the step cannot be judged."""
        return time.monotonic() - slot.deadline > self._most_slip

    def time_of_day(self, slot: Slot) -> float:
        """When the sample was taken, in seconds since 1970. It follows the board's clock when that is set."""
        return time.time() - (time.monotonic() - self._start - slot.time)
