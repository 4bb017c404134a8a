"""Whether samples that a model leaves out explain its residual."""

import dataclasses
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from plantguard_runtime.core.design import Array, History, Layout
from plantguard_runtime.design_file import MOST_LAGS

from ...spec.plant import Plant
from ..behaviour import lateness
from ..history.lengths import STEPS_PER_PARAMETER, SURVEYED
from ..history.regressors import columns, layout_with, padded, with_history
from ..identify import Identified
from ..least_squares import Fit
from ..steps import Steps
from ..unlogged.hostile import hostile_points
from .curvature import curves

_MOST_STEPS = 50_000  # enough to meet the worst of the input's moves many times
_FAR_BACK = 4 * MOST_LAGS  # samples in which a dead time is looked for
_AS_WELL = 1.2  # times the longer history's typical residual


class Past(NamedTuple):
    """A model beside one with a longer history. The arrays have an entry for each state."""

    layout: Layout
    rows: Array  # of the longer model
    ratio: Array  # its worst residual, over that of the model's own history
    noise: Array  # that residual itself
    steered: Array  # the model's worst error that hostile commands can cause, if the longer one is the plant
    surely_steered: Array  # the same, less what chance could have put into the longer one
    curved: NDArray[np.bool_]  # whether a curve through the present sample explains as much as the past does


def compare_with_past(plant: Plant, steps: Steps, found: Identified, history: History) -> Past | None:
    """`steps` are those with no history. None if `history` adds nothing, or they are too few for it."""
    long = with_history(steps, History(*np.maximum(found.history, history).tolist()), _MOST_STEPS)
    own, longer, whole, periods = (
        found.layout,
        layout_with(steps.layout, history),
        long.layout,
        len(long) / steps.overlap,
    )
    if whole == own or periods < (STEPS_PER_PARAMETER - 2) * longer.width:
        return None
    kept, theirs = columns(own, whole), columns(longer, whole)
    short, better = (Fit(long.z[:, part], long.successors, steps.overlap, plant.offset) for part in (kept, theirs))
    rows = padded(better.rows, longer, whole)
    z = hostile_points(plant, rows, whole)
    # Only what the inputs cause counts. A disturbance that drifts is also explained by its past, but cannot be steered.
    missed = np.abs(z[:, :-1] @ (rows - padded(found.model.centre, own, whole))[:, :-1].T)
    missed -= found.model.spread(z[:, kept])
    z[:, :-1] += long.z[:, :-1].mean(axis=0)
    steered, surely = (np.maximum(missed - doubt, 0.0).max(axis=0) for doubt in (0.0, better.doubt(z[:, theirs])))
    terms = curves(np.hstack([long.readings, long.z[:, whole.load], long.inputs]), int(periods / STEPS_PER_PARAMETER))
    curved = Fit(np.hstack([terms, long.z[:, kept]]), long.successors).deviation <= _AS_WELL * better.deviation
    return Past(
        layout=longer,
        rows=better.rows,
        ratio=better.worst / short.worst,
        noise=better.worst,
        steered=steered,
        surely_steered=surely,
        curved=curved,
    )


def very_late(plant: Plant, steps: Steps, best: History) -> list[str]:
    """Clauses for the inputs that act later than any history reaches. `best` is the history that fits best."""
    far = layout_with(steps.layout, History(min(best.readings, 2), _FAR_BACK))
    whole = History(best.readings, _FAR_BACK)
    early = dataclasses.replace(steps, swings=None).subset(np.arange(len(steps)) < _MOST_STEPS)
    long = with_history(early, whole, SURVEYED)
    if min(len(long), len(steps) / steps.overlap) < STEPS_PER_PARAMETER * far.size:
        return []
    near, better = (Fit(long.z[:, columns(own, long.layout)], long.successors) for own in (layout_with(far, best), far))
    if (better.deviation > near.deviation / 2).all():
        return []
    return lateness(plant.inputs, better.rows, far, MOST_LAGS)
