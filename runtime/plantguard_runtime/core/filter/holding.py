"""Where to hold the plant while no command is accepted. It only sets a wish: the planner vets every input."""

from typing import NamedTuple

import numpy as np

from ..design import Array, Design, Plans
from .planner import solver

# Among equilibria with the same state, the one whose input is nearest the last is taken.
_INPUT_WEIGHT = 0.01
CHANGED = 1e-3  # a smaller change of a wish is the solver's rounding, or not worth a move
GIVING = 0.2  # of the way, each time: a few changes stop the switching, and one does not pull the plant far


class Equilibria(NamedTuple):
    """The safe equilibria, in coordinates t in which their distance is Euclidean."""

    nearest: Array  # from [x; u; 1] to the t nearest it, safe or not
    normals: Array  # a safe one has `lower <= normals @ t <= upper`
    lower: Array
    upper: Array
    feed: Array  # the wished input is `hold_gain @ memory + feed @ [t; 1]`


def equilibria(design: Design, plans: Plans) -> Equilibria:
    n, m = len(design.states), len(design.inputs)
    weights = np.repeat([1.0, _INPUT_WEIGHT], [n, m])
    basis, _ = np.linalg.qr(weights[:, None] * plans.rest[:, :-1])
    colour = np.linalg.pinv(basis.T @ (weights[:, None] * plans.rest[:, :-1]))
    nearest = basis.T * weights
    normals = plans.H[:, -m:] @ colour
    lengths = np.linalg.norm(normals, axis=1)
    ends = (plans.labels[:, 1] < 0) & (lengths > 1e-9)
    rest = np.column_stack([plans.rest[:, :-1] @ colour, plans.rest[:, -1]])
    return Equilibria(
        nearest=np.column_stack([nearest, -nearest @ plans.rest[:, -1]]),
        normals=normals[ends] / lengths[ends, None],
        lower=plans.lower[ends] / lengths[ends],
        upper=plans.upper[ends] / lengths[ends],
        feed=rest[n:] - plans.hold_gain @ design.history.at_rest(rest[:n].T, rest[n:].T).T,
    )


class Holder:
    """Holds the plant at the equilibrium nearest where it stood, and gives way only as far as the planner asks.

    A feed is the constant part of the law that holds the plant at one equilibrium.
    """

    def __init__(self, design: Design, plans: Plans) -> None:
        self._equilibria, self._gain = equilibria(design, plans), plans.hold_gain
        self._solver = solver(self._equilibria.normals, 0)
        self._cold = np.zeros(len(self._equilibria.lower), np.intc)
        self.start(np.zeros(len(design.states)), np.zeros(len(design.inputs)))
        self.home = self._safe_feed

    def start(self, x: Array, u: Array) -> None:
        """From a scaled state, and the last input."""
        places = self._equilibria
        t = places.nearest @ np.concatenate([x, u, [1.0]])
        values = places.normals @ t
        self._solver.update(bupper=places.upper - values, blower=places.lower - values, sense=self._cold)
        d, _, status, _ = self._solver.solve()
        self._feed: Array = places.feed @ np.append(t, 1.0)
        self._safe_feed: Array = places.feed @ np.append(t + d if status > 0 else 0 * t, 1.0)

    def wish(self, memory: Array, home: bool) -> Array:
        return np.asarray(self._gain.dot(memory) + (self.home if home else self._feed))

    def give_way(self, wished: Array, granted: Array) -> None:
        """After a wish that was changed, move toward the nearest equilibrium that no disturbance can spoil."""
        if np.abs(granted - wished).max() > CHANGED:
            self._feed = self._feed + GIVING * (self._safe_feed - self._feed)
