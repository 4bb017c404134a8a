"""Turn the inputs that an experiment wants into ones that the actuators can take."""

import math

import numpy as np

from plantguard_offline.spec.plant import Plant
from plantguard_runtime.core.design import Array


def dwell_samples(plant: Plant) -> list[int]:
    return [max(math.ceil(actuator.dwell / plant.sample_time - 1e-9), 1) for actuator in plant.actuators]


def most_moves(plant: Plant) -> Array:
    """In one sample, in the user's units."""
    return np.array([(actuator.slew or math.inf) * plant.sample_time for actuator in plant.actuators])


class Mover:
    """A switched input gives what is wanted on average: it takes the value that leaves the least owed.

    Until it is told otherwise, it takes the actuators to stand at `failsafe`, as a rig leaves them.
    """

    def __init__(self, plant: Plant) -> None:
        self._values, self._dwells = [np.array(one.values) for one in plant.actuators], dwell_samples(plant)
        self._most, self._cuts = most_moves(plant), plant.input_cuts
        self._last, self._owed = plant.failsafe, np.zeros(len(plant.inputs))
        self._held = np.array(self._dwells)  # samples for which each has stood
        self._wanted = self._last

    def legal(self, wanted: Array) -> Array:
        self._wanted, u = wanted, np.clip(wanted, self._last - self._most, self._last + self._most)
        for i, (values, dwell) in enumerate(zip(self._values, self._dwells, strict=True)):
            if self._held[i] < dwell:
                u[i] = self._last[i]
            elif len(values) and np.isclose(values, wanted[i]).any():  # it can be had, so nothing is owed
                u[i], self._owed[i] = wanted[i], 0.0
            elif len(values):
                u[i] = values[np.abs(values - wanted[i] - self._owed[i] / dwell).argmin()]
        H, h = self._cuts
        return u if (H @ u <= np.maximum(h, H @ self._last) + 1e-9 * np.abs(h)).all() else self._last

    def applied(self, u: Array) -> None:
        self._owed += self._wanted - u
        for i, values in enumerate(self._values):  # a debt that a guard or a limit made is not paid back later
            most = np.ptp(values) * self._dwells[i] if len(values) else 0.0
            self._owed[i] = min(max(self._owed[i], -most), most)
        self._held, self._last = np.where(np.isclose(u, self._last), self._held + 1, 1), u

    def found(self, held: Array) -> None:
        """The actuators stand here, and may have moved only a sample ago."""
        near = [
            values[np.abs(values - at).argmin()] if len(values) else at
            for values, at in zip(self._values, held, strict=True)
        ]
        self._last, self._held = np.array(near), np.ones(len(held), int)
