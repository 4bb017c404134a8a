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
from ..records.console import Console
from ..records.incidents import SILENT, Words
from ..records.recorder import Recorder, segment_size
from ..records.recording import FORMAT_VERSION, Record, RecordCodec, segment_header
from .helper_process import RECORD, TEXT, Helper, messages, report, take_orders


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
    ) -> None:
        self.dropped, self._trouble = 0, trouble
        self._codec = RecordCodec(len(design.states), len(design.inputs), FORMAT_VERSION)
        run: dict[str, Any] = {
            "id": secrets.token_hex(8),
            "started": time.strftime("%Y-%m-%dT%H:%M:%S%z"),
            "engine": engine,
        }
        run |= settings or {"coast": COAST[design.policy], "on_fault": design.on_fault, "input_delay": 0.0}
        packed = to_bytes(design)
        if folder:
            segment_size(segment_header(run, packed), limit)
        orders = {"run": run, "folder": folder and str(folder), "limit": limit, "reset_command": reset_command}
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
        sent = self._helper.send(RECORD, self._codec.pack(record) + words.pack())
        self.dropped += not sent
        return sent

    def say(self, text: str) -> None:
        self.dropped += not self._send_line(text)

    def _send_line(self, text: str) -> bool:
        """With the time now, since the line may wait in the pipe."""
        return self._helper.send(TEXT, f"{time.time()} {text}".encode(errors="replace"))

    def close(self) -> None:
        self._helper.close()


def _main() -> None:
    orders, design, packed = take_orders()
    console = Console(design, sys.stderr.fileno(), orders["reset_command"])
    codec = RecordCodec(len(design.states), len(design.inputs), FORMAT_VERSION)

    def warn(text: str) -> None:
        console.say(text)
        report(text)

    header = segment_header(orders["run"], packed, FORMAT_VERSION)
    recorder = Recorder(Path(orders["folder"]), header, orders["limit"], warn) if orders["folder"] else None
    for kind, body in messages():
        if kind == TEXT:
            clock, _, text = body.decode(errors="replace").partition(" ")
            console.say(text, float(clock))
        elif record := codec.unpack(body[: codec.size]):
            if recorder:
                recorder.write(body[: codec.size])
            console.see(record, Words.unpack(body[codec.size :]))
    if recorder:
        recorder.close()
    console.close()


if __name__ == "__main__":
    _main()
