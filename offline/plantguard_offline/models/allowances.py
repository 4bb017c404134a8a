"""Widen W for what the logs do not show: the delay to the input, an inexact clock, and the wire's rounding."""

import dataclasses

import numpy as np

from plantguard_runtime.core.design import Array, Channels, History

from ..spec.plant import Plant
from .delay import late_part
from .disturbance import widened
from .history.regressors import hostile_points, input_columns
from .identify import Identified

# Of the bound. Less is left out, as `run` has always allowed, since nobody knows a bound that closely.
_NEGLIGIBLE_ROUNDING, _GROSS_ROUNDING = 0.05, 0.15
_SHARES = np.linspace(0.25, 1, 4)  # of the delay: a shorter window must be covered too


def rounding(channels: Channels) -> Array:
    """The most that a 32-bit float is off, within the limits, scaled."""
    largest = np.maximum(np.abs(channels.lower), np.abs(channels.upper))
    error: Array = np.spacing(largest.astype(np.float32)).astype(float) / 2 / channels.scale
    return error


def _delay(plant: Plant, found: Identified) -> Array:
    """The late part of the input acts on the last input in place of this one, and they may be a whole range apart."""
    model, (n, m) = found.model, (len(plant.states), len(plant.inputs))
    share = abs((plant.input_delay or 0.0) / plant.sample_time - found.modelled_delay)
    if share < 1e-9:
        return np.zeros(n)
    if found.history != History():
        taps = np.pad(model.centre[:, input_columns(found.history, n, m)], ((0, 0), (1, 1), (0, 0)))
        steepest = 2 * (np.abs(taps[:, 1:]) + np.abs(taps[:, :-1])).max(axis=1)
        allowance: Array = share * np.maximum(steepest, np.abs(np.diff(taps, axis=1)).sum(axis=1)).sum(axis=1)
        return allowance
    late = np.max([np.abs(late_part(model.A, model.B, share * part)) for part in _SHARES], axis=0)
    # The late part of another model differs by about its share of their difference in B, and in A B.
    unsure = np.abs(model.generators).sum(axis=1)
    of_A, of_B = unsure[:, :n], unsure[:, n:-1]
    late += share * (np.maximum(np.abs(model.A), np.eye(n)) @ of_B + of_A @ (np.abs(model.B) + of_B))
    return np.asarray(2 * late.sum(axis=1))


def _clock(plant: Plant, found: Identified) -> Array:
    """A model with a history cannot be moved to another period, so its fastest steps bound the difference."""
    n, stretch = len(plant.states), np.abs(found.steps.stretch).max()
    if found.history == History() or not stretch:
        return np.zeros(n)
    z = hostile_points(plant, found.model.centre, found.history)
    allowance: Array = (
        (found.span + 1) * stretch * np.abs(z[:, :-1] @ found.model.centre[:, :-1].T - z[:, :n]).max(axis=0)
    )
    return allowance


def _wire(plant: Plant, found: Identified) -> Array:
    """The next reading's own rounding is included, so the true state stays within the limits too.

    A plant file with no input_delay may never meet a wire, so only a gross rounding of its inputs changes its design.
    `run` refuses it where the rest matters.
    """
    model, states, inputs = found.model, rounding(plant.states), rounding(plant.inputs)
    gains = np.abs(model.centre) + np.abs(model.generators).sum(axis=1)
    by_inputs, by_readings = (
        gains @ np.concatenate([found.history.at_rest(x, u), u, [0.0]]) + x
        for x, u in ((0 * states, inputs), (states, 0 * inputs))
    )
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
    }
    return with_wider_bound(dataclasses.replace(found, allowances={}), causes)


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
        allowances=found.allowances | causes,
    )
