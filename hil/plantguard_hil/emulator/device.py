"""The rig's side of the serial protocol, around a simulated plant. hil/firmware is its twin."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from plantguard_runtime.core.design import Array
from plantguard_runtime.links.frames import Ask, Frame, Hello, Kind, Status, Terms, pack_floats, unpack_floats
from plantguard_runtime.links.rigs.interface import command_life

from ..simulate.plants import CurvedPlant, LinearPlant, Physics
from .actuators import Actuators

_MOST_CATCH_UP = 1000  # steps at once, so that a paused emulator answers again promptly
_REPORTS, _READ_ONLY = int(Ask.REPORTS), int(Ask.READ_ONLY)  # an enum's own operators take microseconds


@dataclass
class History:
    """What really happened to the plant, in constant memory."""

    lowest: Array
    highest: Array
    steps: int = 0
    failsafe_events: dict[str, int] = field(default_factory=dict)


class Device:
    """The plant stands still until the first sample. It then follows the samples, or the clock once they stop.

    It feels the time from each reading to its input. In lock step no time passes, so it feels `delay`, a share of the
    period, or with None whatever the guard states.

    `local(reading, k, held)` is the plant's own controller, which drives it until a guard does. During the steps in
    `manual_steps` an operator has the plant: it ignores the guard, and `local` drives it if there is one.
    """

    def __init__(self, physics: Physics, hello: Hello, delay: float | None = None) -> None:
        self.physics, self.hello, self.delay = physics, hello, delay
        if isinstance(physics, LinearPlant | CurvedPlant) and not hello.lock_step:
            physics.prepare()
        self._failsafe = np.array(hello.failsafe)
        rested = getattr(physics, "u", None)
        self.u: Array = self._failsafe if rested is None else rested
        self._before = self.u
        self.actuators: Actuators | None = None
        self.local: Callable[[Array, int, Array], Array] | None = None
        self.manual_steps = range(0)
        self.inputs_taken = 0  # from a guard, in manual too
        self.history = History(physics.x.copy(), physics.x.copy())
        self.path: list[Array] | None = None  # set to a list to keep each [x, u]
        self.samples = 0  # not counting those that were asked for again
        self._greeted = self._armed = self._awaiting = self._applied = self._has_sampled = False
        self._terms: Terms | None = None
        self._status, self._told, self._sequence, self._share = 0, 0, 0, 0.0
        self._reading = physics.x
        self.sampled_at: float | None = None
        self._repeat_by = math.inf  # after a damaged frame, when the guard's repeats end
        self._commanded_at, self._coasted = 0.0, 0

    @property
    def _stated_delay(self) -> float:
        if self.delay is not None:
            return self.delay
        return self._terms.delay if self._terms and 0 <= self._terms.delay <= 1 else 0.0

    @property
    def manual(self) -> bool:
        return self.history.steps in self.manual_steps

    @property
    def drives_itself(self) -> bool:
        return self.manual or (self.local is not None and not self.inputs_taken)

    @property
    def position(self) -> Array:
        """Where the actuators stand."""
        return self.u if self.actuators is None else self.actuators.position

    def _advance(self, steps: int) -> None:
        history = self.history
        for step in range(min(steps, _MOST_CATCH_UP)):
            if self.local is not None and self.drives_itself:
                reading = self.physics.measure() if step or self._coasted else self._reading
                self.u, self._share = self.local(reading, history.steps, self.position), self._stated_delay
            u = self.u if self.actuators is None else self.actuators.follow(self.u)
            if self.path is not None:
                self.path.append(np.concatenate([self.physics.x, u]))
            self.physics.advance(self._before, u, self._share)
            self._before, self._share = u, 0.0
            history.lowest, history.highest = (
                np.minimum(history.lowest, self.physics.x),
                np.maximum(history.highest, self.physics.x),
            )
            history.steps += 1

    def _change(self, u: Array, now: float | None) -> None:
        """A plant takes one change of input in each period: the last."""
        if self.manual:
            return
        if self.sampled_at is not None and now is not None and u.tolist() != self.u.tolist():
            since = (now - self.sampled_at) / self.hello.period - self._coasted
            self._share = self._stated_delay if self.hello.lock_step else min(max(since, 0.0), 1.0)
        self.u = u

    def _fall_back(self, cause: str, now: float | None = None) -> None:
        self._armed = self._awaiting = False
        if self.drives_itself:
            return
        self._change(self._failsafe, now)
        self._status |= Status.FAILSAFE
        self.history.failsafe_events[cause] = self.history.failsafe_events.get(cause, 0) + 1

    def reboot(self) -> None:
        self._fall_back("reboot")
        self._greeted = False

    def _coast(self, now: float) -> None:
        if not self.hello.lock_step and self.sampled_at is not None:
            due = int((now - self.sampled_at) / self.hello.period)
            self._advance(due - self._coasted)
            self._coasted = max(due, self._coasted)

    def tick(self, now: float) -> None:
        """Call often. The timeout is the rig's own: it needs nothing from the guard."""
        if self._armed and now > (expiry := self._commanded_at + self.hello.timeout):
            self._coast(expiry)  # a busy host calls late, where a board would not
            self._fall_back("timeout", expiry)
        if self._awaiting and now > self._repeat_by:
            self._fall_back("damaged frame", now)
        if self.sampled_at is not None and now - self.sampled_at > self.hello.timeout:
            self._coast(now)

    def read(self, steps: int, now: float) -> Array:
        """A sample, `steps` periods after the last."""
        if self.sampled_at is not None:
            self._advance(steps - self._coasted)
        self.sampled_at, self._coasted, self._reading = now, 0, self.physics.measure()
        self.samples += 1
        return self._reading

    def apply(self, u: Array, now: float) -> None:
        self._change(u, now)
        self._awaiting, self.inputs_taken = False, self.inputs_taken + 1

    def feed_watchdog(self, now: float) -> None:
        self._commanded_at, self._armed = now, True

    def _sample(self, sequence: int, now: float) -> Frame:
        asks = self._terms.asks if self._terms else 0
        is_open = self._awaiting or (asks & _READ_ONLY and self._has_sampled)
        if not is_open or sequence != self._sequence:  # else the guard asks again
            # The sequence number is the guard's clock, and is not disturbed by a busy host as ours is.
            steps = (sequence - self._sequence) & 0xFFFF
            by_clock = 0 if self.sampled_at is None else round((now - self.sampled_at) / self.hello.period)
            self.read(1 if self.hello.lock_step else steps if steps <= by_clock + _MOST_CATCH_UP else by_clock, now)
            self._told = Status.NO_COMMAND if self._awaiting else 0
        self._told, self._status = self._told | self._status, 0
        self._sequence, self._applied, self._repeat_by = sequence, False, math.inf
        self._awaiting, self._has_sampled = not asks & _READ_ONLY, True
        if not asks & _REPORTS:
            return Frame(Kind.STATE, sequence, bytes([self._told]) + pack_floats(self._reading))
        status = self._told | Status.MANUAL if self.manual else self._told
        return Frame(Kind.STATE, sequence, bytes([status]) + pack_floats(self._reading) + pack_floats(self.position))

    def _obey(self, payload: bytes, now: float) -> bool:
        u, hello = unpack_floats(payload, self.hello.inputs), self.hello
        values = [] if u is None else u.tolist()
        within = all(low <= value <= high for value, low, high in zip(values, hello.lower, hello.upper, strict=False))
        if u is None or not (within and all(map(math.isfinite, values))):
            self._fall_back("unusable command", now)
            return False
        self.apply(u, now)
        self.feed_watchdog(now)
        return True

    def _greet(self, frame: Frame) -> Frame:
        self._greeted, self._awaiting, self._applied, self._terms = True, False, False, Terms.unpack(frame.payload)
        delay = self._stated_delay if self.hello.lock_step else 0.0
        hello = self.hello._replace(delay=delay) if self._terms else self.hello._replace(lower=(), upper=())
        self._has_sampled, reports = False, bool(self._terms and self._terms.asks & _REPORTS)
        return Frame(Kind.HELLO, frame.sequence, hello._replace(reports=reports).pack())

    def handle(self, frame: Frame | None, now: float) -> Frame | None:
        """The reply to a frame. None in stands for damaged bytes."""
        repeats = bool(self._terms and self._terms.repeat_ms and self.hello.lower)
        if frame is None:  # that may have been the command, and the input in force was meant for another state
            if self._awaiting and not repeats:
                self._fall_back("damaged frame", now)
            elif self._awaiting and self._terms:
                self._repeat_by = min(self._repeat_by, now + self._terms.repeat_ms / 1000)
            return None
        if frame.kind == Kind.GREET:
            return self._greet(frame)
        if not self._greeted:
            return Frame(Kind.BOOTED, frame.sequence)
        if frame.kind == Kind.SAMPLE:
            return self._sample(frame.sequence, now)
        done = frame.kind == Kind.STOP and self._obey(frame.payload, now)
        if frame.kind == Kind.WATCH:
            self._commanded_at, self._awaiting, done = now, False, True
        if frame.kind == Kind.COMMAND and frame.sequence == self._sequence and self.sampled_at is not None:
            if self._awaiting and now - self.sampled_at <= command_life(self.hello.period, self.hello.lock_step):
                self._applied = self._obey(frame.payload, now)
            done = self._applied
        return Frame(Kind.APPLIED, frame.sequence) if done and repeats else None
