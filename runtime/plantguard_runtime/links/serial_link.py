"""A rig that speaks the serial protocol. After `connect`, no call outlasts the window or raises for a fault."""

import math
import struct
import time
from collections import deque

import numpy as np

from ..core.design import Array, Channels, Polytope
from ..errors import LinkError
from ..events import Event
from .frames import VERSION, Ask, Frame, FrameReader, Hello, Kind, Status, Terms, encode, unpack_floats
from .rigs.interface import Reporter, RigAbsent, RigSpec, cannot_watch, command_life
from .rigs.line import RETRY, Line
from .rigs.rounding import Float32, InputRounder, check_precision

_SOONEST_REPEAT = 0.002  # seconds: USB polls once a millisecond each way, so silence any shorter means nothing
_MOST_TRIES = 6  # with 1% of frames damaged, all fail once in 10^10 samples; more would only clog a noisy line
_SILENCE = 5.0  # seconds before a connection is made afresh: longer than a board's boot, which that may cause
_USUAL_WINDOW = 0.4  # of the period, for a caller that gives no window


class SerialLink(Reporter):
    def __init__(
        self,
        port: str,
        baud: int,
        states: Channels,
        inputs: Channels,
        period: float,
        lock_step: bool,
        spec: RigSpec | None = None,
    ) -> None:
        super().__init__()
        self._knows_failsafe = spec is not None
        self._spec = spec = spec or RigSpec(
            states=states,
            inputs=inputs,
            failsafe=inputs.operating,
            input_cuts=Polytope(np.zeros((0, len(inputs))), np.zeros(0)),
            sample_time=period,
            period=period,
            window=_USUAL_WINDOW * period,
            lock_step=lock_step,
        )
        self._count = len(spec.reading_names)
        self._round, self._floats = InputRounder(spec, [Float32()] * len(inputs)), struct.Struct(f"<{len(inputs)}f")
        if spec.design and not spec.design.origin.get("rounding_charged"):
            grids = [*[Float32()] * self._count, *self._round.grids]
            cure = "Its 32-bit floats are coarse this far from zero: log and send the deviation from a fixed value"
            self.warn(*check_precision(spec.design, grids, "The serial link", cure))
        self._line, self._life = Line(port, baud, period), command_life(period, lock_step)
        self._reader, self._frames = FrameReader(), deque[Frame | None]()
        repeat_ms = min(int(1000 * spec.write_time), 0xFFFF) if spec.write_time >= 2 * _SOONEST_REPEAT else 0
        asks = Ask.REPORTS | Ask.READ_ONLY if spec.read_only else Ask.REPORTS
        self._terms = Terms(repeat_ms, (spec.input_delay or 0.0) / spec.sample_time, asks)
        self._held: Array | None = None  # as the latest STATE told
        self._last_payload, self.manual = b"", False
        self.hello: Hello | None = None  # None until the rig is greeted
        self._round_trip, self._sampled_at, self._silent, self._noisy = 0.0, 0.0, 0, False

    @property
    def lock_step_delay(self) -> float | None:
        return float(f"{self.hello.delay * self._spec.sample_time:.6g}") if self.hello and self.hello.lower else None

    def nearest(self, u: Array) -> Array:
        return self._round(u)

    def connect(self, patience: float) -> Hello:
        """Opening a port can reboot the board, so this waits for a hello and not for a fixed time."""
        end = time.monotonic() + patience
        while (now := time.monotonic()) < end:
            if hello := self._greet(now + 2 * RETRY):
                self.take_events()
                self._noisy = False  # boot text says nothing about the line
                return hello
            time.sleep(0 if self._line.is_open else RETRY)
        absence = self._absence()
        self.close()
        raise RigAbsent(absence)

    def sample(self, sequence: int, deadline: float) -> Array | None:
        request, self._held = Frame(Kind.SAMPLE, sequence & 0xFFFF), None
        for _ in range(2):  # a rig that says it has booted is greeted, and asked once more
            if self.hello is None:
                if not self._greet(deadline):
                    self.warn(self._absence())
                    break
                self._events |= Event.RECONNECTED
            self._sampled_at = time.monotonic()
            wait = max(2 * self._round_trip, self._spec.window / 4, _SOONEST_REPEAT)
            if (reply := self._ask(request, Kind.STATE, wait, deadline)) and reply.payload:
                # Smoothed, so that one slow reply does not put off the repeats for long.
                self._round_trip += (time.monotonic() - self._sampled_at - self._round_trip) / 8
                self._silent = 0
                return self._reading(reply.payload)
            if self.hello is not None or time.monotonic() >= deadline:
                break
        self._events |= Event.NO_READING
        self._silent += 1
        if self._line.remote and self._line.is_open and self._silent > 1 + _SILENCE / self._spec.period:
            self._line.drop("it has gone silent")
            self._silent = 0
        self._notice_loss()
        return None

    def _reading(self, payload: bytes) -> Array | None:
        self.manual = False
        if status := payload[0]:
            self._events |= Event.RIG_WENT_FAILSAFE if status & Status.FAILSAFE else 0
            self._events |= Event.INPUT_LOST if status & Status.NO_COMMAND else 0
            self._noisy |= bool(status & (Status.FAILSAFE | Status.NO_COMMAND))
            self.manual = bool(status & Status.MANUAL)
        if self.hello is None or not self.hello.reports:
            return unpack_floats(payload[1:], self._count)
        if (values := unpack_floats(payload[1:], self._count + self.hello.inputs)) is None:
            return None
        self._held = values[self._count :]
        return values[: self._count]

    def read_back(self, deadline: float) -> Array | None:
        return None if self._held is None else self._round.found(self._held)

    def command(self, sequence: int, u: Array) -> None:
        """The rig applies this only as the answer to its latest sample."""
        if self._spec.read_only or self.manual:
            self.watch(sequence)
            return
        if self.hello is None or time.monotonic() - self._sampled_at > self._life:
            self._events |= Event.INPUT_LOST
            return
        # After a sample with no reading, the rig may not have heard of it, and would ignore a COMMAND.
        frame = Frame(Kind.STOP if self._silent else Kind.COMMAND, sequence & 0xFFFF, self._packed(u))
        self._deliver(frame)
        if self._noisy and self.hello is not None and not self.hello.lower:
            # Firmware with no acknowledgements goes fail-safe on a damaged command, and then obeys only a STOP.
            self._send(frame._replace(kind=Kind.STOP))

    def watch(self, sequence: int) -> None:
        if self.hello is None or self._spec.read_only:
            return
        if self.hello.reports:
            self._deliver(Frame(Kind.WATCH, sequence & 0xFFFF))
        elif self._last_payload:  # such firmware has no other source of inputs, and keeps one only if it is renewed
            self._deliver(Frame(Kind.STOP, sequence & 0xFFFF, self._last_payload))

    def stop(self, failsafe: Array) -> None:
        """The rig applies this at any time. One that has not been recognised is told to use its own outputs."""
        if not (self._spec.read_only or self.manual):
            self._deliver(Frame(Kind.STOP, 0, b"" if self.hello is None else self._packed(failsafe)))

    def close(self) -> None:
        self.hello = None
        self._line.close()

    def _absence(self) -> str:
        return (
            f"No rig answers on {self._line.name}: {self._line.trouble or 'it sent no hello'}. Check the cable, "
            "the port (prefer /dev/serial/by-id), the baud rate, and that you are in the dialout group."
        )

    def _packed(self, u: Array) -> bytes:
        self._last_payload = self._floats.pack(*self._round.send(u))
        return self._last_payload

    def _open(self, deadline: float = 0.0) -> None:
        if not self._line.is_open and self._line.open(deadline):
            self._reader = FrameReader()
            self._frames.clear()

    def _notice_loss(self) -> None:
        if self._line.lost:
            self._line.lost, self.hello = False, None
            self._events |= Event.PORT_LOST

    def _greet(self, deadline: float) -> Hello | None:
        self._open(deadline)
        self._send(Frame(Kind.GREET, 0, self._terms.pack()))
        while self._wait(deadline):
            frame = self._next()
            if frame and frame.kind == Kind.HELLO and (hello := Hello.unpack(frame.payload)):
                self._check(hello)
                self.warn(*(() if self._spec.read_only else self._doubts(hello)))
                self.hello = hello
                return hello
            if not self._frames and time.monotonic() >= deadline:
                break
        return None

    def _check(self, hello: Hello) -> None:
        inputs, period = self._spec.inputs, self._spec.period
        names, lower, upper = self._spec.reading_names + inputs.names, self._round.lower, self._round.upper
        if self._spec.read_only and not hello.reports:
            raise cannot_watch(self._line.name, "its firmware does not report them. Update it")
        if (hello.states, hello.inputs) != (self._count, len(inputs)):
            read = "states and loads," if self._spec.loads else "states"
            found = f"has {hello.states} {read} and {hello.inputs} inputs, not {self._count} and {len(inputs)}"
        elif hello.names and [name.casefold() for name in hello.names] != [name.casefold() for name in names]:
            found = f"has the channels {list(hello.names)}, not {list(names)}"
        elif not math.isclose(hello.period, period, rel_tol=1e-4):
            found = f"has a period of {hello.period:g} s, not {period:g} s"
        elif hello.lock_step != self._spec.lock_step:
            found = f"is {'' if hello.lock_step else 'not '}in lock step"
        elif hello.lower and not (fits := (lower >= hello.lower) & (upper <= hello.upper)).all():
            i = int(fits.argmin())
            found = (
                f'takes "{inputs.names[i]}" only from {hello.lower[i]:g} to {hello.upper[i]:g}, '
                f"not from {inputs.lower[i]:g} to {inputs.upper[i]:g}"
            )
        else:
            return
        raise LinkError(
            f"The rig on {self._line.name} {found}. "
            "Use the files and options made for this rig, or correct its firmware."
        )

    def _doubts(self, hello: Hello) -> list[str]:
        spec, doubts = self._spec, []
        if self._knows_failsafe and not (np.abs(hello.failsafe - spec.failsafe) <= 1e-4 * spec.inputs.scale).all():
            doubts.append(
                f"The rig's own fail-safe outputs {list(hello.failsafe)} differ from the design's "
                f"{spec.failsafe.tolist()}."
            )
        if not spec.lock_step and not hello.timeout > spec.period:
            doubts.append(
                f"The rig's command timeout ({hello.timeout:g} s) is no longer than the period, "
                "so it will keep going fail-safe."
            )
        if not hello.lower:
            doubts.append(
                "The rig does not tell its input limits, so they are not checked, and it may apply a late command. "
                "Update its firmware."
            )
        return doubts

    def _deliver(self, frame: Frame) -> None:
        """Send an input, and again until it is acknowledged. The next STATE tells if it never was applied."""
        if self.hello is not None and self.hello.lower and self._terms.repeat_ms:
            wait = max(2 * self._round_trip, _SOONEST_REPEAT)
            self._ask(frame, Kind.APPLIED, wait, time.monotonic() + self._spec.write_time)
        else:
            self._send(frame)

    def _ask(self, request: Frame, answer: Kind, wait: float, deadline: float) -> Frame | None:
        """Send it again after damaged bytes, and after `wait` of silence: the request may have been the damaged one."""
        for tries_left in reversed(range(_MOST_TRIES)):
            self._send(request)
            until = min(time.monotonic() + wait, deadline) if tries_left else deadline
            while self._wait(until):
                frame = self._next()
                if frame is None:
                    if tries_left and not self._frames:
                        break
                elif frame.kind == answer and frame.sequence == request.sequence:
                    return frame
                elif frame.kind == Kind.BOOTED:
                    self.hello = None
                    self._events |= Event.RIG_REBOOTED
                    return None
                if not self._frames and time.monotonic() >= until:
                    break
            else:
                wait *= 1.5  # silence may only mean a slow rig
            if self.hello is None or time.monotonic() >= deadline:
                break
        return None

    def _send(self, frame: Frame) -> None:
        self._line.write(encode(frame))
        self._notice_loss()

    def _wait(self, deadline: float) -> bool:
        """Whether a frame, sound or not, is ready. Past the deadline, only what has already arrived is looked at."""
        while not self._frames and (data := self._line.read(deadline)):
            self._frames.extend(self._reader.feed(data))
            if time.monotonic() >= deadline:
                break
        self._notice_loss()
        return bool(self._frames)

    def _next(self) -> Frame | None:
        frame = self._frames.popleft()
        if frame is None:
            self._events |= Event.DAMAGED_FRAME
            self._noisy = True
        elif frame.version != VERSION:
            raise LinkError(
                f"The rig speaks protocol {frame.version}, and this plantguard {VERSION}. Update the older one."
            )
        return frame
