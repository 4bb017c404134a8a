"""Where to hold the plant while no command is accepted. It only sets a wish: every input is vetted afterwards."""

from typing import NamedTuple

import numpy as np

from ..design import Array, Design, Layout, Plans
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
    rest: Array  # from [t; 1] to [x; u]

    def offset(self, layout: Layout, gain: Array) -> Array:
        """The law that holds the plant at t is `gain @ memory + offset @ [t; 1]`."""
        x, u = np.split(self.rest, [layout.states])
        return np.asarray(u - gain @ layout.at_rest(x.T, u.T).T)


def equilibria(design: Design, plans: Plans) -> Equilibria:
    n, m = len(design.states), len(design.inputs)
    weights = np.repeat([1.0, _INPUT_WEIGHT], [n, m])
    basis, _ = np.linalg.qr(weights[:, None] * plans.rest[:, :-1])
    to_plan = np.linalg.pinv(basis.T @ (weights[:, None] * plans.rest[:, :-1]))
    nearest = basis.T * weights
    normals = plans.H[:, -m:] @ to_plan
    lengths = np.linalg.norm(normals, axis=1)
    ends = (plans.labels[:, 1] < 0) & (lengths > 1e-9)
    return Equilibria(
        nearest=np.column_stack([nearest, -nearest @ plans.rest[:, -1]]),
        normals=normals[ends] / lengths[ends, None],
        lower=plans.lower[ends] / lengths[ends],
        upper=plans.upper[ends] / lengths[ends],
        rest=np.column_stack([plans.rest[:, :-1] @ to_plan, plans.rest[:, -1]]),
    )


def load_offset(design: Design, gain: Array) -> Array:
    """From a lasting `[error; loads]`, to what a law must add so that the states settle nearest to before."""
    layout = design.layout
    step = layout.transition(design.model.centre)
    B = step[:, layout.input]
    settled = np.linalg.pinv(np.eye(layout.size) - step[:, layout.memory] - B @ gain)[layout.reading]
    return np.asarray(-np.linalg.pinv(settled @ B, 1e-6) @ settled @ layout.entry)


class Holder:
    """Holds the plant at the equilibrium nearest where it stood, and gives way only as far as the planner asks."""

    def __init__(self, design: Design, plans: Plans) -> None:
        self._equilibria, self._gain, self._layout = equilibria(design, plans), plans.hold_gain, design.layout
        self.offset, self.load_offset = (
            self._equilibria.offset(self._layout, self._gain),
            load_offset(design, self._gain),
        )
        # The wish is one product, with `[memory; place; 1; error]`.
        on_error, on_loads = np.split(self.load_offset, [self._layout.states], axis=1)
        self._law = np.hstack([self._gain, self.offset, on_error])
        self._law[:, self._layout.load] += on_loads
        self._terms = np.ones(self._law.shape[1])
        ends = np.cumsum([self._layout.size, len(design.inputs), 1])
        self._memory, self._goal, _, self._error = np.split(self._terms, ends)
        self._solver = solver(self._equilibria.normals, 0)
        self._cold = np.zeros(len(self._equilibria.lower), np.intc)
        self.start(np.zeros(len(design.states)), np.zeros(len(design.inputs)))
        self.home = self._safe_place

    def start(self, x: Array, u: Array) -> None:
        """From a scaled state, and the last input."""
        places = self._equilibria
        self._place: Array = places.nearest @ np.concatenate([x, u, [1.0]])
        values = places.normals @ self._place
        self._solver.update(bupper=places.upper - values, blower=places.lower - values, sense=self._cold)
        d, _, status, _ = self._solver.solve()
        self._safe_place: Array = self._place + d if status > 0 else 0 * self._place

    def wish(self, memory: Array, retreat: float, error: list[float]) -> Array:
        """`retreat` is the share of the way to the operating point."""
        self._memory[:], self._error[:] = memory, error
        self._goal[:] = self._place + retreat * (self.home - self._place) if retreat else self._place
        wish: Array = self._law.dot(self._terms)
        return wish

    def give_way(self, wished: Array, granted: Array) -> None:
        """After a wish that was changed, move toward the nearest equilibrium that no disturbance can spoil."""
        if max(map(abs, (granted - wished).tolist())) > CHANGED:
            self._place = self._place + GIVING * (self._safe_place - self._place)
