"""A linear plant's equations, with its hidden states: lags, dead time, or a model's memory."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from plantguard_runtime.core.design import Array, Design


class Dynamics(NamedTuple):
    """`x+ = A x + B u + c`, in the user's units and coordinates. The measured states come first in x."""

    A: Array
    B: Array
    c: Array


def dynamics_of(design: Design, scaled: Array) -> Dynamics:
    """A scaled `[A B c]` of the design, in the user's units. A history becomes hidden states."""
    states, inputs, history, size = design.states, design.inputs, design.history, design.memory_size
    scale, operating = history.at_rest(states.scale, inputs.scale), history.at_rest(states.operating, inputs.operating)
    rows = scale[:, None] * history.transition(scaled, len(inputs))
    A, B = rows[:, :size] / scale, rows[:, size:-1] / inputs.scale
    return Dynamics(A, B, rows[:, -1] + operating - A @ operating - B @ inputs.operating)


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
