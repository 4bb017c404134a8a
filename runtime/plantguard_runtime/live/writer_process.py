"""All of the loop's disk and console writes, moved to another process.

The loop hands over each record through a pipe. If the pipe is full, the record is dropped and counted.
"""

import contextlib
import os
import secrets
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..core.design import Design
from ..core.engine import COAST
from ..design_file import to_bytes
from ..errors import InputError
from ..files import write_atomically
from ..records.console import Console
from ..records.incidents import SILENT, Words
from ..records.recorder import Recorder, segment_size
from ..records.recording import FORMAT_VERSION, Record, codec_for, segment_header
from .helper_process import PAST, RECORD, TEXT, Helper, messages, pack_batch, report, take_orders, unpack_batch
from .saved_past import PastFile, SavedPast, past_text

_SAVE_GAP = 5.0  # seconds between writes of the past, to spare an SD card. The last is written when the loop ends.


class Scribe:
    """The loop's end of the pipe. It does not wait for the process: the first records wait in the pipe instead.

    `settings` go in the recording's header. `trouble` hears of what goes wrong with the recorder, on another thread.
    """

    def __init__(
        self,
        design: Design,
        engine: str,
        folder: Path | None,
        limit: int,
        settings: dict[str, Any] | None = None,
        reset_command: str = "",
        trouble: Callable[[str], None] = lambda _: None,
        past_file: PastFile | None = None,
    ) -> None:
        self.dropped, self._trouble = 0, trouble
        self._codec = codec_for(design)
        run: dict[str, Any] = {
            "id": secrets.token_hex(8),
            "started": time.strftime("%Y-%m-%dT%H:%M:%S%z"),
            "engine": engine,
        }
        run |= settings or {"coast": COAST[design.policy], "on_fault": design.on_fault, "input_delay": 0.0}
        packed = to_bytes(design)
        if folder:
            segment_size(segment_header(run, packed), limit)
        orders = {
            "run": run,
            "folder": folder and str(folder),
            "limit": limit,
            "reset_command": reset_command,
            "past_file": past_file and (str(past_file.path), past_file.origin),
        }
        self._helper = Helper(__name__, orders, packed)
        self._helper.start(trouble, self._mourn)

    def _mourn(self, ending: str) -> None:
        text = f"The recorder {ending}, and is being restarted. The guard goes on, but some records may be lost."
        self._trouble(text)
        if not (self._helper.started and self._send_line(f"Warning: {text}")):
            with contextlib.suppress(OSError):  # no recorder may ever come to say it
                os.write(2, f"Warning: {text}\n".encode())

    def wait_until_started(self) -> None:
        self._helper.wait_until_started()

    def record(self, record: Record, words: Words = SILENT) -> bool:
        return self.send(self._codec.pack(record), words)

    def send(self, records: bytes, words: Words) -> bool:
        """Records that are packed already, and the words of the last."""
        sent = self._helper.send(RECORD, pack_batch(records, words))
        self.dropped += not sent
        return sent

    def keep(self, past: SavedPast) -> None:
        self._helper.send(PAST, past.pack())

    def say(self, text: str) -> None:
        self.dropped += not self._send_line(text)

    def _send_line(self, text: str) -> bool:
        """With the time now, since the line may wait in the pipe."""
        return self._helper.send(TEXT, f"{time.time()} {text}".encode(errors="replace"))

    def close(self) -> None:
        self._helper.close()


class _PastWriter:
    """This process outlives a loop that is killed, so the file then has the very last sample's past."""

    def __init__(self, path: str, origin: dict[str, object], warn: Callable[[str], None]) -> None:
        self._path, self._origin, self._warn = path, origin, warn
        self._unwritten: SavedPast | None = None
        self._next_write, self._has_warned = 0.0, False

    def keep(self, past: SavedPast) -> None:
        self._unwritten = past
        if time.monotonic() >= self._next_write:
            self.write()

    def write(self) -> None:
        past, self._unwritten, self._next_write = self._unwritten, None, time.monotonic() + _SAVE_GAP
        try:
            if past is not None:
                write_atomically(self._path, past_text(self._origin, past))
        except InputError as error:
            if not self._has_warned:
                self._warn(f"A restart will not know the recent past. {error}")
            self._has_warned = True


def _main() -> None:
    orders, design, packed = take_orders()
    console = Console(design, sys.stderr.fileno(), orders["reset_command"])
    codec = codec_for(design)

    def warn(text: str) -> None:
        console.say(text)
        report(text)

    header = segment_header(orders["run"], packed, FORMAT_VERSION)
    recorder = Recorder(Path(orders["folder"]), header, orders["limit"], warn) if orders["folder"] else None
    path, origin = orders["past_file"] or ("", {})
    pasts = _PastWriter(path, origin, warn)
    for kind, body in messages():
        if kind == TEXT:
            clock, _, text = body.decode(errors="replace").partition(" ")
            console.say(text, float(clock))
        elif kind == PAST:
            pasts.keep(SavedPast.unpack(body, len(design.inputs)))
        else:
            stored, batch = unpack_batch(body, codec)
            if recorder:
                recorder.write(stored)
            for record, words in batch:
                console.see(record, words)
    pasts.write()
    if recorder:
        recorder.close()
    console.close()


if __name__ == "__main__":
    _main()
