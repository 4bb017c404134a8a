"""The link to the rig. After `connect`, no call blocks past its deadline or raises for a line fault."""

import contextlib
import math
import select
import termios
import time
from collections import deque
from typing import Any

import numpy as np
import serial

from ..core.design import Array, Channels
from ..errors import LinkError
from ..events import Event
from .frames import VERSION, Frame, FrameReader, Hello, Kind, Status, encode, pack_floats, unpack_floats

# An unplug raises any of these, and leaves the port looking open.
_FAULTS = (serial.SerialException, OSError, termios.error)
_WRITE_TIMEOUT = 0.02  # seconds: a frame fits the driver's buffer, so a longer wait means a dead port
_RETRY = 0.1  # seconds between attempts to open, since each can take milliseconds
_POLL = 0.0005  # for URL handlers with no descriptor to wait on


def _inward(limits: Array, toward: Array) -> Array:
    """The nearest 32-bit floats that do not lie beyond the limits."""
    rounded = limits.astype(np.float32)
    beyond = (rounded - limits) * (toward - limits) < 0
    return np.where(beyond, np.nextafter(rounded, toward.astype(np.float32)), rounded).astype(np.float64)


class SerialLink:
    def __init__(
        self, port: str, baud: int, states: Channels, inputs: Channels, period: float, lock_step: bool
    ) -> None:
        self._name, self._baud, self._period, self._lock_step = port, baud, period, lock_step
        self._states, self._inputs = states, inputs
        self._lower, self._upper = _inward(inputs.lower, inputs.upper), _inward(inputs.upper, inputs.lower)
        self._port: Any = None  # each URL handler is a class of its own
        self._descriptor: int | None = None
        self._reader, self._frames = FrameReader(), deque[Frame | None]()
        self._greeted, self._next_try, self._trouble = False, 0.0, "it sent no hello"
        self._events = 0

    def take_events(self) -> int:
        events, self._events = self._events, 0
        return events

    def connect(self, patience: float) -> Hello:
        """Opening a port can reboot the board, so this waits for a hello and not for a fixed time."""
        end = time.monotonic() + patience
        while (now := time.monotonic()) < end:
            if hello := self._greet(now + 2 * _RETRY):
                self.take_events()
                return hello
            time.sleep(_RETRY if self._port is None else 0)
        self.close()
        raise LinkError(
            f"No rig answers on {self._name}: {self._trouble}. Check the cable, the port (prefer /dev/serial/by-id), "
            "the baud rate, and that you are in the dialout group."
        )

    def sample(self, sequence: int, deadline: float) -> Array | None:
        """The state now, or None."""
        if not self._greeted and self._greet(deadline):
            self._events |= Event.RECONNECTED
        if self._greeted:
            self._send(Frame(Kind.SAMPLE, sequence))
        while self._greeted and (frame := self._receive(deadline)):
            if frame.kind == Kind.BOOTED:
                self._greeted = False
                self._events |= Event.RIG_REBOOTED
            elif frame.kind == Kind.STATE and frame.sequence == sequence & 0xFFFF and frame.payload:
                if frame.payload[0] & Status.FAILSAFE:
                    self._events |= Event.RIG_WENT_FAILSAFE
                return unpack_floats(frame.payload[1:], len(self._states))
        self._events |= Event.NO_READING
        return None

    def command(self, sequence: int, u: Array) -> None:
        """The rig applies this only as the answer to its latest sample."""
        self._send(Frame(Kind.COMMAND, sequence, self._packed(u)))

    def stop(self, failsafe: Array) -> None:
        """The rig applies this at any time. One that has not been recognised is told to use its own outputs."""
        self._send(Frame(Kind.STOP, 0, self._packed(failsafe) if self._greeted else b""))

    def close(self) -> None:
        port, self._port, self._greeted = self._port, None, False
        if port is not None:
            with contextlib.suppress(*_FAULTS):
                port.close()

    def _packed(self, u: Array) -> bytes:
        return pack_floats(np.minimum(np.maximum(u, self._lower), self._upper))

    def _open(self) -> None:
        self._next_try = time.monotonic() + _RETRY
        try:
            self._port = serial.serial_for_url(
                self._name, self._baud, timeout=0, write_timeout=_WRITE_TIMEOUT, exclusive=True
            )
        except _FAULTS as error:
            self._trouble = str(error)
            return
        except (ValueError, NotImplementedError) as error:
            raise LinkError(
                f"Cannot use the port {self._name}: {error}. Give a device path, or a socket:// URL."
            ) from None
        self._reader, self._descriptor, self._trouble = FrameReader(), None, "it sent no hello"
        self._frames.clear()
        with contextlib.suppress(*_FAULTS, AttributeError):
            self._descriptor = self._port.fileno()
        with contextlib.suppress(*_FAULTS, AttributeError, ValueError, NotImplementedError):
            self._port.set_low_latency_mode(True)  # FTDI adapters otherwise hold replies for 16 ms

    def _lose(self) -> None:
        self._events |= Event.PORT_LOST
        if self._port is not None:
            with contextlib.suppress(*_FAULTS):
                self._port.reset_output_buffer()  # or an old command could still arrive, and close could block
        self.close()

    def _greet(self, deadline: float) -> Hello | None:
        if self._port is None and time.monotonic() >= self._next_try:
            self._open()
        self._send(Frame(Kind.GREET, 0))
        while frame := self._receive(deadline):
            if frame.kind == Kind.HELLO and (hello := Hello.unpack(frame.payload)):
                self._check(hello)
                self._greeted = True
                return hello
        return None

    def _check(self, hello: Hello) -> None:
        names = self._states.names + self._inputs.names
        if (hello.states, hello.inputs) != (len(self._states), len(self._inputs)):
            found = (
                f"has {hello.states} states and {hello.inputs} inputs, not {len(self._states)} and {len(self._inputs)}"
            )
        elif hello.names and [name.casefold() for name in hello.names] != [name.casefold() for name in names]:
            found = f"has the channels {list(hello.names)}, not {list(names)}"
        elif not math.isclose(hello.period, self._period, rel_tol=1e-4):
            found = f"has a period of {hello.period:g} s, not {self._period:g} s"
        elif hello.lock_step != self._lock_step:
            found = f"is {'' if hello.lock_step else 'not '}in lock step"
        else:
            return
        raise LinkError(
            f"The rig on {self._name} {found}. Use the files and options made for this rig, or correct its firmware."
        )

    def _send(self, frame: Frame) -> None:
        if self._port is not None:
            try:
                self._port.write(encode(frame))
            except _FAULTS:
                self._lose()

    def _receive(self, deadline: float) -> Frame | None:
        """The next sound frame. Past the deadline, only what has already arrived is looked at."""
        last_look = False
        while self._port is not None:
            while self._frames:
                frame = self._frames.popleft()
                if frame is None:
                    self._events |= Event.DAMAGED_FRAME
                elif frame.version != VERSION:
                    raise LinkError(
                        f"The rig speaks protocol {frame.version}, and this plantguard {VERSION}. Update the older one."
                    )
                else:
                    return frame
            if last_look:
                break
            left = deadline - time.monotonic()
            last_look = left <= 0
            try:
                if self._descriptor is None:
                    time.sleep(max(0.0, min(left, _POLL)))
                elif not select.select([self._descriptor], [], [], max(left, 0.0))[0]:
                    break
                self._frames.extend(self._reader.feed(self._port.read(1024)))
            except _FAULTS:
                self._lose()
        return None
