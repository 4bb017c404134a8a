"""A heater that one reading does not describe: it acts late, through a block, on a probe that lags."""

import math
from collections import deque

import numpy as np

from plantguard_runtime.core.design import Array


class LaggingHeater:
    """Power (0 to 100 %) warms a block after a dead time. Only the probe's temperature, in °C, is measured."""

    PERIOD = 5.0
    _ROOM, _GAIN = 20.0, 0.8  # °C, and °C for each %: full power ends at 100 °C
    _BLOCK, _PROBE = 100.0, 20.0  # time constants, in seconds
    _DEAD_SAMPLES = 2
    _NOISE = 0.02  # °C

    def __init__(self, seed: int) -> None:
        self.u = np.array([40.0])  # it has rested under this
        self._block = self._ROOM + self._GAIN * 40.0
        self.x = np.array([self._block])
        self._on_the_way = deque([(40.0, 40.0, 0.0)] * self._DEAD_SAMPLES)
        self._random = np.random.default_rng(seed)

    def measure(self) -> Array:
        reading: Array = np.round(self.x + self._random.uniform(-self._NOISE, self._NOISE, 1), 2)
        return reading

    def advance(self, before: Array, after: Array, delay: float) -> None:
        self._on_the_way.append((float(before[0]), float(after[0]), delay))
        first, second, delay = self._on_the_way.popleft()
        probe = float(self.x[0])
        for power, share in (first, delay), (second, 1 - delay):  # the exact response of two lags to a held input
            end = self._ROOM + self._GAIN * min(max(power, 0.0), 100.0)
            slow, fast = (math.exp(-share * self.PERIOD / lag) for lag in (self._BLOCK, self._PROBE))
            carried = (self._block - end) * self._BLOCK / (self._BLOCK - self._PROBE)
            probe = end + carried * slow + (probe - end - carried) * fast
            self._block = end + (self._block - end) * slow
        self.x = np.array([probe])
