"""The rig's side of the serial protocol, around a simulated plant. hil/firmware is its twin."""

from dataclasses import dataclass, field

import numpy as np

from plantguard_runtime.core.design import Array
from plantguard_runtime.links.frames import Frame, Hello, Kind, Status, pack_floats, unpack_floats

from ..simulate.plants import Physics

_MOST_CATCH_UP = 1000  # steps at once, so that a paused emulator answers again promptly


@dataclass
class History:
    """What really happened to the plant, in constant memory."""

    lowest: Array
    highest: Array
    steps: int = 0
    failsafe_events: dict[str, int] = field(default_factory=dict)


class Device:
    """The plant stands still until the first sample. It then follows the samples, or the clock once they stop."""

    def __init__(self, physics: Physics, hello: Hello) -> None:
        self.physics, self.hello = physics, hello
        self.u = self._before = self._failsafe = np.array(hello.failsafe)
        self.history = History(physics.x.copy(), physics.x.copy())
        self.path: list[Array] | None = None  # set to a list to keep each [x, u]
        self._greeted = self._armed = self._awaiting = False
        self._status, self._sequence, self._delay = 0, 0, 0.0
        self._sampled_at: float | None = None
        self._commanded_at, self._coasted = 0.0, 0

    def _advance(self, steps: int) -> None:
        history = self.history
        for _ in range(min(steps, _MOST_CATCH_UP)):
            if self.path is not None:
                self.path.append(np.concatenate([self.physics.x, self.u]))
            self.physics.advance(self._before, self.u, self._delay)
            self._before, self._delay = self.u, 0.0
            history.lowest, history.highest = (
                np.minimum(history.lowest, self.physics.x),
                np.maximum(history.highest, self.physics.x),
            )
            history.steps += 1

    def _fall_back(self, cause: str) -> None:
        self.u, self._armed, self._awaiting = self._failsafe, False, False
        self._status |= Status.FAILSAFE
        self.history.failsafe_events[cause] = self.history.failsafe_events.get(cause, 0) + 1

    def reboot(self) -> None:
        self._fall_back("reboot")
        self._greeted = False

    def tick(self, now: float) -> None:
        """Call often. The timeout is the rig's own: it needs nothing from the guard."""
        hello = self.hello
        if not hello.lock_step and self._sampled_at is not None and now - self._sampled_at > hello.timeout:
            due = int((now - self._sampled_at) / hello.period)
            self._advance(due - self._coasted)
            self._coasted = due
        if self._armed and now - self._commanded_at > hello.timeout:
            self._fall_back("timeout")

    def _sample(self, sequence: int, now: float) -> Frame:
        if self._sampled_at is not None:
            # The sequence number is the guard's clock, and is not disturbed by a busy host as ours is.
            steps = (sequence - self._sequence) & 0xFFFF
            by_clock = round((now - self._sampled_at) / self.hello.period)
            self._advance(
                1
                if self.hello.lock_step
                else (steps if steps <= by_clock + _MOST_CATCH_UP else by_clock) - self._coasted
            )
        self._sequence, self._sampled_at, self._coasted, self._awaiting = sequence, now, 0, True
        status, self._status = self._status, 0
        return Frame(Kind.STATE, sequence, bytes([status]) + pack_floats(self.physics.measure()))

    def _apply(self, u: Array, now: float) -> None:
        if self._awaiting and self._sampled_at is not None and not self.hello.lock_step:
            self._delay = min((now - self._sampled_at) / self.hello.period, 1.0)
        self.u, self._commanded_at, self._armed, self._awaiting = u, now, True, False

    def handle(self, frame: Frame | None, now: float) -> Frame | None:
        """The reply to a frame. None in stands for damaged bytes."""
        if frame is None:
            if self._awaiting:  # that may have been the command, and the old one was meant for another state
                self._fall_back("damaged frame")
            return None
        if frame.kind == Kind.GREET:
            self._greeted = True
            return Frame(Kind.HELLO, frame.sequence, self.hello.pack())
        if not self._greeted:
            return Frame(Kind.BOOTED, frame.sequence)
        if frame.kind == Kind.SAMPLE:
            return self._sample(frame.sequence, now)
        if frame.kind == Kind.STOP or (
            frame.kind == Kind.COMMAND and self._awaiting and frame.sequence == self._sequence
        ):
            u = unpack_floats(frame.payload, self.hello.inputs)
            if u is not None and np.isfinite(u).all():
                self._apply(u, now)
            else:
                self._fall_back("unusable command")
        return None
