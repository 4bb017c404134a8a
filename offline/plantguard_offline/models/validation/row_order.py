"""Whether each row holds the input that followed its reading, or the one that led up to it."""

import dataclasses

import numpy as np

from plantguard_runtime.core.design import Array, History

from ...spec.plant import Plant
from ..history.lengths import STEPS_PER_PARAMETER
from ..history.regressors import input_columns, with_history
from ..least_squares import SMALLEST_BOUND, Fit
from ..steps import Steps
from .identifiability import controlled_inputs

_MOST_STEPS = 50_000  # enough to meet the worst of the input's moves many times
_PAST = History(4, 5)  # enough to explain a lag, so that the next input does not stand in for one
_SIGNIFICANT = 40.0  # times what one more regressor explains by chance: over six standard errors


def with_next_inputs(steps: Steps) -> Steps:
    """Each step with the input of the one that follows it."""
    later, z = np.flatnonzero(steps.previous >= 0), steps.z.copy()
    z[steps.previous[later], steps.layout.input] = steps.inputs[later]
    return dataclasses.replace(steps, z=z).subset(np.isin(np.arange(len(steps)), steps.previous))


def next_input_ratio(plant: Plant, steps: Steps) -> Array:
    """The worst residual when each step is given the following step's input, over that with its own."""
    shifted = with_next_inputs(steps)
    if len(shifted) < STEPS_PER_PARAMETER * steps.layout.width:
        return np.ones(len(plant.states))
    early, own = (Fit(v.z[:_MOST_STEPS], v.successors[:_MOST_STEPS], offset=plant.offset) for v in (shifted, steps))
    return early.worst / own.worst


def input_is_a_row_late(steps: Steps) -> bool:
    """The next row's input helps to predict each step, and not because a controller chose it from the result."""
    if steps.overlap > 1.5:
        return False  # in a fast log, a row is only a small part of a period
    shifted = with_next_inputs(steps)
    long = with_history(shifted, _PAST, _MOST_STEPS)
    if len(long) < STEPS_PER_PARAMETER * long.layout.width:
        return False
    layout, without = long.layout, long.z.copy()
    without[:, layout.input] = 0.0
    helped, plain = Fit(long.z, long.successors), Fit(without, long.successors)
    explained = len(long) * (((plain.deviation + SMALLEST_BOUND) / (helped.deviation + SMALLEST_BOUND)) ** 2 - 1)
    state = int(explained.argmax())
    if explained[state] < _SIGNIFICANT * layout.inputs:
        return False
    # At one set-point, a PI's own law fits as a plant on which a step of the input has no lasting effect.
    taps = helped.rows[state, input_columns(layout)]
    if taps.sum(axis=0) @ taps[0] < taps[0] @ taps[0] / 2:
        return False
    controls = controlled_inputs(shifted)
    # A controller's answer opposes the plant's response, and an input that is logged late goes with it.
    agrees = taps[0] @ plain.rows[state, input_columns(layout)].sum(axis=0) > 0
    return not controls or (bool(agrees) and all(control.moves_alone for control in controls))
