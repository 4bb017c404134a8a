"""Fit a model with a history. It is one model, and W holds all that is not known about it."""

import dataclasses
import itertools

import numpy as np

from plantguard_runtime.core.design import Array, Evidence, History, ModelSet
from plantguard_runtime.errors import DesignError

from ...spec.plant import Plant
from ..delay import late_part
from ..disturbance import check_general_set, contradiction, disturbance_set, sensor_share, stated_box, widened
from ..identify import Identified, estimated_bound, worst_steps
from ..least_squares import SMALLEST_BOUND, Fit, robust_residuals
from ..model_set import Regression
from ..operating_point import recentred
from ..outliers import check_enough_are_left
from ..steps import Steps
from ..unlogged.hostile import hostile_points
from .lengths import STEPS_PER_PARAMETER
from .regressors import ancestors, columns, input_columns, layout_with, padded, with_history
from .smoothing import Form, SummedFit

_MOST_STEPS = 200_000  # times 53 regressors is what a small machine can factor
_ECHO = 0.25  # of a step's residual: if the one before is as bad as this, the fault began there
_TYPICAL = 0.9  # of the hostile steps; the rest seldom meet the worst noise, and are too rare to build up


def without_faults(plant: Plant, steps: Steps, history: History) -> tuple[Steps, list[str]]:
    """Drop the steps on each side of the worst readings. The later steps that remember one go with them."""
    if not (count := plant.data.drop_outliers):
        return steps, []
    chain, long = ancestors(steps, max(history) + 1), with_history(steps, history)
    check_enough_are_left(plant, long.z)
    size, following = np.zeros(len(steps) + 1), np.full(len(steps) + 1, -1)
    size[np.flatnonzero(chain[-2] >= 0)] = robust_residuals(long.z, long.successors).max(axis=1)
    following[steps.previous] = np.arange(len(steps))
    gone: dict[int, None] = {}
    for step in np.argsort(-size[:-1], kind="stable"):
        if len(gone) >= count:
            break
        if not any(back in gone for back in chain[:, step].tolist()):
            first = int(next(back for back in chain[::-1, step] if size[back] >= _ECHO * size[step] and back >= 0))
            gone |= dict.fromkeys(back for back in (first, int(following[first])) if back >= 0)
    dropped = list(gone)[:count]
    return steps.subset(~np.isin(np.arange(len(steps)), dropped)), [steps.place(step) for step in dropped]


def identify_with_history(plant: Plant, steps: Steps, form: Form, dropped: list[str]) -> tuple[Plant, Identified]:
    """The plant comes back with its operating point at an equilibrium of the model."""
    n, history = len(plant.states), form.history
    steps = with_history(steps, history, _MOST_STEPS)
    layout, width = steps.layout, layout_with(steps.layout, form.fitted).width
    if (periods := round(len(steps) / max(steps.overlap, 1))) < (needed := STEPS_PER_PARAMETER * width):
        raise DesignError(
            f"Too little excitation: the logs hold {periods} steps with {max(history) - 1} unbroken periods before "
            f"them, and history = {list(history)} needs {needed}. Log a longer run (plantguard collect), or shorten it."
        )
    middle, stated = stated_box(plant)
    estimated, targets = np.isnan(stated), steps.successors - middle
    fit = SummedFit(form, layout, steps.z, targets, steps.overlap, plant.offset)
    sensed = sensor_share(plant, fit.rows[:, layout.readings]) + np.where(estimated, 0.0, steps.slack)
    _check_stated(plant, steps, fit, np.maximum(stated + sensed, SMALLEST_BOUND), sensed)

    kept = worst_steps(fit.residuals)
    model = ModelSet(fit.rows, np.zeros((n, 1, steps.z.shape[1])), np.zeros((1, n)), np.zeros((0, n)))
    evidence = Evidence(steps.z[kept], targets[kept], fit.worst, fit.rows)
    found = Identified(
        model=model,
        evidence=evidence,
        steps=steps,
        estimated=estimated.tolist(),
        dropped=dropped,
        modelled_delay=float(steps.late.mean()),
        span=form.span,
        fitter=lambda some: SummedFit(form, layout, some.z, some.successors, some.overlap, plant.offset),
    )
    moved, found = recentred(plant, found)

    hostile = hostile_points(moved, found.model.centre, layout, fit.residuals)
    doubt = np.quantile(fit.doubt(hostile + steps.z[0] - found.steps.z[0]), _TYPICAL, axis=0)
    half = np.where(estimated, np.hypot(estimated_bound(fit.residuals, fit.worst), doubt), stated + doubt) + sensed
    half = np.maximum(half, fit.worst * (1 + 1e-6))
    points, normals = disturbance_set(plant, half, half - np.nan_to_num(stated))
    if plant.disturbance_vertices is not None:  # the fit's own residuals may lie a little outside the stated set
        outside = (fit.residuals + middle) @ normals.T - (points @ normals.T).max(axis=0)
        points = widened(points, np.full(n, outside.max())) if outside.max() > 0 else points
    return moved, dataclasses.replace(
        found, model=dataclasses.replace(found.model, disturbance=points, normals=normals)
    )


def _check_stated(plant: Plant, steps: Steps, fit: Fit, given: Array, sensed: Array) -> None:
    z = steps.z if plant.offset else steps.z[:, :-1]
    for i in np.flatnonzero(fit.worst > given):
        # No fit has a worst residual below the root mean square of this one, which saves an LP.
        least = float(np.sqrt(np.mean(fit.residuals[:, i] ** 2)))
        if least <= given[i] and np.linalg.cond(z) < 1e9:
            least = Regression(z).minimax(fit.residuals[:, i]).worst
        if least > given[i] * (1 + 1e-6):
            raise contradiction(plant, steps, int(i), given[i], least, fit.residuals[:, i])
    check_general_set(plant, steps, z, fit.rows[:, : z.shape[1]], sensed)


def delayed(plant: Plant, found: Identified, share: float) -> Identified:
    """The model with its inputs a further `share` of a period late. It remembers one more input."""
    n, history = len(plant.states), History(found.history.readings, found.history.inputs + 1)
    layout = layout_with(found.layout, history)
    before, taps = padded(found.model.centre, found.layout, layout), input_columns(layout)
    rows = before.copy()
    for now, later in itertools.pairwise(taps):
        B = before[:, now]
        late = late_part(before[:, layout.reading], B, share) if history.readings == 1 else share * B
        rows[:, now] -= late
        rows[:, later] += late
    # Where an input acts over two periods, the samples do not show how it acts inside them.
    sizes = np.abs(before[:, taps])
    unknown = 4 * min(share, 1 - share) * np.minimum(sizes[:, :-1], sizes[:, 1:]).max(axis=1).sum(axis=1)
    z = np.zeros((len(found.evidence.z), rows.shape[1]))
    z[:, columns(found.layout, layout)] = found.evidence.z
    z[:, taps[-1]] = z[:, taps[-2]]  # the oldest input had no effect on the logged step, so any will do
    successors = found.evidence.successors + z @ (rows - before).T
    return dataclasses.replace(
        found,
        model=dataclasses.replace(found.model, centre=rows, generators=np.zeros((n, 1, rows.shape[1]))),
        evidence=dataclasses.replace(found.evidence, z=z, successors=successors, fit=rows),
        layout=layout,
        allowances={"delay": unknown},
        undelayed=found,
        modelled_delay=found.modelled_delay + share,
    )
