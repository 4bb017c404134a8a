"""The controllers that plants have today. Each is called as `controller(x, reference, k, applied)`."""

import numpy as np

from plantguard_runtime.core.design import Array

from ..signals.actuators import Drive

_NONSENSE = 1e9  # no sensor reads this much, so it is taken as no reading


class PI:
    """One loop for each input, on the state of the same number. `reset` is the reset time, in seconds.

    Each command is the last one plus a move (the velocity form), so it cannot wind up at an input's limit. It is also
    drawn to the input applied, at the pace of the reset time, so it cannot wind up behind a guard. Following that
    input at once would turn a moment's braking into a lasting dip. With `tracking=False` it knows of no guard.
    A new set-point acts through the integral alone, unless `kick` lets the gain act on it too. `derivative` is a
    time in seconds, for a plant whose second state is the speed of its first.
    """

    def __init__(
        self,
        gain: float | Array,
        reset: float,
        drive: Drive,
        tracking: bool = True,
        kick: bool = False,
        derivative: float = 0.0,
    ) -> None:
        self._derivative = derivative
        self._gain, self._rate = gain, drive.period / reset
        self._drive, self._tracking, self._kick = drive, tracking, kick
        self._last = drive.start
        self._before: Array | None = None

    def __call__(self, x: Array, reference: Array, k: int = 0, applied: Array | None = None) -> Array | None:
        drive, count = self._drive, len(self._last)
        if not (np.abs(x[: 2 if self._derivative else count]) < _NONSENSE).all():
            return None
        last = applied if self._tracking and applied is not None else self._last
        error = reference[:count] - x[:count]
        proportional = error if self._kick else -x[:count]
        if self._derivative:
            proportional = proportional - self._derivative * x[1]
        change = 0.0 if self._before is None else proportional - self._before
        self._before = proportional
        u = self._last + min(self._rate, 1.0) * (last - self._last) + self._gain * (change + self._rate * error)
        lower, upper = np.maximum(drive.lower, last - drive.most_move), np.minimum(drive.upper, last + drive.most_move)
        self._last = np.minimum(np.maximum(u, lower), upper)
        return self._last


class Thermostat:
    """Switches one relay when the first state is `band / 2` from its set-point, once the dwell has passed."""

    def __init__(self, band: float, drive: Drive, cools: bool = False) -> None:
        self._half, self._drive, self._sign = band / 2, drive, -1.0 if cools else 1.0
        self._on, self._switched = bool(drive.start[0] > drive.lower[0]), 0

    def __call__(self, x: Array, reference: Array, k: int = 0, applied: Array | None = None) -> Array:
        need = self._sign * (reference[0] - x[0])
        due = need < -self._half if self._on else need > self._half
        if due and k - self._switched >= self._drive.dwell[0]:
            self._on, self._switched = not self._on, k
        return self._drive.upper if self._on else self._drive.lower
