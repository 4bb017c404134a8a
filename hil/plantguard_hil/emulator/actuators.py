"""Relays and slow valves, which follow an input only as far as they can."""

import math
from collections.abc import Sequence

import numpy as np

from plantguard_runtime.core.design import Array
from plantguard_runtime.core.parts import Actuator

_ROUNDING = 1e-6  # of a value's size: what a 32-bit float loses, with room to spare


def _same(one: float, other: float) -> bool:
    return math.isclose(one, other, rel_tol=_ROUNDING, abs_tol=_ROUNDING)


def _nearest(actuator: Actuator, wanted: float) -> float:
    return min(actuator.values, key=lambda value: abs(value - wanted), default=wanted)


class Actuators:
    """`unfollowed` counts the periods in which some input was not one that its actuator could take."""

    def __init__(self, actuators: Sequence[Actuator], sample_time: float, start: Array) -> None:
        self._actuators, self._sample_time = actuators, sample_time
        self.position = np.array([_nearest(one, value) for one, value in zip(actuators, start.tolist(), strict=True)])
        self._held = [math.inf] * len(actuators)  # seconds since each last moved
        self.unfollowed = 0

    def follow(self, u: Array) -> Array:
        """Where they stand for the next period."""
        moved, wanted = self.position.tolist(), u.tolist()
        for i, actuator in enumerate(self._actuators):
            goal, most = _nearest(actuator, wanted[i]), (actuator.slew or math.inf) * self._sample_time
            if not _same(goal, moved[i]) and self._held[i] >= actuator.dwell * (1 - _ROUNDING):
                moved[i], self._held[i] = min(max(goal, moved[i] - most), moved[i] + most), 0.0
            self._held[i] += self._sample_time
        self.unfollowed += not all(map(_same, moved, wanted))
        self.position = np.array(moved)
        return self.position
