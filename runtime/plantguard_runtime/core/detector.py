"""The anomaly detector, on the controller's side of the network."""

import numpy as np
from numpy.typing import ArrayLike

from .design import Array, Design
from .reach import expected_bounds
from .vectors import Port, as_vector, new_point, plausible


class Detector:
    """Alarms when a measurement lies outside the set that the last state and command could reach.

    Each sample, call `check` on the measurement and then `expect` with the command sent. Call `reset`
    when a measurement was lost. No call raises, whatever it is given.
    """

    def __init__(self, design: Design) -> None:
        self._z, self._x, u = new_point(design)
        self._state = Port(self._x, design.states, *plausible(design.states))
        self._input = Port(u, design.inputs, *plausible(design.inputs))
        self._reach = expected_bounds(design)
        self._normals = design.model.normals
        self._excess = np.zeros(len(self._normals))
        self._bounds: Array | None = None

    def check(self, x: ArrayLike | None) -> bool:
        """True if x cannot be the expected sample. False while nothing is expected."""
        if self._bounds is None:
            return False
        if not self._state.load(as_vector(x, self._state.shape)):
            return True
        excess = self._normals.dot(self._x, self._excess)
        excess -= self._bounds
        return not excess[excess.argmax()] <= 0.0

    def expect(self, x: ArrayLike | None, u: ArrayLike | None) -> None:
        """Predict the next sample. An unusable x or u leaves nothing expected."""
        usable = self._state.load(as_vector(x, self._state.shape)) and self._input.load(as_vector(u, self._input.shape))
        self._bounds = self._reach.at(self._z) if usable else None

    def reset(self) -> None:
        self._bounds = None
