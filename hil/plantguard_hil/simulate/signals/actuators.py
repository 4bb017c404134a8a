"""What an actuator can take, by arithmetic that the guard does not share."""

import math
from typing import NamedTuple

import numpy as np

from plantguard_runtime.core.design import Actuator, Array, Design

from ..bound import Marks

_ROUNDING = 1e-9  # of an input's range, or of a sample


class Drive(NamedTuple):
    """A plant's inputs, with their limits counted in samples."""

    period: float
    lower: Array
    upper: Array
    most_move: Array
    dwell: Array
    values: tuple[tuple[float, ...], ...]  # empty for a continuous input
    start: Array  # the input in force at first

    @property
    def restricted(self) -> bool:
        return any(self.values) or bool(self.dwell.any() or np.isfinite(self.most_move).any())


def whole_samples(seconds: Array, period: float) -> Array:
    return np.asarray(np.maximum(np.ceil(seconds / period - _ROUNDING), 0.0))


def drive_of(design: Design, start: Array) -> Drive:
    period, inputs, actuators = design.sample_time, design.inputs, design.actuators
    actuators = actuators or (Actuator(),) * len(inputs)
    most_move = np.array([math.inf if one.slew is None else one.slew * period for one in actuators])
    dwell = whole_samples(np.array([one.dwell for one in actuators]), period)
    return Drive(period, inputs.lower, inputs.upper, most_move, dwell, tuple(one.values for one in actuators), start)


def illegal(drive: Drive, inputs: Array, exempt: Marks | None = None) -> Marks:
    """The samples whose input is past a limit or not one of the values, or came too soon or too fast.

    An `exempt` sample may come at any time.
    """
    wrong, hasty = np.zeros((2, len(inputs)), bool)
    for i, u in enumerate(inputs.T):
        wrong |= (u < drive.lower[i]) | (u > drive.upper[i])
        if drive.values[i]:
            wrong |= ~np.isin(u, drive.values[i])
        moves = np.abs(np.diff(u, prepend=u[0]))
        hasty |= moves > drive.most_move[i] + _ROUNDING * (drive.upper[i] - drive.lower[i])
        switches = np.flatnonzero(moves)
        hasty[switches[1:][np.diff(switches) < drive.dwell[i]]] = True
    return np.asarray(wrong | (hasty if exempt is None else hasty & ~exempt))


class Actuators:
    """Follows commands as nearly as the limits, values, dwell and slew allow."""

    def __init__(self, drive: Drive) -> None:
        self._drive, self._restricted = drive, drive.restricted
        self._last, self._held = drive.start, drive.dwell

    def nearest(self, command: Array) -> Array:
        drive, last = self._drive, self._last
        u: Array = np.minimum(np.maximum(command, drive.lower), drive.upper)
        if not self._restricted:
            return u
        u = np.clip(u, last - drive.most_move, last + drive.most_move)
        for i, values in enumerate(drive.values):
            if values:
                u[i] = values[np.abs(np.array(values) - u[i]).argmin()]
        return np.where(self._held < drive.dwell, last, u)

    def note(self, applied: Array) -> None:
        """Call once in each sample."""
        if self._restricted:
            self._last, self._held = applied, np.where(applied == self._last, self._held + 1, 1)
