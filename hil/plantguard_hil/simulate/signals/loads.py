"""The course of a scenario's measured loads."""

import numpy as np

from plantguard_runtime.core.design import Array, Channels

Steps = tuple[tuple[int, Array], ...]  # (first sample, value), in order; the first is at 0

_PERIODS = (100, 1000)  # samples: a load swings slowly beside the plant's own response
_LONGEST_SPELL = 200  # samples at one end of the range: time for a plant to settle there


def value_at(steps: Steps, k: int) -> Array:
    return next(value for start, value in reversed(steps) if start <= k)


class LoadCourse:
    """Follows `steps`. With none, the loads start in the middle of their ranges, and move as the disturbance does.

    A "random" load swings across its range, and an "extreme" or "worst" one jumps between its ends.
    """

    def __init__(self, loads: Channels, steps: Steps, kind: str, seed: int) -> None:
        self._loads, self._steps, self._kind = loads, steps, kind
        self._random = np.random.default_rng([seed, 5])
        self._periods = self._random.uniform(*_PERIODS, len(loads))
        self._k, self._next_jump = 0, 1
        self.now = value_at(steps, 0) if steps else loads.operating

    def advance(self) -> None:
        loads = self._loads
        self._k += 1
        if self._steps:
            self.now = value_at(self._steps, self._k)
        elif self._kind == "random":
            self.now = np.clip(loads.unscaled(np.sin(2 * np.pi * self._k / self._periods)), loads.lower, loads.upper)
        elif self._kind != "none" and self._k == self._next_jump:
            self.now = np.where(self._random.random(len(loads)) < 0.5, loads.lower, loads.upper)
            self._next_jump += int(_LONGEST_SPELL ** self._random.random())
