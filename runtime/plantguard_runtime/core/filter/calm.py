"""A controller that leans on a limit gets a steady input, and not the very edge of what is safe in each sample.

On a plant that lags, that edge swings from end to end. Once it has swung, the input settles a little inside it: far
enough that noise does not reach the edge, and not so far that the command itself becomes safe.
"""

import numpy as np

from ..design import Array

SWING = 0.04  # half-ranges: a move and its reversal that are smaller than this wear nothing
SAME = 0.2  # half-ranges: a command that has moved further is a new one
LEANING = 5  # noise can let this many commands pass in a row
SHORT = 0.5  # the input settles where the nearest safe one is this share of the way from it to the command
PULL = 0.15  # of the gap to that place, in each sample
AVERAGING = 0.1  # of each new input, into the steady one


class Calm:
    def __init__(self, inputs: int) -> None:
        self._steady = np.zeros(inputs)
        self.reset()

    def reset(self) -> None:
        """Also in each sample that vets no command."""
        self._wanted: Array | None = None  # the last command that was changed
        self.leaning = 0  # how many more commands may pass before the controller no longer counts as leaning

    def let_pass(self, last: Array) -> None:
        """A command was safe."""
        if self.leaning:
            self._steady += AVERAGING * (last - self._steady)
            self.leaning -= 1

    def soften(self, wanted: Array, reachable: Array, nearest: Array, last: Array, before: Array) -> Array | None:
        """The input to aim for in place of the nearest safe one, if any.

        `reachable` is as near to the command as a slew allows. `last` and `before` were applied.
        """
        swung = np.minimum(np.abs(last - before), np.abs(nearest - last)) > SWING
        held = self._wanted is not None and np.abs(wanted - self._wanted).max() <= SAME
        self._wanted, self.leaning = wanted, self.leaning if held else 0
        if self.leaning:
            self._steady += AVERAGING * (last - self._steady)
        elif held and (swung & ((last - before) * (nearest - last) < 0)).any():
            self._steady[:] = (last + nearest) / 2
        else:
            return None
        self.leaning = LEANING
        return np.asarray(self._steady + PULL * (nearest - self._steady - SHORT * (reachable - self._steady)))
