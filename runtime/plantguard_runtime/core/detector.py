"""The anomaly detector, on the controller's side of the network."""

import numpy as np
from numpy.typing import ArrayLike

from .design import Array, Design
from .filter.alarm import Alarm
from .memory import Memory
from .reach import expected_bounds
from .vectors import Port, Sensors, as_vector, plausible

MOST_SKIPPED = 10  # after more, the guard has long stopped following the last command


class Detector:
    """Alarms when a measurement lies outside the set that the last state and command could reach.

    Each sample, call `check` on the measurement and then `expect` with the command sent. Call `skip` when a
    measurement was lost. With a history, it is silent until it has one. No call raises, whatever it is given.

    Under the filter, an alarm stands until the measurements are back where the model would have them.
    """

    def __init__(self, design: Design) -> None:
        self._memory, self._past_inputs = Memory(design), design.history.inputs > 1
        self._alarm = Alarm(design.parts[0]) if design.policy == "filter" else None
        self._x, self._load = np.zeros(len(design.states)), np.zeros(len(design.loads))
        self._measured = Sensors(design, self._x, self._load, plausible(design.states))
        self._input = Port(self._memory.u, design.inputs, *plausible(design.inputs))
        self._reaches = [expected_bounds(part) for part in design.parts]
        self._atlas, self._alarms = (
            design.atlas if design.regions else None,
            [Alarm(part) for part in design.parts if design.regions],
        )
        self._normals = design.model.normals
        self._excess = np.zeros(len(self._normals))
        self.reset()

    def reset(self) -> None:
        """Forget the past, and any alarm."""
        self._forget()
        self._cross(0)
        if self._alarm is not None:
            self._alarm.reset()

    def _cross(self, region: int) -> None:
        if self._alarm is not None and region != self._memory.region:
            self._memory.enter(region)
            self._alarm.adopt(self._alarms[region])
            self._alarm.change_sums()

    def _forget(self) -> None:
        self._memory.reset()
        self._has_input = self._changing = self._skipped = False
        self._bounds: Array | None = None
        self._sent: list[float] | None = None

    def check(self, x: ArrayLike | None, applied: ArrayLike | None = None, received: ArrayLike | None = None) -> bool:
        """True if x cannot be the expected sample. False while nothing is expected.

        The guard may report the input that it `applied` in the last sample, from which x is then predicted, and the
        command that it `received`. One that is not the command sent is a forgery.
        """
        standing = self._alarm is not None and (self._alarm.standing or self._alarm.drifting)
        if self._memory.fresh:
            return standing
        if applied is not None:
            assumed = self._input.values
            if not self._predict(applied):
                return True
            if self._skipped and self._input.values != assumed:  # so the inputs in the gap are not known
                self._forget()
                return standing
            self._changing = self._input.values != self._sent
        if received is not None and not self._skipped:
            heard = as_vector(received, self._input.shape)
            if heard is None or heard.tolist() != self._sent:
                return True
        return standing or (self._bounds is not None and not (self._measured.read(x) and self._fits(self._bounds)))

    def _fits(self, bounds: Array) -> bool:
        excess = self._normals.dot(self._x, self._excess)
        excess -= bounds
        return bool(excess[excess.argmax()] <= 0.0)

    def _predict(self, u: ArrayLike | None) -> bool:
        self._has_input = self._input.load(as_vector(u, self._input.shape))
        self._foresee()
        return self._has_input

    def _foresee(self) -> None:
        memory = self._memory
        if self._atlas is not None and self._has_input:
            self._cross(self._atlas.predicting(memory.z, memory.region))
        self._bounds = self._reaches[memory.region].at(memory.z) if self._has_input and memory.complete else None
        if self._bounds is not None and (allowance := memory.allowance()) is not None:
            self._bounds += np.abs(self._normals).dot(allowance)

    def expect(self, x: ArrayLike | None, u: ArrayLike | None) -> None:
        """Predict the next sample. An unusable x or u leaves nothing expected."""
        memory, bounds = self._memory, self._bounds
        if not self._measured.read(x):
            self._forget()
            return
        if self._past_inputs and not self._has_input:
            memory.reset()
        memory.reading[:], memory.load[:], self._skipped = self._x, self._load, False
        if self._atlas is not None and memory.starts:
            at = float(np.append(self._x, self._load)[self._atlas.along])
            self._cross(self._atlas.home(at, memory.region))
        memory.advance()
        if len(self._load) and self._measured.unread.any():
            memory.doubt_load(self._measured.unread)
        if self._alarm is not None and bounds is not None:
            self._alarm.update(memory.error, not self._fits(bounds), memory.settling)
        elif self._alarm is not None:
            self._alarm.bypass()
        self._predict(u)
        self._sent = self._input.values

    def skip(self, missed: int = 1) -> None:
        """`missed` measurements were lost. Predict across the gap, taking the last command to have stayed on."""
        if missed > MOST_SKIPPED:
            self.reset()
        elif missed > 0 and (self._bounds is None or self._changing):
            self._forget()
        elif missed > 0:
            for _ in range(missed):
                self._memory.guess()
                if self._alarm is not None:
                    self._alarm.update(self._memory.error, False, self._memory.settling)
            self._skipped = True
            self._foresee()
