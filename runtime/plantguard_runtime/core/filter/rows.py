"""The filter's check, and the QP around it, as plain arrays."""

from typing import NamedTuple

import numpy as np

from ..parts import Array, History, ModelSet, Plans, Polytope
from ..tolerances import ROUNDING

# A change of plan costs this much against a change of input with the same effect on the rows. Less would give a
# nearer input, and rows that the solver cannot tell apart.
_PLAN_WEIGHT = 1e-5
_WEAKEST = 1e-8  # of the strongest direction of the plan, so that an idle one still has a cost
_NO_EFFECT = 1e-9  # a row that nothing can move is left to the final check
_BELOW = 8.0  # an input cut has no lower side, so it gets one that no input can reach


class StepRows(NamedTuple):
    """An input and the next plan are good when `|rows @ [z; plan]| <= radii`, and the input is within its bounds.

    The QP finds the shortest d, where the input moves by `d[:m]` and the plan by `colour @ d[m:]`.
    """

    rows: Array
    radii: Array
    input_lower: Array
    input_upper: Array
    law: Array  # from [z; plan] to the input that follows the plan
    shift: Array
    colour: Array
    normals: Array  # of each row in d, with unit length, or zero
    lengths: Array  # that the normals had
    limits: Array  # that each row guards; the rows on the input itself count as one more


def step_rows(plans: Plans, model: ModelSet, history: History, inputs: tuple[Array, Array], cuts: Polytope) -> StepRows:
    """The next memory, for every model and disturbance, must lie in the set together with the next plan."""
    n, m = len(model.centre), len(plans.law)
    size = history.size(n, m)
    felt = plans.H[:, :n]
    error = np.abs(felt) @ plans.charge
    lower = np.concatenate([plans.lower + model.push(-felt) + error, cuts.h - _BELOW])
    upper = np.concatenate([plans.upper - model.push(felt) - error, cuts.h + ROUNDING / 100])
    on_z = np.vstack([plans.H[:, :size] @ history.transition(model.centre, m), np.pad(cuts.H, ((0, 0), (size, 1)))])
    on_z[:, -1] -= (lower + upper) / 2
    on_u, on_plan = on_z[:, size:-1], np.pad(plans.H[:, size:], ((0, len(cuts.h)), (0, 0)))

    gram = on_plan.T @ on_plan
    gram += (_WEAKEST * np.trace(gram) + _NO_EFFECT) * np.eye(len(gram))
    reach = max(float(np.linalg.norm(on_u, 2)), _NO_EFFECT)
    colour = np.triu(np.linalg.inv(np.linalg.cholesky(gram)).T) * reach / np.sqrt(_PLAN_WEIGHT)
    normals = np.hstack([on_u, on_plan @ colour])
    lengths = np.linalg.norm(normals, axis=1)
    moves = lengths > _NO_EFFECT
    law = plans.law
    return StepRows(
        rows=np.hstack([on_z, on_plan]),
        radii=(upper - lower) / 2,
        input_lower=inputs[0],
        input_upper=inputs[1],
        law=np.hstack([law[:, :size], np.zeros((m, m)), law[:, -1:], law[:, size:-1]]),
        shift=plans.shift,
        colour=colour,
        normals=normals * (moves / np.maximum(lengths, _NO_EFFECT))[:, None],
        lengths=lengths * moves,
        limits=np.pad(plans.labels[:, 0], (0, len(cuts.h)), constant_values=plans.labels[:, 0].max() + 1),
    )
