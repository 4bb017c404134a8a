"""The Temperature Control Lab, through the `tclab` package. It is also a pattern for a class of your own."""

from collections.abc import Callable, Sequence
from typing import Any

import tclab


class Lab:
    """The states are any of T1 and T2, in °C. The inputs are any of Q1 and Q2, in %."""

    def __init__(self, states: Sequence[str], inputs: Sequence[str], device: str = "") -> None:
        self._sensors, self._heaters = [name.upper() for name in states], [name.upper() for name in inputs]
        if not (set(self._sensors) <= {"T1", "T2"} and set(self._heaters) <= {"Q1", "Q2"}):
            raise ValueError("name the states T1 or T2, and the inputs Q1 or Q2")
        self._lab = self._open(device)

    def _open(self, device: str) -> Any:
        return tclab.TCLab(device)

    def read(self) -> list[float]:
        return [getattr(self._lab, sensor) for sensor in self._sensors]

    def write(self, u: Sequence[float]) -> None:
        for heater, power in zip(self._heaters, u, strict=True):
            getattr(self._lab, heater)(power)

    def close(self) -> None:
        self._lab.close()


class Model(Lab):
    """The package's simulated lab. It starts at 21 °C, and runs on the loop's clock."""

    def __init__(self, states: Sequence[str], inputs: Sequence[str], clock: Callable[[], float]) -> None:
        super().__init__(states, inputs)
        self._clock, self._lab.tlast = clock, clock()

    def _open(self, device: str) -> Any:
        return tclab.TCLabModel(synced=False)

    def read(self) -> list[float]:
        self._lab.update(self._clock())
        return super().read()

    def write(self, u: Sequence[float]) -> None:
        self._lab.update(self._clock())
        super().write(u)
