"""A wire carries only some numbers. Rounding to them must pass no limit, and must be small beside the bound."""

import itertools
import math
import struct
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from ...core.design import Array, Design
from ...errors import LinkError
from .interface import RigSpec

# Of the bound. A reading's rounding counts in two steps, so this admits about 5% of the bound in each reading.
_NEGLIGIBLE = 0.11
_FINEST = 2.0**-20  # of half a range: what 32-bit floats cost near zero, which even a bound of nothing must allow
_FEWEST_ON_GRID = 8  # logged values that all lie on a grid: too many for chance
_ON_GRID = 0.01  # of a step: room for a log's decimals and 32-bit floats
_SAME_VALUE = 0.01  # of the gap between a switched input's values: a wire that comes this near carries one
_INWARD = (0.0, *(2.0**power for power in range(-24, 0)))  # shares of the way to the operating input


class Grid(Protocol):
    """The values that one channel's wire can carry."""

    def around(self, value: float) -> tuple[float, float]:
        """The nearest value at or below, and the nearest at or above."""

    def step(self, lower: float, upper: float) -> float:
        """The widest gap between neighbours in this range."""


class Float32:
    def around(self, value: float) -> tuple[float, float]:
        single = np.float32(value)
        near = float(single)
        if near == value:
            return near, near
        other = float(np.nextafter(single, np.float32(np.inf if near < value else -np.inf)))
        return min(near, other), max(near, other)

    def step(self, lower: float, upper: float) -> float:
        return float(np.spacing(np.float32(max(abs(lower), abs(upper)))))


class Float64:
    def around(self, value: float) -> tuple[float, float]:
        return value, value

    def step(self, lower: float, upper: float) -> float:
        return 0.0


class _Switched:
    """An input that takes only some values, each as near as its wire comes."""

    def __init__(self, name: str, values: Sequence[float], grid: Grid, lower: float, upper: float) -> None:
        self._values, self._carried = values, []
        for value in values:
            sides = [min(max(side, lower), upper) for side in grid.around(value)]
            self._carried.append(near := min(sides, key=lambda side: abs(side - value)))
            if abs(near - value) > _SAME_VALUE * min(np.diff(values)):
                raise LinkError(
                    f'The wire cannot carry the value {value:g} of "{name}": the nearest is {near:g}. '
                    "Correct its scale or offset."
                )

    def around(self, value: float) -> tuple[float, float]:
        near = self._carried[int(np.abs(np.subtract(self._values, value)).argmin())]
        return near, near

    def step(self, lower: float, upper: float) -> float:
        return float(np.abs(np.subtract(self._values, self._carried)).max())


