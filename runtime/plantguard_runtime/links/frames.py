"""The serial protocol's frames. docs/protocols.md specifies them, and hil/firmware implements the other end."""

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


class Kind(IntEnum):
    GREET = 1
    HELLO = 2
    SAMPLE = 3
    STATE = 4
    COMMAND = 5
    STOP = 6
    BOOTED = 7


class Status(IntFlag):
    """The first byte of a STATE frame."""

    FAILSAFE = 1  # since the last STATE, the rig fell back on its own fail-safe outputs


class Frame(NamedTuple):
    kind: int
    sequence: int
    payload: bytes = b""
    version: int = VERSION


class Hello(NamedTuple):
    states: int
    inputs: int
    lock_step: bool
    period: float
    timeout: float
    failsafe: tuple[float, ...]
    names: tuple[str, ...]  # the states', then the inputs'; may be empty

    def pack(self) -> bytes:
        return _HELLO.pack(*self[:5]) + pack_floats(np.array(self.failsafe)) + "\n".join(self.names).encode()

    @classmethod
    def unpack(cls, payload: bytes) -> "Hello | None":
        if len(payload) < _HELLO.size or len(payload) < (end := _HELLO.size + 4 * payload[1]):
            return None
        states, inputs, flags, period, timeout = _HELLO.unpack_from(payload)
        names = payload[end:].decode(errors="replace")
        failsafe = struct.unpack_from(f"<{inputs}f", payload, _HELLO.size)
        return cls(
            states, inputs, bool(flags & 1), period, timeout, failsafe, tuple(names.split("\n")) if names else ()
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
