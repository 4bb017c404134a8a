"""All of the loop's disk and console writes, moved to another process.

The loop hands over each record through a pipe. If the pipe is full, the record is dropped and counted.
"""

import contextlib
import fcntl
import json
import os
import secrets
import subprocess
import sys
import time
from pathlib import Path
from typing import IO

from ..core.design import Design
from ..design_file import from_bytes, to_bytes
from ..errors import InputError, PlantguardError
from ..records.console import Console
from ..records.recorder import Recorder
from ..records.recording import Record, RecordCodec, segment_header
from .system import ignore_stop_signals

_QUEUE = 1 << 20  # bytes: several seconds of a stalled SD card at 1 kHz
_RECORD, _TEXT = b"R", b"T"
_LONGEST_TEXT = 500  # a pipe write this short is all or nothing
_NAP = 0.05  # seconds between reads: brief to a person, and long beside a sample
_READY = b"ready"


class Scribe:
    """The loop's end of the pipe."""

    def __init__(self, design: Design, engine: str, folder: Path | None, limit: int) -> None:
        self.dropped = 0
        self._codec = RecordCodec(len(design.states), len(design.inputs))
        source, self._pipe = os.pipe()
        with contextlib.suppress(OSError, AttributeError):
            fcntl.fcntl(self._pipe, fcntl.F_SETPIPE_SZ, _QUEUE)
        os.set_blocking(self._pipe, False)
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, str(source)],
            stdin=subprocess.PIPE, stdout=subprocess.PIPE, pass_fds=[source],
        )  # fmt: skip
        os.close(source)
        run = {"id": secrets.token_hex(8), "started": time.strftime("%Y-%m-%dT%H:%M:%S%z"), "engine": engine}
        orders = json.dumps({"run": run, "folder": folder and str(folder), "limit": limit}).encode() + b"\n"
        answer = b""
        if self._process.stdin and self._process.stdout:
            with contextlib.suppress(BrokenPipeError), self._process.stdin as orders_pipe:
                orders_pipe.write(orders + to_bytes(design))
            with self._process.stdout as answer_pipe:
                answer = answer_pipe.readline().strip()
        if answer != _READY:
            self.close()
            raise InputError(
                answer.decode(errors="replace") or "The recorder process did not start. Reinstall plantguard."
            )

    def _hand_over(self, kind: bytes, body: bytes) -> bool:
        try:
            os.write(self._pipe, kind + len(body).to_bytes(2, "little") + body)
        except OSError:  # full, or the scribe has died
            self.dropped += 1
            return False
        return True

    def record(self, record: Record) -> bool:
        return self._hand_over(_RECORD, self._codec.pack(record))

    def say(self, text: str) -> None:
        self._hand_over(_TEXT, text.encode()[:_LONGEST_TEXT])

    def close(self) -> None:
        os.close(self._pipe)
        with contextlib.suppress(subprocess.TimeoutExpired):  # on a stalled disk, it finishes by itself
            self._process.wait(10)


def _serve(source: IO[bytes], design: Design, console: Console, recorder: Recorder | None) -> None:
    codec, pending = RecordCodec(len(design.states), len(design.inputs)), b""
    while data := source.read(_QUEUE):
        pending, at = pending + data, 0
        while len(pending) - at >= 3 and len(pending) >= (
            end := at + 3 + int.from_bytes(pending[at + 1 : at + 3], "little")
        ):
            kind, body, at = pending[at : at + 1], pending[at + 3 : end], end
            if kind == _TEXT:
                console.say(body.decode(errors="replace"))
            elif record := codec.unpack(body):
                if recorder:
                    recorder.write(body)
                console.see(record)
        pending = pending[at:]
        time.sleep(_NAP if len(data) < _QUEUE // 32 else 0)  # waking for each record would disturb the loop


def _main() -> None:
    ignore_stop_signals()  # it ends when the loop closes the pipe, and so loses no record
    os.nice(5)
    orders = json.loads(sys.stdin.buffer.readline())
    packed = sys.stdin.buffer.read()
    try:
        design = from_bytes(packed, "The design")
        console = Console(design, sys.stderr.fileno())
        header = segment_header(orders["run"], packed)
        recorder = Recorder(Path(orders["folder"]), header, orders["limit"], console.say) if orders["folder"] else None
    except PlantguardError as error:
        print(error)
        return
    print(_READY.decode(), flush=True)
    with open(int(sys.argv[1]), "rb", buffering=0) as source:
        _serve(source, design, console, recorder)
    if recorder:
        recorder.close()
    console.close()


if __name__ == "__main__":
    _main()