class InputRounder:
    """Gives the nearest input that the wire carries, that the actuator takes, and that lies within every limit.

    Rounding never lengthens a move past a slew. It never changes an input that is held, so it breaks no dwell.
    """

    def __init__(self, spec: RigSpec, grids: Sequence[Grid]) -> None:
        inputs, self._grids, self._cuts = spec.inputs, list(grids), spec.input_cuts
        self._scale, self._inside = inputs.scale, inputs.operating
        self.lower = np.array([grid.around(limit)[1] for grid, limit in zip(grids, inputs.lower.tolist(), strict=True)])
        self.upper = np.array([grid.around(limit)[0] for grid, limit in zip(grids, inputs.upper.tolist(), strict=True)])
        self._limits = list(zip(self.lower.tolist(), self.upper.tolist(), strict=True))
        self._most_move = np.full(len(inputs), np.inf)
        for i, actuator in enumerate(spec.actuators):
            if actuator.values:
                self._grids[i] = _Switched(inputs.names[i], actuator.values, grids[i], *self._limits[i])
            elif actuator.slew:
                self._most_move[i] = actuator.slew * spec.sample_time * (1 + 1e-9)
                if (step := grids[i].step(*self._limits[i])) > self._most_move[i]:
                    raise LinkError(
                        f'The wire carries "{inputs.names[i]}" in steps of {step:.3g}, and its slew allows only '
                        f"{self._most_move[i]:.3g} in a sample. Use a finer scale."
                    )
        is_free = not len(self._cuts.h) and np.isinf(self._most_move).all()
        self._floats = (
            struct.Struct(f"{len(inputs)}f") if is_free and all(type(g) is Float32 for g in self._grids) else None
        )
        self._asked: Array | None = None  # the last input, before and after rounding
        self._sent: Array | None = None
        resting = self._corner(self._inside) if (self.lower < self.upper).all() else None
        if resting is None:
            raise LinkError(
                "The wire's steps are so coarse that it cannot move every input within its limits. "
                "Use a finer scale, or send each input's deviation from a fixed value."
            )
        self._resting = resting

    @property
    def grids(self) -> Sequence[Grid]:
        """The wire's, with only their own values left to switched inputs."""
        return self._grids

    def __call__(self, u: Array) -> Array:
        values = _numbers(u)
        if self._floats:
            return np.array(self._nearest_floats(values, self._floats))
        if self._sent is not None and self._asked is not None and np.array_equal(u, self._asked):
            return self._sent
        u = np.clip(u, self.lower, self.upper)
        # In a sharp corner of the general limits, no neighbour may fit: move inward by ever more.
        for share in _INWARD:
            if (found := self._corner(u + share * (self._inside - u))) is not None:
                return found
        return self._resting

    def send(self, u: Array) -> Sequence[float]:
        """Round an input that is going out. The next move is measured from it."""
        if self._floats:  # the usual case, kept quick
            return self._nearest_floats(_numbers(u), self._floats)
        self._sent, self._asked = self(u), u.copy()
        sent: list[float] = self._sent.tolist()
        return sent

    def found(self, held: Array) -> Array | None:
        """Note what was read back, from which a first move is measured. None unless it is all numbers."""
        if not all(map(math.isfinite, held.tolist())):
            return None
        if self._asked is None:
            self._sent = held
        return held

    def _nearest_floats(self, values: list[float], floats: struct.Struct) -> Sequence[float]:
        within = [min(max(value, low), high) for value, (low, high) in zip(values, self._limits, strict=True)]
        return floats.unpack(floats.pack(*within))

    def _corner(self, u: Array) -> Array | None:
        """The nearest corner of the grid's cell around u that is within the general limits."""
        u, (H, h) = np.clip(u, self.lower, self.upper), self._cuts
        sides = np.array([grid.around(value) for grid, value in zip(self._grids, u.tolist(), strict=True)])
        sides = np.clip(sides, self.lower[:, None], self.upper[:, None])
        if self._sent is not None:
            reached = np.abs(sides - self._sent[:, None]) <= self._most_move[:, None]
            sides = np.where(~reached & reached[:, ::-1], sides[:, ::-1], sides)
        nearest: Array = np.where(u - sides[:, 0] <= sides[:, 1] - u, sides[:, 0], sides[:, 1])
        if (H @ nearest <= h).all():
            return nearest
        corners = np.array(list(itertools.product(*sides.tolist())))
        corners = corners[(corners @ H.T <= h).all(axis=1)]
        return corners[np.square((corners - u) / self._scale).sum(axis=1).argmin()] if len(corners) else None


def _numbers(u: Array) -> list[float]:
    values: list[float] = u.tolist()
    if any(map(math.isnan, values)):
        raise LinkError("An input that is not a number cannot be sent to a rig.")
    return values


def _logged_readings(design: Design) -> Array:
    """The states and loads of the steps that the design keeps, in the user's units."""
    z, layout = design.evidence.z, design.layout
    return np.hstack([design.states.unscaled(z[:, layout.reading]), design.loads.unscaled(z[:, layout.load])])


