"""Recordings: numbered segment files, each a header, the design, and fixed-size records with a CRC."""

import json
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from ..core.decision import REASONS
from ..core.design import Design
from ..design_file import SIZE_LIMIT, from_bytes
from ..errors import InputError
from ..files import MEGABYTE, PathLike, read_bytes

FORMAT_VERSION = 1
LARGEST_SEGMENT = 16 * MEGABYTE  # a reader holds one segment in memory
_MAGIC = b"PGREC"
_HEAD = struct.Struct("<5sBII")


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
    values: tuple[float, ...]  # the reading, the command, and the input applied


class RecordCodec:
    def __init__(self, states: int, inputs: int) -> None:
        self._struct = struct.Struct(f"<QQdffHhB???{states + 2 * inputs}d")
        self.size = self._struct.size + 4

    def pack(self, record: Record) -> bytes:
        body = self._struct.pack(*record[:-1], *record.values)
        return body + zlib.crc32(body).to_bytes(4, "little")

    def unpack(self, data: bytes) -> Record | None:
        if len(data) != self.size or zlib.crc32(data[:-4]).to_bytes(4, "little") != data[-4:]:
            return None
        fields = self._struct.unpack(data[:-4])
        record = Record._make((*fields[:11], fields[11:]))
        return record if record.reason < len(REASONS) else None


def segment_header(run: dict[str, Any], design: bytes) -> bytes:
    text = json.dumps(run).encode()
    return _HEAD.pack(_MAGIC, FORMAT_VERSION, len(text), len(design)) + text + design


def segment_paths(folder: Path) -> list[Path]:
    return sorted(folder.glob("[0-9]" * 8 + ".pgr"))


@dataclass(frozen=True, eq=False)
class Segment:
    run: dict[str, Any]  # its id, start time and engine
    design: Design
    body: bytes

    def records(self) -> Iterator[Record | None]:
        """None stands for a damaged record. A last one that was cut short is left out."""
        codec = RecordCodec(len(self.design.states), len(self.design.inputs))
        for start in range(0, len(self.body) - codec.size + 1, codec.size):
            yield codec.unpack(self.body[start : start + codec.size])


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
        run = {key: str(json.loads(content[_HEAD.size : middle])[key]) for key in ("id", "started", "engine")}
    except (ValueError, KeyError, TypeError, RecursionError):
        raise InputError(f"The header of {path} is damaged. Move that file away to read the others.") from None
    return Segment(run, from_bytes(content[middle:end], str(path)), content[end:])


def read_segments(path: PathLike) -> Iterator[Segment]:
    """The segments of a folder in order, or the one that `path` names. Only one is in memory at a time."""
    found = False
    for file in segment_paths(Path(path)) if Path(path).is_dir() else [Path(path)]:
        if segment := _read_segment(file):
            found = True
            yield segment
    if not found:
        raise InputError(f"{path} holds no whole recording. Give the folder that was passed to --record.")
