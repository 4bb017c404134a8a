"""The serial protocol's frames. docs/formats.md specifies them, and hil/firmware implements the other end."""

import struct
import zlib
from enum import IntEnum, IntFlag
from typing import NamedTuple

import numpy as np

from ..core.design import Array

VERSION = 1
LONGEST = 250  # bytes between delimiters
_HEAD = struct.Struct("<BBH")
_HELLO = struct.Struct("<BBBff")
_TERMS = struct.Struct("<Hf")
_LOCK_STEP, _EXTENDED, _REPORTS = 1, 2, 4  # the hello's flags
_LONGEST_PAYLOAD = LONGEST - 1 - _HEAD.size - 4  # less the stuffing, the head and the CRC


class Kind(IntEnum):
    GREET = 1
    HELLO = 2
    SAMPLE = 3
    STATE = 4
    COMMAND = 5
    STOP = 6
    BOOTED = 7
    APPLIED = 8
    WATCH = 9


class Status(IntFlag):
    """The first byte of a STATE frame."""

    FAILSAFE = 1  # since the last STATE, the rig fell back on its own fail-safe outputs
    NO_COMMAND = 2  # the sample before this one got no command in time
    MANUAL = 4  # an operator has the plant; only in a report


class Ask(IntFlag):
    """The last byte of a GREET, if it has one. A rig that knows it says so in its hello."""

    REPORTS = 1  # each STATE is to end with the inputs that the rig holds, and to tell of manual
    READ_ONLY = 2  # no command will follow a sample


class Frame(NamedTuple):
    kind: int
    sequence: int
    payload: bytes = b""
    version: int = VERSION


class Terms(NamedTuple):
    """A GREET's payload. It asks for the extended hello, and a rig that does not know it ignores it."""

    repeat_ms: int  # for how long an unacknowledged input is sent again; 0 asks for no acknowledgement
    delay: float  # from reading to input, as a share of the period; only an emulator in lock step needs it
    asks: int = 0

    def pack(self) -> bytes:
        return _TERMS.pack(self.repeat_ms, self.delay) + (bytes([self.asks]) if self.asks else b"")

    @classmethod
    def unpack(cls, payload: bytes) -> "Terms | None":
        if len(payload) < _TERMS.size:
            return None
        repeat_ms, delay = _TERMS.unpack_from(payload)
        return cls(repeat_ms, delay, payload[_TERMS.size] if len(payload) > _TERMS.size else 0)


class Hello(NamedTuple):
    states: int  # and loads: the rig reads both alike
    inputs: int
    lock_step: bool
    period: float
    timeout: float
    failsafe: tuple[float, ...]
    names: tuple[str, ...]  # the states', the loads', then the inputs'; may be empty
    lower: tuple[float, ...] = ()  # the rig's own input limits; empty unless the hello is extended
    upper: tuple[float, ...] = ()
    delay: float = 0.0  # the share of a period by which an emulator in lock step delays each input
    reports: bool = False  # it obeys `Ask`, and knows WATCH

    def pack(self) -> bytes:
        """Names that do not fit are left out."""
        flags = _LOCK_STEP * self.lock_step | _EXTENDED * bool(self.lower) | _REPORTS * self.reports
        numbers = [*self.failsafe, *self.lower, *self.upper, self.delay] if self.lower else self.failsafe
        head = _HELLO.pack(self.states, self.inputs, flags, self.period, self.timeout) + pack_floats(np.array(numbers))
        whole = head + "\n".join(self.names).encode()
        return whole if len(whole) <= _LONGEST_PAYLOAD else head

    @classmethod
    def unpack(cls, payload: bytes) -> "Hello | None":
        if len(payload) < _HELLO.size:
            return None
        states, inputs, flags, period, timeout = _HELLO.unpack_from(payload)
        count = 3 * inputs + 1 if flags & _EXTENDED else inputs
        if len(payload) < (end := _HELLO.size + 4 * count):
            return None
        numbers, names = struct.unpack_from(f"<{count}f", payload, _HELLO.size), payload[end:].decode(errors="replace")
        return cls(
            states=states,
            inputs=inputs,
            lock_step=bool(flags & _LOCK_STEP),
            period=period,
            timeout=timeout,
            failsafe=numbers[:inputs],
            names=tuple(names.split("\n")) if names else (),
            lower=numbers[inputs : 2 * inputs],
            upper=numbers[2 * inputs : 3 * inputs],
            delay=numbers[-1] if flags & _EXTENDED else 0.0,
            reports=bool(flags & _REPORTS),
        )


def pack_floats(values: Array) -> bytes:
    return values.astype("<f4").tobytes()


def unpack_floats(payload: bytes, count: int) -> Array | None:
    return np.array(struct.unpack(f"<{count}f", payload)) if len(payload) == 4 * count else None


def encode(frame: Frame) -> bytes:
    """COBS removes every zero, so a zero on each side marks the frame, whatever came before it."""
    body = _HEAD.pack(frame.version, frame.kind, frame.sequence & 0xFFFF) + frame.payload
    body += zlib.crc32(body).to_bytes(4, "little")
    return b"\0" + b"".join(bytes([len(run) + 1]) + run for run in body.split(b"\0")) + b"\0"


def _decode(stuffed: bytes) -> Frame | None:
    runs, at = [], 0
    while at < len(stuffed):
        runs.append(stuffed[at + 1 : at + stuffed[at]])
        at += stuffed[at]
    body = b"\0".join(runs)
    if at != len(stuffed) or len(body) < _HEAD.size + 4 or zlib.crc32(body[:-4]).to_bytes(4, "little") != body[-4:]:
        return None
    version, kind, sequence = _HEAD.unpack_from(body)
    return Frame(kind, sequence, body[_HEAD.size : -4], version)


class FrameReader:
    """Turns a byte stream into frames, in bounded memory."""

    def __init__(self) -> None:
        self._partial = b""

    def feed(self, data: bytes) -> list[Frame | None]:
        """None stands for bytes that were not a sound frame."""
        *whole, partial = (self._partial + data).split(b"\0")
        self._partial = partial[: LONGEST + 1]
        return [_decode(stuffed) if len(stuffed) <= LONGEST else None for stuffed in whole if stuffed]