def _lies_on(values: Array, grid: Grid, step: float) -> bool:
    """Whether a log came through this very grid, so that the bound holds its rounding."""
    logged = np.unique(values).tolist()
    return len(logged) >= _FEWEST_ON_GRID and all(
        min(abs(side - value) for side in grid.around(value)) <= _ON_GRID * step for value in logged
    )


def _error_gains(design: Design) -> Array:
    """The most that an error of one in each state, load and input, in every sample, adds to each prediction error."""
    layout, centre = design.layout, design.model.centre
    x, load, u = np.split(
        np.eye(layout.states + layout.loads + layout.inputs), np.cumsum([layout.states, layout.loads])
    )
    moves, entry = layout.transition(centre), layout.entry
    memory, gains = entry @ np.vstack([x, load]), x
    for _ in range(layout.lags + design.settling + 1):  # after one wrong sample, through the history and the observer
        z = np.vstack([memory, u, np.zeros(u.shape[1])])
        error, u = -centre @ z, 0 * u
        memory, gains = moves @ z + entry[:, : layout.states] @ error, gains + np.abs(error)
    return gains


def check_precision(design: Design | None, grids: Sequence[Grid], wire: str, cure: str) -> list[str]:
    """Refuse a wire whose rounding the limits do not hold for. `grids` are the states', the loads', then the inputs'.

    Returns a warning if only the design's margin covers it.
    """
    parts = () if design is None else design.parts
    return [warning for part in parts for warning in _check_part(part, grids, wire, cure)][:1]


def _least_scales(design: Design) -> Array:
    """Of each state, load and input, where its curve is steepest within the band that the model serves."""
    readings, inputs = design.readings, design.inputs
    if design.band is None:
        return np.append(readings.least_scale, inputs.least_scale)
    groups = (readings, slice(len(readings))), (inputs, slice(len(readings), None))
    return np.concatenate([group.scales(*map(group.unscaled, design.band.on(part)))[0] for group, part in groups])


def _check_part(design: Design, grids: Sequence[Grid], wire: str, cure: str) -> list[str]:
    states, readings, inputs, n = design.states, design.readings, design.inputs, len(design.states)
    limits = zip(grids, [*readings.lower, *inputs.lower], [*readings.upper, *inputs.upper], strict=True)
    steps = np.array([grid.step(lower, upper) for grid, lower, upper in limits])
    # A reading is rounded to the nearest step. An input may go a whole step, to stay inside a limit.
    errors = steps / _least_scales(design) / np.repeat([2, 1], [len(readings), len(inputs)])
    for i, logged in enumerate(_logged_readings(design).T):
        if (i < n and steps[i] / 2 <= design.sensor_error[i] * (1 + 1e-9)) or _lies_on(logged, grids[i], steps[i]):
            errors[i] = 0.0
    gains = _error_gains(design)
    bound = np.ptp(design.model.disturbance, axis=0) / 2
    shares = gains * errors / np.maximum(bound, _FINEST / _NEGLIGIBLE)[:, None]
    state = int(shares.sum(axis=1).argmax())
    share, culprit = float(shares[state].sum()), int(shares[state].argmax())
    if share <= _NEGLIGIBLE:
        return []
    name = (readings.names + inputs.names)[culprit]
    found = (
        f'{wire} carries "{name}" in steps of {steps[culprit]:.3g}, and rounding can add {share:.0%} '
        f'to the disturbance bound of "{states.names[state]}"'
    )
    if share <= _NEGLIGIBLE + design.margin - 1:
        return [f"{found}. The design's margin covers that, but the detector and the health check may alarm."]
    declared = f", or with sensor_error = {steps[culprit] / 2:.3g}" if culprit < n else ""
    raise LinkError(
        f"{found}: too coarse. {cure}, for steps of at most {steps[culprit] * _NEGLIGIBLE / share:.2g}. "
        f"Or design again with margin = {np.ceil(10 * (1 + share)) / 10:g}{declared}."
    )
