"""Recordings: numbered segment files, each a header, the design, and fixed-size records with a CRC."""

import json
import math
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from enum import IntEnum
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..core.decision import REASONS, Reason
from ..core.design import ON_FAULT, Array, Design
from ..core.health import Fault
from ..design_file import SIZE_LIMIT, from_bytes
from ..errors import InputError
from ..files import MEGABYTE, PathLike, read_bytes
from ..guard import Guard

FORMAT_VERSION = 3
LARGEST_SEGMENT = 16 * MEGABYTE  # a reader holds one segment in memory
_MAGIC = b"PGREC"
_HEAD = struct.Struct("<5sBII")
FAULTS = tuple(fault.name.lower() for fault in Fault)
_LEADING = "<QQdffIhB???"  # the fields before `values`
_FIELDS = {1: 12, 2: 20, 3: 26}  # how many each version stores, `held` and `decided` aside
_ACCEPTED, _BAD_READING = REASONS.index(Reason.ACCEPTED), REASONS.index(Reason.BAD_READING)
# In shadow these come of the watching itself: the guard has only just started, or an input could not be read.
_NOT_A_CHANGE = [REASONS.index(why) for why in (Reason.ACCEPTED, Reason.STARTING, Reason.COASTING, Reason.NO_COMMAND)]


class Control(IntEnum):
    """Who has the plant. The values are stored: only append."""

    GUARD = 0
    HANDOVER = 1  # the guard, on its way from an operator's input to the command
    MANUAL = 2
    SHADOW = 3


WATCHING = (Control.MANUAL, Control.SHADOW)  # the guard's decisions are not applied


class Told(IntEnum):
    """What the guard heard, before a step, of the input that the device held. The values are stored: only append."""

    NOTHING = 0
    APPLIED = 1
    RESUMED = 2
    RESUMED_WITH_PAST = 3


def tell(guard: Guard, told: int, held: Array | None, past: Array | None) -> None:
    if held is None or told == Told.NOTHING:
        return
    if told == Told.APPLIED:
        guard.applied(held)
    else:
        guard.resume(held, past if told == Told.RESUMED_WITH_PAST else None)


class Record(NamedTuple):
    """One sample. A reading or a command that did not come is stored as NaN."""

    index_in_run: int
    slot: int
    time: float
    lateness: float
    step_time: float
    events: int
    level: int
    reason: int
    has_command: bool
    flag: bool
    was_emergency: bool  # the guard's state before this step, so that a replay can start anywhere
    values: tuple[float, ...]  # the reading, the command, and the input that was sent or, if none was, read back
    # Version 1 has none of the rest.
    clock: float = math.nan  # seconds since 1970, by the board's clock
    fault: int = 0  # the guard's health after this step: an index into FAULTS
    fault_state: int = -1  # the state or the load at fault, if one is
    ratio: float = 0.0  # with a misfit, the step's error as a multiple of the bound
    tripped: bool = False  # after this step
    skipped: bool = False  # before this step, the guard was told that the last one was not as it had decided
    cleared: bool = False  # before this step, a trip was cleared
    was_tripped: bool = False  # before this step, and after any clearing
    # Version 2 has none of the rest.
    control: int = Control.GUARD
    standing: int = -1  # 0 while the limits are promised, and otherwise why not: a key of STANDINGS
    passed: bool = False  # the decision was the command, as it can be even where the limits are not promised
    bridged: bool = False  # the model stood in for the reading
    told: int = Told.NOTHING
    missed: int = 0  # with `skipped`, the samples that the guard was told it had missed
    held: tuple[float, ...] = ()  # with `told`, the input that the device held
    decided: tuple[float, ...] = ()  # the guard's own input, whether or not it was sent

    @property
    def promised(self) -> bool:
        return self.standing == 0

    @property
    def has_reading(self) -> bool:
        """Whether one came that the guard used. The model may have stood in for one that it did not."""
        return self.reason != _BAD_READING and not self.bridged

    @property
    def changed(self) -> bool:
        """Whether the guard gave an input other than the command or, in shadow, would have."""
        if self.passed or self.control == Control.MANUAL:
            return False
        return self.reason not in _NOT_A_CHANGE if self.control == Control.SHADOW else self.reason != _ACCEPTED


