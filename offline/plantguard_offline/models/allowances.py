"""Widen W for what the logs do not show: the delay to the input, an inexact clock, rounding, and the reserve."""

import dataclasses

import numpy as np

from plantguard_runtime.core.design import Array, Channels

from ..spec.plant import Plant
from .delay import late_part
from .disturbance import widened
from .history.regressors import input_columns, load_columns
from .identify import Identified
from .unlogged.hostile import hostile_points
from .unlogged.reserve import effect_of, stated_reserve

# Of the bound. Less is left out, as `run` has always allowed, since nobody knows a bound that closely.
_NEGLIGIBLE_ROUNDING, _GROSS_ROUNDING = 0.05, 0.15
_SHARES = np.linspace(0.25, 1, 4)  # of the delay: a shorter window must be covered too


def rounding(channels: Channels) -> Array:
    """The most that a 32-bit float is off, within the limits, scaled."""
    largest = np.maximum(np.abs(channels.lower), np.abs(channels.upper))
    error: Array = np.spacing(largest.astype(np.float32)).astype(float) / 2 / channels.least_scale
    return error


def _delay(plant: Plant, found: Identified) -> Array:
    """The late part of the input acts on the last input in place of this one, and they may be a whole range apart."""
    model, layout, n = found.model, found.layout, len(plant.states)
    share = abs((plant.input_delay or 0.0) / plant.sample_time - found.modelled_delay)
    if share < 1e-9:
        return np.zeros(n)
    if found.remembers:
        taps = np.pad(found.responses(input_columns(found.layout)).swapaxes(0, 1), ((0, 0), (1, 1), (0, 0)))
        steepest = 2 * (np.abs(taps[:, 1:]) + np.abs(taps[:, :-1])).max(axis=1)
        allowance: Array = share * np.maximum(steepest, np.abs(np.diff(taps, axis=1)).sum(axis=1)).sum(axis=1)
        return allowance
    A, B = model.centre[:, layout.reading], model.centre[:, layout.input]
    late = np.max([np.abs(late_part(A, B, share * part)) for part in _SHARES], axis=0)
    # The late part of another model differs by about its share of their difference in B, and in A B.
    unsure = np.abs(model.generators).sum(axis=1)
    of_A, of_B = unsure[:, layout.reading], unsure[:, layout.input]
    late += share * (np.maximum(np.abs(A), np.eye(n)) @ of_B + of_A @ (np.abs(B) + of_B))
    return np.asarray(2 * late.sum(axis=1))


def _clock(plant: Plant, found: Identified) -> Array:
    """A model with a history cannot be moved to another period, so its fastest steps bound the difference."""
    n, stretch = len(plant.states), np.abs(found.steps.stretch).max()
    if not found.remembers or not stretch:
        return np.zeros(n)
    if found.noise:  # the fit's time runs fast or slow, which is like an error in each input for each of its lags
        gains = np.abs(found.responses(input_columns(found.layout))).sum(axis=(0, 2))
        return np.asarray(2 * found.history.readings * stretch * gains)
    z = hostile_points(plant, found.model.centre, found.layout)
    allowance: Array = (
        (found.span + 1)
        * stretch
        * np.abs(z[:, :-1] @ found.model.centre[:, :-1].T - z[:, found.layout.reading]).max(axis=0)
    )
    return allowance


def _wire(plant: Plant, found: Identified) -> Array:
    """The next reading's own rounding is included, so the true state stays within the limits too.

    A plant file with no input_delay may never meet a wire, so only a gross rounding of its inputs changes its design.
    `run` refuses it where the rest matters.
    """
    layout, states, unsure = found.layout, rounding(plant.states), np.abs(found.model.generators).sum(axis=1)
    by_inputs = effect_of(rounding(plant.inputs), found)
    by_readings = states + (found.reading_effects() + unsure[:, layout.reading]) @ states
    by_readings += np.abs(found.responses(load_columns(layout))).sum(axis=0) @ rounding(plant.loads)
    if plant.input_delay is None:
        matters = by_inputs > _GROSS_ROUNDING * found.own_bound
    else:
        matters = by_inputs + by_readings > _NEGLIGIBLE_ROUNDING * found.own_bound
    allowance: Array = (by_inputs + by_readings) * bool(matters.any())
    return allowance


def with_allowances(plant: Plant, found: Identified) -> Identified:
    causes = {
        "delay": _delay(plant, found) + found.allowances.get("delay", 0.0),
        "clock": _clock(plant, found),
        "rounding": _wire(plant, found),
        "reserve": effect_of(stated_reserve(plant), found),
    }
    return with_wider_bound(dataclasses.replace(found, allowances={}, reserve=stated_reserve(plant)), causes)


def with_wider_bound(found: Identified, causes: dict[str, Array]) -> Identified:
    """With W wider by each of these half-widths."""
    causes = {cause: size for cause, size in causes.items() if size.any()}
    if not causes:
        return found
    points = found.model.disturbance
    return dataclasses.replace(
        found,
        model=dataclasses.replace(found.model, disturbance=widened(points, np.sum(list(causes.values()), axis=0))),
        own_disturbance=points if found.own_disturbance is None else found.own_disturbance,
        allowances=found.allowances
        | {cause: found.allowances.get(cause, 0.0) + size for cause, size in causes.items()},
    )
