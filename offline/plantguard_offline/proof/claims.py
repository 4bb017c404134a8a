"""What the proofs of both policies share: how a claim fails, and the limits and worst cases that they speak of."""

import itertools

import numpy as np
from numpy.typing import ArrayLike

from plantguard_runtime.core.design import Array, Design, ModelSet


class RefutedError(Exception):
    pass


def require(holds: ArrayLike, claim: str) -> None:
    if not np.all(holds):
        raise RefutedError(claim)


def state_limits(design: Design) -> tuple[Array, Array]:
    """Each max, each min, and the cuts. An end that is not protected is infinite."""
    states, n = design.states, len(design.states)
    H = np.vstack([np.eye(n), -np.eye(n), design.state_cuts.H])
    error = np.abs(design.sensor_error)
    cuts = design.state_cuts.h - np.abs(design.state_cuts.H) @ (error / states.scale)
    h = np.concatenate([states.scaled(states.upper - error), -states.scaled(states.lower + error), cuts])
    for i, word in enumerate(design.protect):
        if word != "both":
            h[i if word == "min" else n + i] = np.inf
    return H, h


def input_range(design: Design) -> tuple[Array, Array]:
    """What a plan may ask for: the scaled min and max, within the band."""
    inputs = design.inputs
    lower, upper = inputs.scaled(inputs.lower), inputs.scaled(inputs.upper)
    if design.band is None:
        return lower, upper
    return np.maximum(lower, design.band.lower[-len(inputs) :]), np.minimum(upper, design.band.upper[-len(inputs) :])


def corners(lower: Array, upper: Array) -> Array:
    return np.where(list(itertools.product((False, True), repeat=len(lower))), upper, lower)


def model_error(model: ModelSet, x: Array, u: Array) -> Array:
    """For each state, the worst over the hulls of x and of u. The error is convex, so a corner attains it."""
    z = np.column_stack([np.repeat(x, len(u), axis=0), np.tile(u, (len(x), 1)), np.ones(len(x) * len(u))])
    return np.array([np.abs(z @ generators.T).sum(axis=1).max(initial=0.0) for generators in model.generators])


def worst_push(design: Design, H: Array) -> Array:
    """The most that a disturbance adds to each row, at the bound or at `margin` times it, from zero or its middle."""
    points = design.model.disturbance
    push, middle = (points @ H.T).max(axis=0), H @ (points.max(axis=0) + points.min(axis=0)) / 2
    return np.asarray(np.max([push, design.margin * push, middle + design.margin * (push - middle)], axis=0))
