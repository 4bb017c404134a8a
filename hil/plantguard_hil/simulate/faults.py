"""Faults of the plant itself. No promise covers them: the guard can only notice them, and say so."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from plantguard_runtime.core.design import Array, Design

SENSOR_FAULTS = ("stuck", "unplugged")
FAULTS = (*SENSOR_FAULTS, "dead", "drift")  # of the equipment
OF_READINGS = (*SENSOR_FAULTS, "missing")
KINDS = (*FAULTS, "missing", "load")


@dataclass(frozen=True)
class PlantFault:
    """One fault, from sample `start` to sample `stop`. docs/simulation.md describes each kind."""

    kind: str
    channel: int  # a state or a load for a sensor's fault, and otherwise an input
    start: int
    stop: int
    value: float | None = None

    def active(self, k: int) -> bool:
        """A gain that has drifted stays where it ended."""
        return self.start <= k and (k <= self.stop or self.kind == "drift")


class Breakdown:
    """What faulty sensors read, and what faulty actuators do."""

    def __init__(self, faults: Sequence[PlantFault], design: Design) -> None:
        self._faults = faults
        self._frozen: dict[int, float] = {}
        self._open_circuit = design.readings.lower - 2 * design.readings.scale
        self._off = np.clip(0.0, design.inputs.lower, design.inputs.upper)

    def reading(self, k: int, x: Array) -> Array:
        x = x.copy()
        for number, fault in enumerate(self._faults):
            if fault.kind == "stuck" and fault.active(k):
                x[fault.channel] = self._frozen.setdefault(number, x[fault.channel])
            elif fault.kind == "unplugged" and fault.active(k):
                x[fault.channel] = self._open_circuit[fault.channel] if fault.value is None else fault.value
            elif fault.kind == "missing" and fault.active(k):
                x[fault.channel] = np.nan
        return x

    def effect(self, k: int, u: Array) -> Array:
        u = u.copy()
        for fault in self._faults:
            i = fault.channel
            if fault.kind == "dead" and fault.active(k):
                u[i] = self._off[i] if fault.value is None else fault.value
            elif fault.kind == "drift" and fault.active(k) and fault.value is not None:
                done = min((k - fault.start + 1) / (fault.stop - fault.start + 1), 1.0)
                u[i] += done * (fault.value - 1) * (u[i] - self._off[i])
            elif fault.kind == "load" and fault.active(k) and fault.value is not None:
                u[i] += fault.value
        return u
