"""Find and drop the steps that no model of the rest explains."""

import numpy as np

from plantguard_runtime.core.design import Array
from plantguard_runtime.errors import DesignError

from ..spec.plant import Plant
from .least_squares import SMALLEST_BOUND, Fit, robust_residuals
from .steps import Indices, Steps

_CLEARLY_BETTER = 0.8  # of the worst residual that is left; short of this, both choices are as good
_STANDS_OUT = 4.0  # times the worst of all the other steps
_MOST_DROPPED = 0.25  # of the steps, when a bound is estimated from the rest
_NAMED = 4  # places in a message
_RAREST = 0.01  # of the steps: more than this many are how the plant behaves, not faults


def _by_least_squares(z: Array, y: Array, count: int) -> Indices:
    """A few at a time, so that one wild row cannot hide behind another."""
    left, dropped = np.arange(len(z)), np.zeros(0, np.intp)
    while len(dropped) < count:
        residuals = np.abs(y[left] - z[left] @ np.linalg.lstsq(z[left], y[left])[0])
        badness = (residuals / (np.median(residuals, axis=0) + SMALLEST_BOUND)).max(axis=1)
        worst = np.argsort(-badness, kind="stable")[: max(1, (count - len(dropped)) // 4)]
        dropped, left = np.append(dropped, left[worst]), np.delete(left, worst)
    return dropped


def check_enough_are_left(plant: Plant, z: Array) -> None:
    if len(z) - plant.data.drop_outliers < 2 * z.shape[1]:
        raise DesignError(f"drop_outliers = {plant.data.drop_outliers} leaves too few steps. Lower it.")
    if plant.estimates and plant.data.drop_outliers > _MOST_DROPPED * len(z):
        raise DesignError(
            f"drop_outliers = {plant.data.drop_outliers} is more than {_MOST_DROPPED:.0%} of the {len(z)} steps, "
            "so the rest would understate the noise. Lower it, or empty the faulty cells in the logs."
        )


def without_outliers(plant: Plant, steps: Steps) -> tuple[Steps, list[str]]:
    """Drop the steps that fit worst. A reading so wild that it bends least squares to itself needs the robust fit."""
    if not (count := plant.data.drop_outliers):
        return steps, []
    z, y = steps.z if plant.offset else steps.z[:, :-1], steps.successors
    check_enough_are_left(plant, z)
    choices = _by_least_squares(z, y, count), np.argsort(-robust_residuals(z, y).max(axis=1), kind="stable")[:count]
    usual, robust = (Fit(np.delete(z, gone, axis=0), np.delete(y, gone, axis=0)).worst for gone in choices)
    gone = choices[int(np.prod(robust / usual) < _CLEARLY_BETTER)]
    return steps.subset(~np.isin(np.arange(len(steps)), gone)), [steps.place(step) for step in gone]


def wild_steps(steps: Steps) -> Indices:
    """The few steps, if any, that stand far out from all the others, in the order of the logs."""
    plain = np.abs(Fit(steps.z, steps.successors).residuals)
    if (plain.max(axis=0) <= _STANDS_OUT * np.quantile(plain, 0.9, axis=0)).all():
        return np.zeros(0, np.intp)  # as in most logs, and this saves the robust fit
    size = robust_residuals(steps.z, steps.successors).max(axis=1)
    order = np.argsort(-size, kind="stable")[: max(2, round(_RAREST * len(steps))) + 1]
    gaps = np.flatnonzero(size[order[:-1]] > _STANDS_OUT * np.maximum(size[order[1:]], 1.0))
    return np.sort(order[: gaps[-1] + 1]) if len(gaps) else order[:0]


def wild_places(steps: Steps, wild: Indices) -> str:
    """Where they are. Two that meet at a row blame that row."""
    places, ends = [], {(log, last) for log, _, last in steps.places[wild].tolist()}
    starts = {(log, first) for log, first, _ in steps.places[wild].tolist()}
    for step, (log, first, last) in zip(wild, steps.places[wild].tolist(), strict=True):
        if (log, first) not in ends:
            places.append(f"{steps.sources[log]} line {last}" if (log, last) in starts else steps.place(step))
    return ", ".join(places[:_NAMED]) + f" and {len(places) - _NAMED} more" * (len(places) > _NAMED)
