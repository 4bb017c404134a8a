"""The reserve: what a load that nobody measures may be worth, in each input's terms."""

import numpy as np

from plantguard_runtime.core.design import Array

from ...spec.plant import Plant
from ..history.regressors import input_columns
from ..identify import Identified

_RARE = 0.005  # of the steps at each end do not count toward how far a channel went
_LEAST, _MOST = 0.1, 0.4  # of a full default reserve, scaled: a twentieth to a fifth of the input's range, either way
# Shares of a state's range that the logs cover, at which the default reserve is full and at which it is none. A
# controller keeps slow motions out of its logs, so they speak for less than those of an experiment.
_UNDER_CONTROL, _IN_AN_EXPERIMENT = (0.3, 0.45), (0.0, 0.25)


def logged_ranges(values: Array) -> Array:
    """The lowest and the highest of each column."""
    return np.asarray(np.quantile(values, (_RARE, 1 - _RARE), axis=0))


def default_reserve(plant: Plant, found: Identified, under_control: bool) -> Array:
    """Scaled, for each input that has none stated. It grows as the limits lie further beyond the logs.

    A slow motion that the logs hide can in the end do the work of all the input that the model needs to hold a limit.
    """
    states, steps = plant.states, found.steps
    middle = steps.readings.mean(axis=0)
    furthest = np.maximum(states.scaled(states.upper) - middle, middle - states.scaled(states.lower))
    needed = np.abs(found.layout.balance(found.model.centre)[:, : len(states)]) @ furthest
    low, high = np.clip(logged_ranges(steps.readings), states.scaled(states.lower), states.scaled(states.upper))
    share = np.interp((high - low).min() / 2, _UNDER_CONTROL if under_control else _IN_AN_EXPERIMENT, (1.0, 0.0))
    unstated = np.array([reserve is None for reserve in plant.reserve])
    return np.asarray(np.round(np.clip(needed, _LEAST, _MOST) * share, 2) * unstated)


def stated_reserve(plant: Plant) -> Array:
    return np.divide([reserve or 0.0 for reserve in plant.reserve], plant.inputs.least_scale, dtype=float)


def lasting_effect_of(reserve: Array, found: Identified) -> Array:
    """What such a load adds to each prediction error if it comes slowly, as a hidden motion does."""
    return np.asarray(np.abs(found.responses(input_columns(found.layout)).sum(axis=0)) @ reserve)


def effect_of(reserve: Array, found: Identified) -> Array:
    """The most that such a load adds to each prediction error, however it comes and goes."""
    gains = np.abs(found.responses(input_columns(found.layout))).sum(axis=0)
    unsure = np.abs(found.model.generators[:, :, found.layout.input]).sum(axis=1)
    return np.asarray((gains + unsure) @ reserve)
