"""A wire carries only some numbers. Rounding to them must pass no limit, and must be small beside the bound."""

import itertools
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


class InputRounder:
    """Gives the nearest input that the wire carries and that lies within every limit."""

    def __init__(self, spec: RigSpec, grids: Sequence[Grid]) -> None:
        inputs, self._grids, self._cuts = spec.inputs, grids, spec.input_cuts
        self._scale, self._inside = inputs.scale, inputs.operating
        self.lower = np.array([grid.around(limit)[1] for grid, limit in zip(grids, inputs.lower.tolist(), strict=True)])
        self.upper = np.array([grid.around(limit)[0] for grid, limit in zip(grids, inputs.upper.tolist(), strict=True)])
        self._floats = all(isinstance(grid, Float32) for grid in grids)
        resting = self._corner(self._inside) if (self.lower < self.upper).all() else None
        if resting is None:
            raise LinkError(
                "The wire's steps are so coarse that it cannot move every input within its limits. "
                "Use a finer scale, or send each input's deviation from a fixed value."
            )
        self._resting = resting

    def __call__(self, u: Array) -> Array:
        u = np.minimum(np.maximum(u, self.lower), self.upper)
        if not np.isfinite(u).all():
            raise LinkError("An input that is not a number cannot be sent to a rig.")
        if self._floats:  # the usual case, kept quick
            nearest: Array = u.astype(np.float32).astype(np.float64)
            H, h = self._cuts
            if not len(h) or (H @ nearest <= h).all():
                return nearest
        # In a sharp corner of the general limits, no neighbour may fit: move inward by ever more.
        for share in 0.0, *np.logspace(-24, -1, 24, base=2).tolist():
            if (found := self._corner(u + share * (self._inside - u))) is not None:
                return found
        return self._resting

    def _corner(self, u: Array) -> Array | None:
        """The nearest corner of the grid's cell around u that is within the general limits."""
        u, (H, h) = np.clip(u, self.lower, self.upper), self._cuts
        sides = np.array([grid.around(value) for grid, value in zip(self._grids, u.tolist(), strict=True)])
        sides = np.clip(sides, self.lower[:, None], self.upper[:, None])
        nearest: Array = np.where(u - sides[:, 0] <= sides[:, 1] - u, sides[:, 0], sides[:, 1])
        if (H @ nearest <= h).all():
            return nearest
        corners = np.array(list(itertools.product(*sides.tolist())))
        corners = corners[(corners @ H.T <= h).all(axis=1)]
        return corners[np.square((corners - u) / self._scale).sum(axis=1).argmin()] if len(corners) else None


def _logged_on(design: Design, i: int, grid: Grid, step: float) -> bool:
    """Whether the design's logs of state i came through this very grid, so that the bound holds its rounding."""
    states = design.states
    logged = np.unique(states.operating[i] + states.scale[i] * design.evidence.z[:, i]).tolist()
    return len(logged) >= _FEWEST_ON_GRID and all(
        min(abs(side - value) for side in grid.around(value)) <= _ON_GRID * step for value in logged
    )


def check_precision(design: Design | None, grids: Sequence[Grid], wire: str, cure: str) -> list[str]:
    """Refuse a wire whose rounding the limits do not hold for. `grids` are the states', then the inputs'.

    Returns a warning if only the design's margin covers it.
    """
    if design is None:
        return []
    states, inputs, history, n = design.states, design.inputs, design.history, len(design.states)
    limits = zip(grids, [*states.lower, *inputs.lower], [*states.upper, *inputs.upper], strict=True)
    steps = np.array([grid.step(lower, upper) for grid, lower, upper in limits])
    # A reading is rounded to the nearest step. An input may go a whole step, to stay inside a limit.
    errors = np.concatenate([steps[:n] / 2 / states.scale, steps[n:] / inputs.scale])
    for i in range(n):
        if steps[i] / 2 <= design.sensor_error[i] * (1 + 1e-9) or _logged_on(design, i, grids[i], steps[i]):
            errors[i] = 0.0
    x, u = np.hsplit(np.eye(len(steps)), [n])
    entries = np.hstack([history.at_rest(x, u), u])  # which entries of z each channel fills
    gains = np.abs(design.model.centre[:, :-1]) @ entries.T + x.T
    bound = np.ptp(design.model.disturbance, axis=0) / 2
    shares = gains * errors / np.maximum(bound, _FINEST / _NEGLIGIBLE)[:, None]
    state = int(shares.sum(axis=1).argmax())
    share, culprit = float(shares[state].sum()), int(shares[state].argmax())
    if share <= _NEGLIGIBLE:
        return []
    name = (states.names + inputs.names)[culprit]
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