class RecordCodec:
    """`states` counts the loads too."""

    def __init__(self, states: int, inputs: int, version: int = 1) -> None:
        count = states + 2 * inputs
        layouts = {
            1: f"{_LEADING.replace('I', 'H')}{count}d",
            2: f"{_LEADING}{count}ddBbd????",
            3: f"{_LEADING}{count}ddBbd????Bb??BQ{2 * inputs}d",
        }
        self._struct, self._end, self._fields = struct.Struct(layouts[version]), 11 + count, _FIELDS[version]
        self._inputs = inputs if version > 2 else 0
        self.size = self._struct.size + 4

    def pack(self, record: Record) -> bytes:
        m = self._inputs
        inputs = (record.held or (math.nan,) * m) + (record.decided or record.values[-m:]) if m else ()
        body = self._struct.pack(*record[:11], *record.values, *record[12 : self._fields], *inputs)
        return body + zlib.crc32(body).to_bytes(4, "little")

    def unpack(self, data: bytes) -> Record | None:
        if len(data) != self.size or zlib.crc32(data[:-4]).to_bytes(4, "little") != data[-4:]:
            return None
        fields: Any = self._struct.unpack_from(data)
        end, m = self._end, self._inputs
        rest = (*fields[end : -2 * m], fields[-2 * m : -m], fields[-m:]) if m else fields[end:]
        parts = (*fields[:11], fields[11:end], *rest)
        record = Record(*parts)
        return record if record.reason < len(REASONS) and record.fault < len(FAULTS) else None


def codec_for(design: Design, version: int = FORMAT_VERSION) -> RecordCodec:
    return RecordCodec(len(design.readings), len(design.inputs), version)


def segment_header(run: dict[str, Any], design: bytes, version: int = 1) -> bytes:
    text = json.dumps(run).encode()
    return _HEAD.pack(_MAGIC, version, len(text), len(design)) + text + design


def segment_paths(folder: Path) -> list[Path]:
    return sorted(folder.glob("[0-9]" * 8 + ".pgr"))


@dataclass(frozen=True, eq=False)
class Segment:
    run: dict[str, Any]  # `id`, `started`, `engine`; from version 2, `coast`, `on_fault`, `input_delay`; then `past`
    design: Design
    body: bytes
    version: int = 1

    def records(self) -> Iterator[Record | None]:
        """None stands for a damaged record. A last one that was cut short is left out."""
        codec = codec_for(self.design, self.version)
        for start in range(0, len(self.body) - codec.size + 1, codec.size):
            yield codec.unpack(self.body[start : start + codec.size])

    def time_of_day(self, record: Record) -> datetime | None:
        """At the board's offset from UTC when the run began. Version 1 knows it to about a second."""
        try:
            started = datetime.fromisoformat(self.run["started"])
            if self.version == 1:
                return started + timedelta(seconds=record.time)
            return datetime.fromtimestamp(record.clock, started.tzinfo)
        except (ValueError, OverflowError, OSError):
            return None


def _read_run(text: bytes, version: int) -> dict[str, Any]:
    """Raises ValueError, KeyError or TypeError for damage."""
    stored = json.loads(text)
    run: dict[str, Any] = {key: str(stored[key]) for key in ("id", "started", "engine")}
    if version > 1:
        run |= {"coast": stored["coast"], "on_fault": stored["on_fault"], "input_delay": float(stored["input_delay"])}
        if type(run["coast"]) is not int or run["coast"] < 0 or run["on_fault"] not in ON_FAULT:
            raise ValueError
    if version > 2:
        run["past"] = [float(number) for number in stored.get("past", ())]
        if not np.isfinite(run["past"]).all():
            raise ValueError
    return run


def _read_segment(path: Path) -> Segment | None:
    """None if the writer was stopped inside the header."""
    content = read_bytes(path, SIZE_LIMIT + 2 * LARGEST_SEGMENT)
    if not _MAGIC.startswith(content[: len(_MAGIC)]):
        raise InputError(f"{path} is not a plantguard recording. Give the folder that was passed to --record.")
    if len(content) < _HEAD.size:
        return None
    _, version, text_size, design_size = _HEAD.unpack_from(content)
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has recording format {version}, newer than this plantguard reads. Upgrade plantguard."
        )
    middle, end = _HEAD.size + text_size, _HEAD.size + text_size + design_size
    if len(content) < end:
        return None
    try:
        run = _read_run(content[_HEAD.size : middle], version)
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
        raise InputError(f"The header of {path} is damaged. Move that file away to read the others.") from None
    return Segment(run, from_bytes(content[middle:end], str(path)), content[end:], max(version, 1))


def read_segments(path: PathLike) -> Iterator[Segment]:
    """The segments of a folder in order, or the one that `path` names. Only one is in memory at a time."""
    found = False
    for file in segment_paths(Path(path)) if Path(path).is_dir() else [Path(path)]:
        if segment := _read_segment(file):
            found = True
            yield segment
    if not found:
        raise InputError(f"{path} holds no whole recording. Give the folder that was passed to --record.")
