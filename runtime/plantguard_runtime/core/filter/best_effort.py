"""The best that can be done where nothing is promised: the input that keeps the predicted excess least.

An input is judged by running the model ahead under the load that is seen, with that input first and then a saturated
law that steers to safety. Its cost is the sum of the squared excesses over the limits, which are drawn in as the plans'
are. Nothing here is proved. c/best_effort.c is its twin.
"""

from typing import NamedTuple

import numpy as np

from ..design import Array, Design, Plans
from .actuators import Actuators
from .holding import equilibria, load_offset

RETREATS = (0.1, 0.4, 1.0)  # the laws steer this far from where the plant is to the operating point; the best counts
GRID = 16  # steps across an input's range
ALIKE = 1e-5  # costs that differ by a smaller share do as well as each other
FARTHEST = 1e4  # half-ranges: a prediction is cut to this, so that an unstable one stays finite
_SHORTEST, _LONGEST = 16, 200  # samples ahead


class Forecast(NamedTuple):
    """The arrays that judge an input."""

    gain: Array
    offset: Array  # of the law, from `[equilibrium; 1]`
    load_offset: Array  # and from `[error; loads]`
    normals: Array  # of the limits
    reach: Array  # (samples ahead, limits)


def forecast(design: Design, plans: Plans) -> Forecast:
    layout, (H, h) = design.layout, design.region
    limit, ahead = plans.labels.T.astype(int)
    # A limit's rows run until the plan has died away to a thousandth. After a third of that, a tenth is left.
    horizon = int(np.clip(ahead.max() // 3, _SHORTEST, _LONGEST))
    widths, reach = plans.upper - plans.lower, np.tile(h, (horizon, 1))
    cuts = layout.states + layout.inputs + np.arange(len(design.state_cuts.h))
    for side, guarded in enumerate([*range(layout.states), *range(layout.states), *cuts]):
        chain = widths[(limit == guarded) & (ahead >= 0)]
        if len(chain):
            reach[:, side] -= (chain[0] - chain[np.minimum(np.arange(1, horizon + 1), len(chain) - 1)]) / 2
    gain = plans.law[:, layout.memory]
    return Forecast(gain, equilibria(design, plans).offset(layout, gain), load_offset(design, gain), H, reach)


class BestEffort:
    def __init__(self, design: Design, plans: Plans, home: Array) -> None:
        self._layout, self._cuts = design.layout, design.input_cuts
        self._forecast, self._home, self._nearest = forecast(design, plans), home, equilibria(design, plans).nearest
        self._step, self._entry = design.layout.transition(design.model.centre), design.layout.entry
        self._range = design.inputs.scaled(design.inputs.lower), design.inputs.scaled(design.inputs.upper)
        self._slew = np.array([min(motion.slew, FARTHEST) for motion in design.motions])
        self._dwell = np.array([motion.dwell for motion in design.motions])
        self._longest_dwell, self._slewed = int(self._dwell.max()), bool(self._slew.min() < FARTHEST)
        self._unstable = np.abs(np.linalg.eigvals(self._step[:, design.layout.memory])).max() > 1

    def prepare(self, z: Array, error: Array, kept: Array) -> None:
        """z holds the last input. `kept` is 1 for each limit that counts, and 0 for the others."""
        layout, ahead = self._layout, self._forecast
        self._memory, self._kept, load = z[layout.memory].copy(), kept, np.append(error, z[layout.load])
        here = self._nearest @ np.concatenate([z[layout.reading], z[layout.input], [1.0]])
        places = [np.append(here + retreat * (self._home - here), 1.0) for retreat in RETREATS]
        self._offsets = np.array(places) @ ahead.offset.T + ahead.load_offset @ load
        self._pushed = self._step.copy()
        self._pushed[:, -1] += self._entry @ load

    def _within_cuts(self, u: Array) -> Array:
        H, h = self._cuts
        return u / (u @ H.T / h).max(axis=-1, initial=1.0)[..., None] if len(h) else u

    def costs(self, first: Array, offsets: Array) -> Array:
        """For a stack of first inputs, each followed by the law with its own offset."""
        layout, ahead, (lower, upper) = self._layout, self._forecast, self._range
        z = layout.point(np.tile(self._memory, (len(first), 1)), first)
        memory, u, readings = (
            z[:, layout.memory],
            z[:, layout.input],
            np.zeros((len(ahead.reach), len(z), layout.states)),
        )
        step, gain = self._pushed.T.copy(), ahead.gain.T.copy()
        for k in range(len(readings)):
            memory[:] = z.dot(step)
            if self._unstable:
                np.clip(memory, -FARTHEST, FARTHEST, out=memory)
            readings[k] = memory[:, layout.reading]
            wish = np.minimum(np.maximum(memory.dot(gain) + offsets, lower), upper)
            if self._slewed:
                wish = np.minimum(np.maximum(wish, u - self._slew), u + self._slew)
            if k + 1 < self._longest_dwell:
                wish = np.where(k + 1 < self._dwell, u, wish)
            u[:] = self._within_cuts(wish)
        excess = np.maximum(readings @ ahead.normals.T - ahead.reach[:, None], 0.0)
        return np.asarray((excess**2).sum(axis=0) @ self._kept)

    def _inside(self, u: Array, anchor: Array) -> Array:
        """The point nearest u, on the way from `anchor`, that keeps the input cuts."""
        H, h = self._cuts
        over = H @ u > h
        if not over.any():
            return u
        share = ((h - H @ anchor)[over] / np.maximum((H @ (u - anchor))[over], 1 / FARTHEST**3)).min()
        return np.asarray(anchor + max(share, 0.0) * (u - anchor))

    def choose(self, wish: Array, actuators: Actuators) -> Array:
        """The input nearest the wish that does as well as any that is tried."""
        anchor = actuators.nearest(np.zeros(len(wish)))

        def allowed(u: Array) -> Array:
            return self._inside(actuators.nearest(u), anchor)

        wish, laws = allowed(wish), len(RETREATS)
        own = [allowed(self._forecast.gain @ self._memory + offset) for offset in self._offsets]
        firsts = np.array([wish] * laws + own)
        costs = self.costs(firsts, np.vstack([self._offsets] * 2))
        if not costs[:laws].min() > 0:
            return wish
        best = int((costs <= costs.min() * (1 + ALIKE)).argmax())
        u, offset = firsts[best], self._offsets[best % laws]
        for i in range(len(u)):
            trials = np.tile(u, (GRID + 3, 1))
            trials[1:, i] = [wish[i], *np.linspace(actuators.lower[i], actuators.upper[i], GRID + 1)]
            trials = np.array([allowed(trial) for trial in trials])
            costs = self.costs(trials, offset)
            gaps = np.where(costs <= costs.min() * (1 + ALIKE), np.abs(trials[:, i] - wish[i]), np.inf)
            u = trials[gaps.argmin()]
        return np.asarray(u)
