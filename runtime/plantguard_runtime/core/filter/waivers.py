"""Which limits the guard does not act to keep: only ever by its own readings, and never by the network's word."""

import numpy as np

from ..design import Array, Design
from .holding import CHANGED
from .load import Answer, Load, error_per_input

NEAR_LIMIT = 0.1  # half-ranges from a limit: the guard holds a plant about here against a command that leans


def needed_input(design: Design) -> Array:
    """From `[x; loads; 1; error]`, to the steady input that holds the plant at x."""
    return np.hstack([design.balance, -np.linalg.pinv(error_per_input(design), 1e-6)])


def false_offset(design: Design) -> Array:
    """From a lasting error, to how far the readings are from the truth if it comes from the sensors and not a load."""
    return np.asarray(design.gains @ np.linalg.pinv(error_per_input(design), 1e-6))


def kept_gains(design: Design) -> Array:
    """How a lasting change of each input moves the plant toward each limit that is protected."""
    return np.asarray(design.protected[:, None] * design.region.H @ design.gains)


def sides(design: Design) -> tuple[Array, Array]:
    """For each max and min, 1 if `failsafe` leads toward it; and 1 unless it leads away."""
    toward = np.append(design.leads, -design.leads)
    return (toward > 0).astype(np.float64), (toward >= 0).astype(np.float64)


class Waivers:
    """A limit is waived if it is not protected, if the plant is starting up beyond it, or if pushing has no effect.

    The guard never gives up on a limit from which `failsafe` leads away: to push from there is to fail safe.
    """

    def __init__(self, design: Design, settled_reach: Array) -> None:
        self._design, self._n = design, len(design.states)
        self._H, self._h = (part[: 2 * self._n] for part in design.region)
        self._well_inside = settled_reach[: 2 * self._n]
        self._toward, self._may_yield = sides(design)
        self._needed, self._range = needed_input(design), (design.step_rows.input_lower, design.step_rows.input_upper)
        states, self._open = design.states, design.protected[: 2 * self._n] == 0
        self._stated = np.append(states.scaled(states.upper), -states.scaled(states.lower))
        self.any_open = bool(self._open.any())
        self._kept_gains, self._false_offset = kept_gains(design), false_offset(design)
        self.reset()

    def reset(self) -> None:
        self._beyond, self.starting_up = np.zeros(2 * self._n, bool), False

    def adopt(self, other: "Waivers") -> None:
        self._well_inside, self._toward, self._may_yield = other._well_inside, other._toward, other._may_yield
        self._design, self._needed, self._kept_gains = other._design, other._needed, other._kept_gains
        self._false_offset = other._false_offset

    def start(self, x: Array) -> None:
        self._beyond = (self._H @ x > self._well_inside) & (self._toward > 0)
        self.starting_up = bool((self._beyond & (self._H @ x > self._h)).any())

    def leave_alone(self, x: Array) -> bool:
        """Whether the plant is where nobody asked for it to be held, or for its model to fit."""
        return self.starting_up or (self.any_open and bool((self._open & (self._H @ x > self._stated)).any()))

    def serves_no_limit(self, change: Array) -> bool:
        """Whether a change of the input takes the plant away from no limit but those that are not protected."""
        return bool(np.abs(change).max() > CHANGED and (self._kept_gains @ change >= 0).all())

    def review(self, z: Array, load: Load) -> None:
        """In a sample with no plan."""
        layout = self._design.layout
        values = self._H @ z[layout.reading]
        if self.starting_up:
            self._beyond &= values > self._well_inside
            self.starting_up = bool(self._beyond.any())
        if load.beyond:
            within = np.clip(z[layout.reading], -self._h[self._n :], self._h[: self._n])
            u = self._needed @ np.concatenate([within, z[layout.load], [1.0], load.quick])
            overpowered = ((u < self._range[0]) | (u > self._range[1])).any() & (values > self._h)
            # A probe that is falling out looks like a load that grows. Pushing back would break the far limit.
            truth = self._H @ (z[layout.reading] - self._false_offset @ load.quick)
            suspect = np.tile(load.unlikely(), 2) & (values > self._h - NEAR_LIMIT) & np.roll(truth > self._h, self._n)
            for side in np.flatnonzero((overpowered | suspect) & (self._may_yield > 0)):
                load.set_answer(int(side) % self._n, Answer.OVERPOWERED)

    def kept(self, answers: list[Answer]) -> Array:
        """1 for each limit that counts."""
        waived = (self._beyond & self.starting_up) | (np.tile(answers, 2) * self._may_yield > 0)
        return np.asarray(self._design.protected * np.append(~waived, np.ones(len(self._design.state_cuts.h))))
