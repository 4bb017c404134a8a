"""A small excitation, added to the commands of a controller that keeps running the plant."""

import numpy as np

from plantguard_offline.spec.plant import Plant
from plantguard_runtime.core.design import Array
from plantguard_runtime.links.controllers import ControllerLink
from plantguard_runtime.links.datagrams import Echo

from .excite import ROAM, limit_rows, protected_rows
from .moves import dwell_samples

_HOLDS = (3, 60)  # samples, spread evenly in ratio: short ones show the dead time, and long ones the gain
_COAST = 3  # samples for which the last command stands in for a missing one
_OWN_TIME = 0.15  # of what is left of the window, kept from the controller for choosing the input


class Dither:
    """Each input is moved up or down by `share` of its range, at random times.

    A switched input cannot be moved a little. It takes a neighbouring value for `share` of the time instead.
    Nothing is added while the state is near a limit.
    """

    def __init__(self, plant: Plant, share: float, hold: int | None, seed: int) -> None:
        self._plant, self._share, self._limits = plant, share, limit_rows(plant)[protected_rows(plant)]
        self._dwells, self._random = dwell_samples(plant), np.random.default_rng(seed)
        self._holds = np.log([min(_HOLDS[0], hold or _HOLDS[0]), hold or _HOLDS[1]])
        self._signs = self._random.choice([-1.0, 1.0], len(plant.inputs))
        self._left = np.zeros(len(plant.inputs), int)
        self._pulses = np.zeros(len(plant.inputs))

    def added_to(self, command: Array, x: Array) -> Array:
        plant, u = self._plant, command.copy()
        if (self._limits @ plant.states.scaled(x) >= ROAM).any():
            self._left[:] = 0
            return u
        for i, actuator in enumerate(plant.actuators):
            u[i] = (
                self._switched(i, command[i], np.array(actuator.values))
                if actuator.values
                else self._moved(i, command[i])
            )
        self._left -= 1
        u, (H, h) = np.clip(u, plant.inputs.lower, plant.inputs.upper), plant.input_cuts
        return u if (H @ u <= h).all() else command

    def _moved(self, i: int, command: float) -> float:
        if self._left[i] <= 0:
            self._signs[i] = -self._signs[i]
            self._left[i] = max(round(np.exp(self._random.uniform(*self._holds))), self._dwells[i])
        return float(command + self._signs[i] * self._share * 2 * self._plant.inputs.scale[i])

    def _switched(self, i: int, command: float, values: Array) -> float:
        if self._left[i] <= 0 and self._random.random() < self._share / self._dwells[i]:
            at = int(np.abs(values - command).argmin())
            others = [place for place in (at - 1, at + 1) if 0 <= place < len(values)]
            self._pulses[i], self._left[i] = values[self._random.choice(others)], self._dwells[i]
        return float(self._pulses[i] if self._left[i] > 0 else command)


class Overlay:
    """Asks the controller in each sample, and adds a dither to its command.

    The controller is not told of the dither: one that tracks the applied input would add it up.
    """

    def __init__(self, plant: Plant, link: ControllerLink, dither: Dither) -> None:
        self._plant, self._link, self._dither = plant, link, dither
        self._command: Array | None = None
        self._wanted: Array | None = None
        self._told: Array | None = None
        self._missed = 0

    @property
    def has_started(self) -> bool:
        return self._command is not None

    def ask(self, k: int, reading: Array, now: float, deadline: float) -> Array | None:
        """None if there is no command."""
        inputs, deadline = self._plant.inputs, deadline - _OWN_TIME * max(deadline - now, 0.0)
        self._link.drain(deadline)
        echo = Echo(self._told, None if self._missed else self._command, follow=True, irregular=True)
        reply = self._link.exchange(k, reading, False, deadline, echo)
        if reply is not None and len(reply.values) == len(inputs) and np.isfinite(reply.values).all():
            self._command, self._missed = np.clip(reply.values, inputs.lower, inputs.upper), 0
        else:
            self._missed += 1
        if self._command is None or self._missed > _COAST:
            return None
        self._wanted = self._dither.added_to(self._command, reading[: len(self._plant.states)])
        return self._wanted

    def applied(self, u: Array) -> None:
        if self._command is not None and self._wanted is not None:
            is_switched = [bool(actuator.values) for actuator in self._plant.actuators]
            self._told = np.where(is_switched, u, u - (self._wanted - self._command))

    def forget_last(self) -> None:
        self._told = None

    def learn(self) -> None:
        """It keeps no model."""
