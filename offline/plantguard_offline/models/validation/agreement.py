"""How far a least-squares model is from the fit by prediction error, which feedback and noise do not bias."""

import numpy as np

from plantguard_runtime.core.design import Array, History

from ...spec.plant import Plant
from ..behaviour import responses_of
from ..history.regressors import columns, layout_with, mean_point, padded
from ..identify import Identified
from ..innovation.structure import InnovationFit
from ..unlogged.hostile import hostile_runs

# Of the hostile steps; the rest are too rare to build up. A controller's logs lack the sharp moves with which a guard
# brakes at a limit, so there nearly all count.
_TYPICAL, _NEARLY_ALL = 0.9, 0.995
_HORIZON = 2000  # samples of a step response
_SETTLED, _APART = 0.05, 0.5  # of its size: what it may gain in their second half, and what is another level
_COVERED = 0.6  # of the bound: in squares, its own factor of 1.25 holds so much


def bias_of(plant: Plant, found: Identified, reference: InnovationFit, under_control: bool) -> Array:
    """What the bound lacks for hostile commands, if the reference is the plant. `plant` is the reference's."""
    found = found.undelayed or found
    whole = layout_with(found.layout, History(*np.maximum(found.history, reference.layout.history).tolist()))
    rows = padded(reference.rows, reference.layout, whole)
    runs = hostile_runs(plant, rows, whole)
    # Both fit the logs' mean, so they are compared from there, and their operating points do not matter.
    unusual = runs.z[runs.inside] - mean_point(reference.steps, whole)
    errors = np.abs(unusual @ (rows - padded(found.model.centre, found.layout, whole)).T)
    errors -= found.model.spread(unusual[:, columns(found.layout, whole)] + found.steps.z.mean(axis=0))
    error, bound = np.quantile(errors, _NEARLY_ALL if under_control else _TYPICAL, axis=0), found.own_bound
    return np.where(error > _COVERED * bound, np.hypot(bound, error) - bound, 0.0)


def settles_elsewhere(found: Identified, reference: InnovationFit) -> bool:
    """Whether a step takes it to quite another level than the reference. Not judged if that is slow to settle."""
    theirs = responses_of(reference.rows, reference.layout, _HORIZON)
    own, size = responses_of(found.model.centre, found.layout, _HORIZON)[-1], np.abs(theirs[-1]).max(axis=0)
    settled = np.abs(theirs[-1] - theirs[_HORIZON // 2]).max(axis=0) < _SETTLED * size
    return bool((settled & (np.abs(own - theirs[-1]).max(axis=0) > _APART * size)).any())
