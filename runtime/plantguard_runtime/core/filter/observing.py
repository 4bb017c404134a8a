"""What the filter makes of each reading, before it decides. c/observe.c is its twin."""

import numpy as np

from ..decision import Standing
from ..design import Array, Design, Plans
from ..engine import Engine
from ..health import Fault
from .actuators import Actuators
from .alarm import Alarm
from .best_effort import forecast
from .load import Load
from .waivers import Waivers

# The detector's copy of the readings has gaps, so its alarm may come and go a little apart from the guard's own.
GRACE, NEARLY = 10, 0.8  # samples; and the share of a sum's limit


class ObservingEngine(Engine):
    def __init__(self, design: Design, plans: Plans, trips: bool, coast: int) -> None:
        super().__init__(design, trips, coast)
        self._actuators = Actuators(design.inputs, design.motions, plans, design.step_rows)
        self._load, self._alarm = Load(design, plans.charge), Alarm(design)
        self._waivers, self._reading = (
            Waivers(design, forecast(design, plans).reach[-1]),
            self._z[design.layout.reading],
        )
        self._echo = GRACE + design.layout.lags + design.settling  # samples for which one wrong reading is felt

    def reset(self, emergency: bool) -> None:
        super().reset(emergency)
        for part in self._actuators, self._load, self._alarm, self._waivers:
            part.reset()
        self._u[:] = 0.0
        self._bridged, self._jumped = 0, False  # readings in a row that were guessed; whether the last one jumped
        self._explained = 0  # samples for which the guard's own reading explains an alarm
        self._judged = self._resumed = self._restored = False

    def skip(self, missed: int) -> None:
        if self._actuators.limited and missed and self._decision is not None:
            self._actuators.take(self._u, missed)
        error = self._memory.error.copy()  # the last reading's, which the guesses across the gap would replace
        super().skip(missed)
        self._memory.error[:] = error

    def resume(self, u: Array, past: Array | None) -> None:
        self._take_up(self._design.inputs.scaled(u), past)

    def _take_up(self, u: Array, past: Array | None) -> None:
        self._decision, self._resumed, self._restored = None, True, past is not None
        self._held, self._explained = u.copy(), self._echo  # the detector may have an alarm from before
        self._actuators.reset()
        self._monitor.forget()
        if past is None:
            self._memory.start_from(u)
        else:
            z, quick, slow, waits = np.split(past, len(self._z) + len(self._x) * np.arange(3))
            self._memory.restore(z)
            self._actuators.restore(self._u, waits)
            self._u[:], self._load.quick, self._load.slow = u, quick.tolist(), slow.tolist()
        self._actuators.take(self._held, 0)

    def past(self) -> Array:
        if not self._memory.complete or self._monitor.tripped:
            return np.zeros(0)
        actuators = self._actuators if self._decision is None else self._actuators.after(self._u)
        return np.concatenate([self._z, self._load.quick, self._load.slow, actuators.waits])

    def _observe(self, x: object) -> bool:
        memory, monitor = self._memory, self._monitor
        if self._actuators.limited and self._decision is not None:
            self._actuators.take(self._u)
        self._judged = False
        if not self._sensors.read(x):
            return self._bridge(absurd=False) or self._go_without()
        if (self._design.bridge and monitor.expecting) or self._restored:
            jumped, self._jumped = self._jumped, self._load.is_jump(*memory.surprise())
            if self._jumped and self._restored:
                self._take_up(self._u.copy(), None)
                self._sensors.read(x)
            elif self._jumped and not jumped and self._bridge(absurd=True):
                return True
        starts, self._judged, self._bridged, self._restored = memory.starts, monitor.expecting, 0, False
        misfit = monitor.check(self._x, not self._waivers.leave_alone(self._reading))
        memory.advance()
        if starts:
            self._start()
        if self._design.layout.loads:
            self._watch_loads()
        if self._judged:
            self._watch_errors(misfit)
        else:
            self._alarm.bypass()
        return True

    def _start(self) -> None:
        """At the first reading, or the first after a long gap."""
        self._waivers.start(self._x)
        self._alarm.reset()
        self._load.reset()
        if self._resumed:
            self._load.assume_rest(self._z)
        elif self._actuators.limited and self._actuators.last is None:
            self._actuators.assume(self._u)

    def _bridge(self, absurd: bool) -> bool:
        """Let the model stand in for this reading, if it may."""
        if self._bridged >= self._design.bridge or not self._monitor.expecting:
            return False
        if absurd:
            self._monitor.check(self._x, strikes=False)
            self._explained = self._echo  # the detector saw it too
        else:
            self._monitor.miss(self._sensors.values, *self._sensors.range)
        self._memory.guess()
        self._bridged += 1
        return True

    def _watch_loads(self) -> None:
        if self._sensors.unread.any():
            self._memory.doubt_load(self._sensors.unread)
        if (stray := self._sensors.stray_load()) is not None:
            self._monitor.advise(Fault.LOAD, *stray)

    def _watch_errors(self, misfit: bool) -> None:
        alarm, error = self._alarm, self._memory.error
        self._load.update(error.tolist(), self._x.tolist())
        if not (misfit or self._explained or self._design.sums):  # an alarm that stands is always explained
            return
        alarm.update(error, misfit, self._memory.settling)
        self._explained -= self._explained > 0
        if alarm.standing or alarm.drifting or alarm.drift > NEARLY:
            self._explained = max(self._explained, GRACE)
        if alarm.drifting:
            self._monitor.advise(Fault.DRIFT)

    def _doubt(self) -> Standing:
        if self._bridged:
            return Standing.BRIDGED
        if self._waivers.starting_up:
            return Standing.STARTING_UP
        if self._design.layout.loads and self._sensors.stray_load() is not None:
            return Standing.LOAD
        if self._load.unanswered:
            return Standing.NO_EFFECT
        return Standing.PAST_MODEL if self._load.beyond else Standing.PROMISED

    def error(self) -> Array | None:
        return self._memory.error.copy() if self._judged else None
