"""A rough model, learned as the experiment goes: good enough to look ahead, and never used for a design.

Everything here is scaled.
"""

from typing import NamedTuple

import numpy as np

from plantguard_runtime.core.design import Array, History

LONGEST = 16  # samples of the past: the most that a design can use
# From no memory to a long dead time.
# Noise makes a short memory underrate a plant's momentum, so some shapes have many readings.
_SHAPES = tuple(map(History._make, [(1, 1), (2, 2), (4, 4), (2, 8), (8, 8), (2, LONGEST), (12, LONGEST)]))
_WIDEST = 80  # entries of z, so that a fit takes about a millisecond
_MATURE = 150  # samples after which the widest shape would be ready, had none been lost
_PRICE = 2.0  # of each parameter, as in Akaike's criterion: too long a memory is safer than too short
_CERTAINTY = 5.0  # standard errors: a model with the wrong sign would steer into a limit, and many are tried
_RIDGE = 1e-7  # keeps a fit finite while some channel has not moved
_EFFORT = 0.05  # the cost of an input beside a state: small, since the law is there to turn a plant round
_DISCOUNT = 0.97  # the law looks about thirty samples ahead, and has a finite cost even for a goal out of reach
_ROUNDS = 30  # of the Riccati recursion: about as far as the discount looks


class Fit(NamedTuple):
    """With `s = [memory; 1; goal]`: the next s is `A @ s + B @ u`, and `u = law @ s` steers to the goal."""

    history: History
    A: Array
    B: Array
    law: Array


class _Sums:
    """The normal equations of one shape."""

    def __init__(self, history: History, n: int, m: int) -> None:
        self.history, self.steps = history, 0
        self.width = n * history.readings + m * history.inputs + 1
        self.products = np.zeros((self.width + n, self.width + n))
        # Each row adds up one input's coefficients, from the present back to some sample. The present is last in z.
        running = np.roll(np.kron(np.tri(history.inputs), np.eye(m)), -m, axis=1)
        self._totals = np.pad(running, ((0, 0), (n * history.readings, 1)))

    def solve(self) -> tuple[float, Array] | None:
        """An information criterion, and the rows. None unless the inputs are seen to act, and in which direction."""
        width, steps = self.width, self.steps
        inverse = np.linalg.inv(self.products[:width, :width] + _RIDGE * np.eye(width))
        moments = self.products[:width, width:]
        rows: Array = inverse @ moments
        squares = np.diag(self.products)[width:] - (rows * moments).sum(axis=0)
        variance = np.maximum(squares, 0) / (steps - width) + _RIDGE**2
        doubt = np.abs((self._totals @ inverse * self._totals).sum(axis=1))
        if not (np.square(self._totals @ rows) > _CERTAINTY**2 * np.outer(doubt, variance)).any():
            return None
        return float(np.log(variance).mean()) + _PRICE * width / (steps - width), rows.T


class RoughModel:
    def __init__(self, n: int, m: int) -> None:
        self._readings, self._inputs = np.zeros((LONGEST, n)), np.zeros((LONGEST, m))  # newest first
        shapes = (_Sums(history, n, m) for history in _SHAPES)
        self._shapes = [sums for sums in shapes if sums.width <= _WIDEST]
        self._unbroken = 0  # samples in a row whose input is known
        self.steps = 0
        self.mature = False  # whether a long dead time would have shown by now
        self.fit: Fit | None = None  # None until the inputs are seen to act

    def forget_last(self) -> None:
        self._unbroken = 0

    def see(self, x: Array) -> None:
        for sums in self._shapes:
            if self._unbroken >= max(sums.history):
                past = self._inputs[: sums.history.inputs]
                row = np.concatenate([self._readings[: sums.history.readings], past[1:], past[:1], [1.0], x], axis=None)
                sums.products += np.outer(row, row)
                sums.steps += 1
        self._readings[1:] = self._readings[:-1] if self.steps else x
        self._readings[0] = x
        self.steps += 1

    def apply(self, u: Array) -> None:
        self._inputs[1:] = self._inputs[:-1]
        self._inputs[0] = u
        self._unbroken += 1

    def correct(self, u: Array) -> None:
        """The latest input was in fact this."""
        self._inputs[0] = u

    def drift(self, samples: int) -> Array:
        """The reading's change in each of the last samples, on average."""
        drift: Array = (self._readings[0] - self._readings[samples]) / samples
        return drift

    def start(self, history: History, goal: Array) -> Array:
        """The s of a `Fit`, after a reading and before its input."""
        return np.concatenate(
            [self._readings[: history.readings], self._inputs[: history.inputs - 1], [1.0], goal], axis=None
        )

    def refit(self) -> None:
        ready = [sums for sums in self._shapes if sums.steps >= 1.5 * sums.width + 4]  # a few steps to spare
        self.mature = any(sums.history.inputs == LONGEST for sums in ready) or self.steps >= _MATURE
        fits = [(*found, sums.history) for sums in ready if (found := sums.solve())]
        self.fit = None
        if fits:
            _, rows, history = min(fits, key=lambda one: one[0])
            self.fit = _steered(history, rows, self._inputs.shape[1])


def _steered(history: History, rows: Array, m: int) -> Fit | None:
    n, moves = len(rows), history.transition(rows, m)
    size = len(moves)
    A, B = np.eye(size + 1 + n), np.zeros((size + 1 + n, m))
    A[:size, :size], A[:size, size], B[:size] = moves[:, :size], moves[:, -1], moves[:, size:-1]
    error = np.eye(n, len(A)) - np.eye(n, len(A), size + 1)
    cost = weight = error.T @ error
    with np.errstate(all="ignore"):
        try:
            for _ in range(_ROUNDS):
                pull = _DISCOUNT * B.T @ cost
                law = -np.linalg.solve(_EFFORT * np.eye(m) + pull @ B, pull @ A)
                closed = A + B @ law
                cost = weight + _EFFORT * law.T @ law + _DISCOUNT * closed.T @ cost @ closed
        except np.linalg.LinAlgError:
            return None
    return Fit(history, A, B, np.asarray(law, np.float64)) if np.isfinite(cost).all() else None
