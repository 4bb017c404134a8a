"""A linear plant's equations, with its hidden states: lags, dead time, or a model's memory."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from plantguard_runtime.core.design import Array, Design, Polytope


class Dynamics(NamedTuple):
    """`x+ = A x + B u + c`, in the user's units and coordinates, or in effects where a channel has a curve.

    The measured states come first in x. Measured loads follow the inputs in u.
    """

    A: Array
    B: Array
    c: Array


def memory_units(design: Design) -> tuple[Array, Array]:
    """The scale and the origin of each entry of the memory. Past errors stay scaled."""
    states, inputs, loads, layout = design.states, design.inputs, design.loads, design.layout
    scale = layout.at_rest(states.scale, inputs.scale, loads.scale)
    scale[layout.past_errors] = 1.0
    return scale, layout.at_rest(states.origin, inputs.origin, loads.operating)


def domain_in_effects(design: Design) -> Polytope:
    H = design.scaled_domain.H / design.states.scale
    return Polytope(H, design.scaled_domain.h + H @ design.states.origin)


def dynamics_of(design: Design, scaled: Array) -> Dynamics:
    """A scaled model of the design, in the user's units. Its memory becomes hidden states."""
    inputs, layout, (scale, operating) = design.inputs, design.layout, memory_units(design)
    rows = scale[:, None] * layout.transition(scaled)
    A, B = rows[:, layout.memory] / scale, rows[:, layout.input] / inputs.scale
    c = rows[:, -1] + operating - A @ operating - B @ inputs.origin
    B = np.hstack([B, A[:, layout.load]])
    A[:, layout.load] = 0.0
    return Dynamics(A, B, c)


def carry_of(design: Design) -> Array | None:
    """How the disturbance on the measured states also enters the hidden ones, in a model with past errors."""
    n = len(design.states)
    carry = design.layout.entry[n:, :n] / design.states.scale
    return carry if carry.any() else None


def with_dead_time(dynamics: Dynamics, samples: Sequence[int]) -> Dynamics:
    """The same plant behind a pipe for each input, which holds it back by that many samples."""
    size, extra = len(dynamics.A), sum(samples)
    A, B = np.pad(dynamics.A, (0, extra)), np.pad(dynamics.B, ((0, extra), (0, 0)))
    for i, length in enumerate(samples):
        if length:
            A[:, size + length - 1], B[:, i] = B[:, i], np.eye(len(A))[size]
            A[size + 1 : size + length, size : size + length - 1] = np.eye(length - 1)
            size += length
    return Dynamics(A, B, np.pad(dynamics.c, (0, extra)))


def settled(dynamics: Dynamics, x: Array, u: Array) -> Array:
    """x, followed by the hidden states of a plant that has stood at x under u."""
    (A, B, c), n = dynamics, len(x)
    if n == len(A):
        return x
    balance, drive = np.eye(len(A) - n) - A[n:, n:], A[n:, :n] @ x + B[n:] @ u + c[n:]
    return np.concatenate([x, np.linalg.lstsq(balance, drive, rcond=None)[0]])


def modelled_delay(design: Design) -> float:
    """The seconds of input delay that the design's model already holds, and a plant made from it must not add."""
    delay = design.origin.get("modelled_delay")
    return float(delay) if isinstance(delay, int | float) and 0 <= delay <= design.sample_time else 0.0
