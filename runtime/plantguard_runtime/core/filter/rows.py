"""The filter's check, and the QP around it, as plain arrays."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..parts import Array, ModelSet, Plans, Polytope
from ..shape.layout import Layout
from ..tolerances import ROUNDING

# A change of plan costs this much against a change of input with the same effect on the rows. Less would give a
# nearer input, and rows that the solver cannot tell apart.
_PLAN_WEIGHT = 1e-5
_WEAKEST = 1e-8  # of the strongest direction of the plan, so that an idle one still has a cost
_NO_EFFECT = 1e-9  # a row that nothing can move is left to the final check
_BELOW = 8.0  # a row with no lower side gets one that no input can reach
FREE = 2.5  # no input is this far from the operating point


class StepRows(NamedTuple):
    """An input and the next plan are good when `|rows @ [z; plan]| <= radii`, and the input is within its bounds.

    The QP finds the shortest d, where the input moves by `d[:m]` and the plan by `colour @ d[m:]`.

    With switched inputs, the plan here has two more entries for each, at its end. They draw in the most and the least
    that the law may ask of that input in the next sample, from FREE. The QP moves neither them nor the debts.
    """

    rows: Array
    radii: Array
    input_lower: Array
    input_upper: Array
    law: Array  # from [z; plan] to the input that follows the plan
    shift: Array
    colour: Array  # undoes the whitening of the plan's cost
    normals: Array  # of each row in d, with unit length, or zero
    lengths: Array  # that the normals had
    limits: Array  # that each row guards; the rows that are not the set's count as one more
    layout: Layout


def _colour(on_plan: Array, on_input: Array, free: slice) -> Array:
    gram = on_plan[:, free].T @ on_plan[:, free]
    gram += (_WEAKEST * np.trace(gram) + _NO_EFFECT) * np.eye(len(gram))
    reach = max(float(np.linalg.norm(on_input, 2)), _NO_EFFECT)
    colour = np.zeros((on_plan.shape[1],) * 2)
    colour[free, free] = np.triu(np.linalg.inv(np.linalg.cholesky(gram)).T) * reach / np.sqrt(_PLAN_WEIGHT)
    return colour


def step_rows(plans: Plans, model: ModelSet, layout: Layout, inputs: tuple[Array, Array], cuts: Polytope) -> StepRows:
    """The next memory, for every model, disturbance and load, must lie in the set together with the next plan."""
    switched, stored = np.flatnonzero(plans.debts), len(plans.shift)
    slewed = np.setdiff1d(np.flatnonzero(plans.moves), switched)
    extra = 2 * len(switched)
    z, plan, drawn_in = np.split(np.eye(layout.width + stored + extra), [layout.width, layout.width + stored])
    after = np.vstack([layout.transition(model.centre) @ z, plan])

    def robust(H: Array, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
        """Rows on the next `[memory; plan]`, as rows on the point."""
        on_errors, on_loads = np.split(H[:, layout.memory] @ layout.entry, [layout.states], axis=1)
        spread = np.abs(on_errors) @ plans.charge + np.abs(on_loads).sum(axis=1)
        return H @ after, lower + model.push(-on_errors) + spread, upper - model.push(on_errors) - spread

    def next_input(which: NDArray[np.intp], less: Array, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
        rows, lower, upper = robust(plans.law[which, :-1], lower - plans.law[which, -1], upper - plans.law[which, -1])
        return rows - less, lower, upper

    wide, far = np.full(len(switched), FREE), np.full(len(switched), FREE + _BELOW)
    groups = [
        robust(plans.H, plans.lower, plans.upper),
        (cuts.H @ z[layout.input], cuts.h - _BELOW, cuts.h + ROUNDING / 100),
        next_input(slewed, z[layout.input][slewed], -plans.moves[slewed], plans.moves[slewed]),
        next_input(switched, -drawn_in[: len(switched)], -far, wide),
        next_input(switched, drawn_in[len(switched) :], -wide, far),
    ]
    rows, lower, upper = (np.concatenate(part) for part in zip(*groups, strict=True))
    rows -= np.outer((lower + upper) / 2, z[-1])

    on_input, on_plan = rows[:, layout.input], rows[:, layout.width :]
    colour = _colour(on_plan, on_input, slice(len(switched), stored))
    normals = np.hstack([on_input, on_plan @ colour])
    lengths = np.linalg.norm(normals, axis=1)
    moves = lengths > _NO_EFFECT
    return StepRows(
        rows=rows,
        radii=(upper - lower) / 2,
        input_lower=inputs[0],
        input_upper=inputs[1],
        law=plans.law @ np.vstack([z[layout.memory], plan, z[-1]]),
        shift=np.pad(plans.shift, (0, extra)),
        colour=colour,
        normals=normals * (moves / np.maximum(lengths, _NO_EFFECT))[:, None],
        lengths=lengths * moves,
        limits=np.pad(plans.labels[:, 0], (0, len(rows) - len(plans.H)), constant_values=plans.labels[:, 0].max() + 1),
        layout=layout,
    )
