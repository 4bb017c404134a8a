"""The anomaly detector, on the controller's side of the network."""

import numpy as np
from numpy.typing import ArrayLike

from .design import Array, Design
from .memory import Memory
from .reach import expected_bounds
from .vectors import Port, as_vector, plausible


class Detector:
    """Alarms when a measurement lies outside the set that the last state and command could reach.

    Each sample, call `check` on the measurement and then `expect` with the command sent. Call `reset`
    when a measurement was lost. With a history, it is silent until it has one. No call raises, whatever it is given.
    """

    def __init__(self, design: Design) -> None:
        self._memory, self._past_inputs = Memory(design), design.history.inputs > 1
        self._x = np.zeros(len(design.states))
        self._measured = Port(self._x, design.states, *plausible(design.states))
        self._state = Port(self._memory.reading, design.states, *plausible(design.states))
        self._input = Port(self._memory.u, design.inputs, *plausible(design.inputs))
        self._reach = expected_bounds(design)
        self._normals = design.model.normals
        self._excess = np.zeros(len(self._normals))
        self._bounds: Array | None = None
        self._sent: list[float] | None = None
        self._has_state = self._has_input = False

    def check(self, x: ArrayLike | None, applied: ArrayLike | None = None, received: ArrayLike | None = None) -> bool:
        """True if x cannot be the expected sample. False while nothing is expected.

        The guard may report the input that it `applied` in the last sample, from which x is then predicted, and the
        command that it `received`. One that is not the command sent is a forgery.
        """
        if not self._has_state:
            return False
        if applied is not None and not self._predict(applied):
            return True
        if received is not None:
            heard = as_vector(received, self._input.shape)
            if heard is None or heard.tolist() != self._sent:
                return True
        if self._bounds is None:
            return False
        if not self._measured.load(as_vector(x, self._measured.shape)):
            return True
        excess = self._normals.dot(self._x, self._excess)
        excess -= self._bounds
        return not excess[excess.argmax()] <= 0.0

    def _predict(self, u: ArrayLike | None) -> bool:
        self._has_input = self._input.load(as_vector(u, self._input.shape))
        self._bounds = self._reach.at(self._memory.z) if self._has_input and self._memory.complete else None
        return self._has_input

    def expect(self, x: ArrayLike | None, u: ArrayLike | None) -> None:
        """Predict the next sample. An unusable x or u leaves nothing expected."""
        if self._past_inputs and not self._has_input:
            self._memory.reset()
        if not self._state.load(as_vector(x, self._state.shape)):
            self.reset()
            return
        self._has_state = True
        self._memory.advance()
        self._predict(u)
        self._sent = self._input.values

    def reset(self) -> None:
        self._memory.reset()
        self._has_state = self._has_input = False
        self._bounds = self._sent = None
