"""The set of possible next states, `S+ = M z + W`, measured along fixed directions."""

import numpy as np

from .design import Array, Design, ModelSet
from .tolerances import MARGIN, ROUNDING


class Reach:
    """Evaluates `linear @ z + weights @ spread(z)` in buffers allocated once."""

    def __init__(self, model: ModelSet, linear: Array, weights: Array) -> None:
        n, g, d = model.generators.shape
        self._generators = model.generators.reshape(n * g, d).copy()
        self._rows = np.hstack([linear, np.repeat(weights, g, axis=1)])
        self._terms = np.zeros(d + n * g)
        self._z, self._spread = self._terms[:d], self._terms[d:]
        self._result = np.zeros(len(linear))

    def at(self, z: Array) -> Array:
        """The result lives in a buffer that the next call overwrites."""
        self._z[:] = z
        self._generators.dot(z, self._spread)
        np.abs(self._spread, self._spread)
        return self._rows.dot(self._terms, self._result)


def _support(model: ModelSet, H: Array, less: Array | float) -> Reach:
    """The largest `H @ x - less` over the next states x, row by row."""
    linear = H @ model.centre
    linear[:, -1] += model.push(H) - less
    return Reach(model, linear, np.abs(H))


def domain_excess(design: Design) -> Reach:
    """No row is positive exactly when every next state is inside the domain, by MARGIN."""
    H, h = design.scaled_domain
    return _support(design.guarded_model, H, h - MARGIN)


def expected_bounds(design: Design) -> Reach:
    """Upper bounds on `normals @ x` for an honest next state x. MARGIN allows for rounding."""
    return _support(design.model, design.model.normals, -MARGIN)


class LevelFinder:
    """Finds the lowest level that holds a state, with one product and one byte search.

    Levels need not be nested, so all are tested. Each is padded to the same number of rows and followed
    by a row that always fails. The first unbroken run of passes is then the answer.
    """

    def __init__(self, design: Design) -> None:
        widest = max(len(level.h) for level in design.levels)
        H = np.zeros((len(design.levels), widest + 1, len(design.states)))
        h = np.ones(H.shape[:2])
        h[:, -1] = -1.0
        for j, level in enumerate(design.levels):
            H[j, : len(level.h)] = level.H
            h[j, : len(level.h)] = level.h + ROUNDING
        self._H = np.asfortranarray(H.reshape(-1, H.shape[2]))
        self._h = h.ravel()
        self._values = np.zeros(h.size)
        self._bytes = bytearray(h.size)
        self._passes = np.frombuffer(self._bytes, np.bool_)
        self._run = b"\x01" * widest
        self._stride = widest + 1

    def find(self, x: Array) -> int:
        """The level of a scaled state, or -1 (which is what a failed search floors to)."""
        np.less_equal(self._H.dot(x, self._values), self._h, self._passes)
        return self._bytes.find(self._run) // self._stride
