"""The recent readings and inputs, for a design with a history."""

import numpy as np

from .design import Array, Design
from .vectors import new_point


class Memory:
    """Keeps `z = [memory; u; 1]`. Each sample, write `reading` and call `advance`, then write `u`."""

    def __init__(self, design: Design) -> None:
        self.z, self._x, self.u = new_point(design)
        self._design, self._size = design, design.memory_size
        self._lags, self._readings = max(design.history), design.history.readings
        self.remembers = self._lags > 1
        self.reading = np.zeros(len(self._x)) if self.remembers else self._x
        present = np.eye(len(self._x), len(self.z))
        self._sources = design.history.transition(present, len(self.u)).argmax(axis=1)
        self._input_range = design.inputs.scaled(design.inputs.lower), design.inputs.scaled(design.inputs.upper)
        self.reset()

    def reset(self) -> None:
        self._fresh, self._guessed, self._waiting = True, 0, self._lags - 1
        self.complete = not self.remembers  # every entry is a true reading or input

    def next_point(self, reading: Array) -> Array:
        """What z would be after a scaled reading. With no past, the plant is taken to have been at rest."""
        z, n = self.z.copy(), len(reading)
        if self._fresh:
            u = np.clip(self._design.balance @ np.append(reading, 1.0), *self._input_range)
            z[:-1] = np.concatenate([self._design.history.at_rest(reading, u), u])
        else:
            z[: self._size] = self.z[self._sources]
            filled = self._readings if self._guessed > self._lags else 1
            z[: n * filled].reshape(filled, n)[:] = reading
        return z

    def advance(self) -> None:
        if self.remembers:
            self.z[:] = self.next_point(self.reading)
            self.complete, self._waiting = self._waiting == 0, max(self._waiting - 1, 0)
            self._fresh, self._guessed = False, 0

    def miss(self, samples: int, input_known: bool) -> None:
        """No reading came. The model's prediction stands in, but over a long gap it would only drift."""
        for _ in range(min(samples, self._lags + 1) if self.remembers else 0):
            guess = self._design.model.centre.dot(self.z) if self._guessed < self._lags else self._x.copy()
            self.z[: self._size] = self.z[self._sources]
            self._x[:] = guess
            self._guessed += 1
        self._waiting = max(self._waiting, (self._readings if input_known else self._lags) - 1)
