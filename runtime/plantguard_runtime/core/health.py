"""Whether the plant still agrees with the design.

The check sees only the local reading and the input that was applied, so no attack on the network can move it.
"""

import math
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from .design import Array, Design
from .reach import expected_bounds
from .tolerances import MARGIN

# Each misfit counts STRIKE, and each good sample takes one off. One wrong reading spoils a step for each reading that
# the model uses, and its own: that many strikes do not trip.
STRIKE = 10
GROSS = 10.0  # times the bound: no decision can rest on such a reading, so one is enough to trip


class Fault(StrEnum):
    """The order is that of the C enum and of recordings: only append."""

    NONE = "the plant agrees with the design"
    MISFIT = "the model no longer fits"
    OVERDUE = "the recovery has taken longer than the design allows"
    INVALID = "a reading is outside its valid range"
    LATCHED = "an earlier trip has not been reset"
    LOAD = "a measured load is outside its range"
    DRIFT = "the plant has drifted from what its logs showed"


FAULTS = tuple(Fault)


class Health(NamedTuple):
    ok: bool = True
    fault: Fault = Fault.NONE
    state: str | None = None  # the one that is furthest out, or with LOAD the load
    excess: float = 0.0  # how far above (or, if negative, below) what was allowed, in its unit; NaN if unread
    ratio: float = 0.0  # with MISFIT, the disturbance that would explain the step, in bounds
    tripped: bool = False

    def __str__(self) -> str:
        text, side = self.fault.value, "above" if self.excess > 0 else "below"
        if self.fault == Fault.MISFIT:
            text += (
                f": {self.state} is {abs(self.excess):.3g} {side} what the last reading and input allow "
                f"({self.ratio:.3g} times the bound). This is the plant or its sensor, not the network"
            )
        elif self.state is not None and math.isnan(self.excess):
            text = f"the load {self.state} has no reading"
        elif self.state is not None:
            text += f": {self.state} is {abs(self.excess):.3g} {side} it"
        return f"{text}; tripped" if self.tripped else text


HEALTHY = Health()


def normal_table(design: Design) -> Array:
    """For each of the detector's directions: its main state, that state's units for one of its own, and W's radius."""
    model = design.model
    states = np.abs(model.normals).argmax(axis=1)
    slopes = model.normals[np.arange(len(states)), states]
    units = design.states.scale[states] / np.where(slopes == 0, 1.0, slopes)
    return np.column_stack([states, units, (model.push(model.normals) + model.push(-model.normals)) / 2 + MARGIN])


class Monitor:
    """Each sample, `check` the reading, and then `expect` from the input applied."""

    def __init__(self, design: Design, trips: bool) -> None:
        self._names, self._trips = design.readings.names, trips
        self._reach, self._normals, self._table = expected_bounds(design), design.model.normals, normal_table(design)
        self._states, self._misfit = design.states, np.zeros(len(design.states))
        self._most_strikes = STRIKE * (design.history.readings + 1)
        self._values, self._bytes = np.zeros(len(self._normals)), bytearray(len(self._normals))
        self._passes = np.frombuffer(self._bytes, np.bool_)
        self.reset()

    def reset(self) -> None:
        self._health: Health | None = HEALTHY  # None after a misfit, until it is asked for
        self.tripped, self._strikes = False, 0
        self._bounds: Array | None = None

    def adopt(self, other: "Monitor") -> None:
        """Keep the state, and go on with the constants of another region's model."""
        self._health, self._reach, self._table = self.health, other._reach, other._table

    def expect(self, z: Array, allowance: Array | None = None) -> None:
        self._bounds = self._reach.at(z)
        if allowance is not None:
            self._bounds += np.abs(self._normals).dot(allowance)

    @property
    def expecting(self) -> bool:
        return self._bounds is not None

    def forget(self) -> None:
        self._bounds = None

    def check(self, x: Array, strikes: bool = True) -> bool:
        """Whether it is a misfit. One with no strikes is reported, and does not count toward a trip."""
        bounds, self._bounds, self._health = self._bounds, None, HEALTHY
        if bounds is None:
            return False
        np.less_equal(self._normals.dot(x, self._values), bounds, self._passes)
        if 0 not in self._bytes:
            self._strikes -= self._strikes > 0
            return False
        self._values -= bounds
        self._misfit[:] = x
        self._health = None
        if strikes:
            self._strikes = min(self._strikes, self._most_strikes) + STRIKE
            if self._trips and (self._strikes > self._most_strikes or self.health.ratio > GROSS):
                self.trip()
        return True

    def advise(self, fault: Fault, channel: int | None = None, excess: float = 0.0) -> None:
        """Report what never trips, unless there is worse to report."""
        if self._health is HEALTHY:
            self._health = Health(False, fault, None if channel is None else self._names[channel], excess)

    @property
    def health(self) -> Health:
        if self._health is None:
            row = (self._values / self._table[:, 2]).argmax()
            (state, unit, radius), over = self._table[row].tolist(), float(self._values[row])
            i, excess = int(state), over * unit
            if curve := self._states.curve(i):
                effect = float(self._states.origin[i] + self._misfit[i] * self._states.scale[i])
                excess = curve.value.at(effect) - curve.value.at(effect - excess)
            self._health = Health(False, Fault.MISFIT, self._names[i], excess, 1 + over / radius)
        return self._health

    def overdue(self) -> None:
        if not self.tripped:
            self._health = Health(False, Fault.OVERDUE)
            if self._trips:
                self.trip()

    def miss(self, values: list[float] | None, lower: Array, upper: Array) -> None:
        """A number that the sensor cannot truly read is reported. It does not trip: it gets the fail-safe anyway."""
        self._bounds, self._health = None, HEALTHY
        for name, value, low, high in zip(self._names, values or (), lower.tolist(), upper.tolist(), strict=False):
            if self.health.ok and (value < low or value > high):
                self._health = Health(False, Fault.INVALID, name, value - (low if value < low else high))

    def trip(self) -> None:
        self._health = (Health(False, Fault.LATCHED) if self.health.ok else self.health)._replace(tripped=True)
        self.tripped = True
