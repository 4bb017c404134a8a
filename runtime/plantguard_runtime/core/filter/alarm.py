"""An alarm that stands until there is evidence that it is over. The detector and the guard each run one."""

import numpy as np

from ..design import Array, Design
from ..tolerances import ABSURD, MARGIN

OVER = 1 / 3  # of its peak: an offset that has fallen this far was undone, and not merely disturbed
SWAMPED = 2.0  # bounds: an offset past this would keep the sums up long after it is over
# Samples with no misfit after which an alarm ends in any case: for an offset that no disturbance within the bound could
# keep up, and for one that an ordinary disturbance could. That one may be the end of a false ramp, and not a lie.
LONG_PATIENCE, SHORT_PATIENCE = 2000, 50


def patience(design: Design) -> tuple[int, float]:
    """The least patience, and the offset, in bounds, that earns the most.

    A model that does not settle by itself gives no evidence. An unstable one waits only until its errors have grown.
    """
    layout, bound = design.layout, design.model.bound + MARGIN
    step = layout.transition(design.model.centre)[:, layout.memory]
    growth = np.abs(np.linalg.eigvals(step)).max() - 1
    if growth > -1 / LONG_PATIENCE:
        return int(np.ceil(0.5 / max(growth, 0.5 / SHORT_PATIENCE))), ABSURD**2
    settled = np.linalg.solve(np.eye(layout.size) - step, layout.entry[:, layout.reading])[layout.reading]
    return SHORT_PATIENCE, max(float((np.abs(settled) @ bound / bound).min()), 1.0)


class Alarm:
    """From a first misfit on, it follows the *offset* of the readings from where the model alone would have gone.

    One step's test sees a false offset come and go, but seldom stand. The design's sums see a small one.
    """

    def __init__(self, design: Design) -> None:
        layout, self._sums = design.layout, design.sums
        self._step, self._entry = (
            layout.transition(design.model.centre)[:, layout.memory],
            layout.entry[:, layout.reading],
        )
        self._bound, self._reading = design.model.bound + MARGIN, layout.reading
        self._least_patience, self._convincing = patience(design)
        self._offset, self._summed = (
            np.zeros(layout.size),
            np.zeros(0 if design.sums is None else len(design.sums.step)),
        )
        self.reset()

    def reset(self) -> None:
        self.standing, self._peak, self._patience_left = False, 0.0, 0
        self._offset[:] = 0.0
        self.restart_sums()

    def adopt(self, other: "Alarm") -> None:
        self._sums, self._step, self._bound = other._sums, other._step, other._bound
        self._least_patience, self._convincing = other._least_patience, other._convincing

    def restart_sums(self) -> None:
        self._summed[:], self._warming = 0.0, 0 if self._sums is None else self._sums.warmup
        self.drift, self.drifting = 0.0, False  # the largest sum as a share of its limit; and whether that is an alarm

    def change_sums(self) -> None:
        """Another region's sums start from nothing. A drift stands until they can speak."""
        drift, drifting = self.drift, self.drifting
        self.restart_sums()
        self.drift, self.drifting = drift, drifting

    def update(self, error: Array, misfit: bool, settling: bool) -> None:
        if settling:
            self.restart_sums()
        elif self._sums is not None:
            self._summed = self._sums.step.dot(self._summed) + self._sums.gain.dot(error)
            if self._warming:
                self._warming -= 1
            else:
                self.drift = float((np.abs(self._sums.read.dot(self._summed)) / self._sums.limits).max())
                self.drifting = self.drift > (1 - OVER if self.drifting else 1)
        if misfit or self.standing:
            self._follow(error, misfit)

    def bypass(self) -> None:
        """A sample was not judged. The offset may have gone in it, and the sums have lost their thread."""
        self._patience_left = min(self._patience_left, SHORT_PATIENCE)
        self.restart_sums()

    def _follow(self, error: Array, misfit: bool) -> None:
        self._offset = self._step.dot(self._offset) + self._entry.dot(error)
        size = float((np.abs(self._offset[self._reading]) / self._bound).max())
        if misfit:
            self._peak = min(max(self._peak, size), ABSURD)
        if size > self._peak:  # steps that fit are no evidence of a larger offset
            self._offset *= self._peak / size
        earned = int(LONG_PATIENCE * min(self._peak / self._convincing, 1.0) ** 2)
        self._patience_left = max(earned, self._least_patience) if misfit else self._patience_left - 1
        self.standing = misfit or (size > max(1.0, OVER * self._peak) and self._patience_left > 0)
        if not self.standing:
            if self._peak > SWAMPED:
                self.restart_sums()
            self._offset[:], self._peak = 0.0, 0.0
