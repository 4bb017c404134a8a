"""Many a valve does nothing more in the last part of its travel, and a controller's logs seldom go there.

A filter brakes with all of its input, as late as it can, so it would count on an effect that the valve does not have.
A larger margin leaves room for that, and the detector stays as sharp as it was.
"""

import dataclasses

import numpy as np

from plantguard_runtime.core.design import Array
from plantguard_runtime.design_file import MOST_MARGIN

from ..models.unlogged.reserve import effect_of, logged_ranges
from ..sets.resting import rest_box
from .candidate import Candidate
from .ranking import Attempt

_END = 0.15  # of an input's range, at each end
_LOST = 0.2  # scaled: the effect that may be missing there
_BRIEF = 0.02  # of the steps at each end: an input has not stayed for long enough to show a lasting error
_SHARES = 0.75 ** np.arange(10)
_NEGLIGIBLE = 1.1  # times the margin
_MOST_COST = 0.08  # of a half-range, at each limit


def _lacking(candidate: Candidate) -> float:
    """As a share of the bound. It seldom meets the worst noise, and the other allowances for the unlogged count."""
    plant, found, inputs = candidate.plant, candidate.found, candidate.plant.inputs
    low, high = np.quantile(found.steps.inputs, (_BRIEF, 1 - _BRIEF), axis=0)
    untried = np.maximum(low - inputs.scaled(inputs.lower), inputs.scaled(inputs.upper) - high) > 2 * _END
    untried &= [not inputs.curve(j) and not actuator.values for j, actuator in enumerate(plant.actuators)]
    held = found.own_bound + found.allowances.get("reserve", 0.0) + found.allowances.get("curvature", 0.0)
    return float(np.max((np.hypot(found.own_bound, effect_of(_LOST * untried, found)) - held) / found.model.bound))


def _with_margin(candidate: Candidate, margin: float) -> Candidate:
    note = f"The logs seldom take an input near its ends, where a valve may do less, so the margin is {margin:g}."
    plant = dataclasses.replace(candidate.plant, margin=margin, notes=(*candidate.plant.notes, note))
    problem = dataclasses.replace(candidate.problem, model=candidate.found.model.with_margin(margin))
    return dataclasses.replace(candidate, plant=plant, problem=problem, bare=candidate.bare or candidate)


def _is_cheap(before: tuple[Array, Array], attempt: Attempt) -> bool:
    """Whether the plant can still rest wherever the logs did, and nearly wherever it could."""
    (lowest, highest), after = logged_ranges(attempt.candidate.found.steps.readings), rest_box(attempt.problem)
    needed = np.minimum(lowest, before[0] + _MOST_COST), np.maximum(highest, before[1] - _MOST_COST)
    return after is not None and bool((after[0] <= needed[0]).all() and (needed[1] <= after[1]).all())


def with_dead_ends(best: Attempt) -> Attempt:
    """With as much of that margin as is cheap. A stated margin or bound is the user's word."""
    candidate, stated = best.candidate, best.candidate.survey.plant
    if best.policy != "filter" or stated.margin is not None or not stated.estimates_all:
        return best
    factors = [factor for factor in 1 + _SHARES * _lacking(candidate) if factor > _NEGLIGIBLE]
    if not factors or (before := rest_box(best.problem)) is None:
        return best
    margins = (min(round(float(factor) * (candidate.plant.margin or 1.0), 1), MOST_MARGIN) for factor in factors)
    wider = (dataclasses.replace(best, candidate=_with_margin(candidate, margin)) for margin in margins)
    return next((each for each in wider if _is_cheap(before, each) and each.family), best)
