"""A process that works for the loop, fed through a pipe that never blocks, and started again if it dies."""

import contextlib
import fcntl
import json
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

from ..core.design import Design
from ..design_file import from_bytes
from ..records.incidents import SILENT, Words
from ..records.recording import Record, RecordCodec
from .system import ignore_stop_signals, put_in_background

RECORD, TEXT, PAST = b"R", b"T", b"P"
_QUEUE = 1 << 20  # bytes: several seconds of a stalled SD card at 1 kHz
_LONGEST = 4000  # bytes: a pipe write this short is all or nothing
LONGEST_BATCH = _LONGEST // 2  # bytes of records in one message, which leaves room for their words
_NAP = 0.05  # seconds between reads: brief to a person, and long beside a sample
_READY = "ready"
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 30.0  # seconds before a restart; doubled while it keeps dying young
_PATIENCE = 10.0  # seconds to wait for it to start or end. On a stalled disk it finishes by itself.


class Helper:
    """The loop's end. Start it before the loop is tuned: its thread, and so each process, keeps the old settings."""

    def __init__(self, module: str, orders: dict[str, Any], design: bytes) -> None:
        self._module = module
        self._orders = json.dumps(orders).encode() + b"\n" + design
        # This end of the pipe stays open here too, so that what is sent during a restart waits for the next process.
        self._source, self._pipe = os.pipe()
        with contextlib.suppress(OSError, AttributeError):
            fcntl.fcntl(self._pipe, fcntl.F_SETPIPE_SZ, _QUEUE)
        os.set_blocking(self._pipe, False)
        self.started = False  # whether the latest process got as far as reading the pipe
        self._tried, self._closing = threading.Event(), threading.Event()

    def start(self, hear: Callable[[str], None], mourn: Callable[[str], None]) -> None:
        """`hear` gets each line that the process reports, and `mourn` how it failed, both on another thread."""
        self._thread = threading.Thread(target=self._supervise, args=(hear, mourn), daemon=True)
        self._thread.start()

    def send(self, kind: bytes, body: bytes) -> bool:
        """False if the queue is full."""
        body = body[:_LONGEST]
        try:
            os.write(self._pipe, kind + len(body).to_bytes(2, "little") + body)
        except OSError:
            return False
        return True

    def wait_until_started(self) -> None:
        self._tried.wait(_PATIENCE)

    def close(self) -> None:
        self._closing.set()
        pipe, self._pipe = self._pipe, -1
        os.close(pipe)
        self._thread.join(_PATIENCE)

    def _run_once(self, hear: Callable[[str], None]) -> str:
        """How it ended. It has a process group of its own, so that Ctrl-C cannot end it before its last record."""
        self.started = False
        with subprocess.Popen(
            [sys.executable, "-P", "-m", self._module, str(self._source)],
            stdin=subprocess.PIPE, stdout=subprocess.PIPE, pass_fds=[self._source], process_group=0,
        ) as process:  # fmt: skip
            assert process.stdin and process.stdout
            put_in_background(process.pid)
            with contextlib.suppress(BrokenPipeError), process.stdin:
                process.stdin.write(self._orders)
            for line in process.stdout:
                if (text := line.decode(errors="replace").strip()) == _READY:
                    self.started = True
                    self._tried.set()
                else:
                    hear(text)
        code = process.returncode
        return f"was killed by signal {-code}" if code < 0 else f"ended with status {code}"

    def _supervise(self, hear: Callable[[str], None], mourn: Callable[[str], None]) -> None:
        pause = _FIRST_PAUSE
        while True:
            began, is_last = time.monotonic(), self._closing.is_set()
            try:
                ending = self._run_once(hear)
            except OSError as error:
                ending = f"could not be started ({error.strerror})"
            self._tried.set()
            if is_last or self._closing.is_set():
                break
            mourn(ending)
            pause = _FIRST_PAUSE if time.monotonic() - began > _LONGEST_PAUSE else min(2 * pause, _LONGEST_PAUSE)
            self._closing.wait(pause)
        os.close(self._source)


def pack_batch(records: bytes, words: Words) -> bytes:
    return len(records).to_bytes(2, "little") + records + words.pack()


def unpack_batch(body: bytes, codec: RecordCodec) -> tuple[bytes, list[tuple[Record, Words]]]:
    """The records as they are stored, and each as it is read. Only the last has words."""
    end = 2 + int.from_bytes(body[:2], "little")
    batch = []
    for at in range(2, end, codec.size):
        if record := codec.unpack(body[at : at + codec.size]):
            batch.append((record, Words.unpack(body[end:]) if at + codec.size == end else SILENT))
    return body[2:end], batch


def take_orders() -> tuple[dict[str, Any], Design, bytes]:
    """In the process: its orders, and the design both read and as bytes."""
    ignore_stop_signals()  # it ends when the loop closes the pipe, and so loses no record
    signal.signal(signal.SIGABRT, lambda *_: None)  # systemd's watchdog sends it to all, when it is the loop that hangs
    signal.signal(signal.SIGTTOU, signal.SIG_IGN)  # or a terminal may stop it for writing from the background
    orders = json.loads(sys.stdin.buffer.readline())
    packed = sys.stdin.buffer.read()
    return orders, from_bytes(packed, "The design"), packed


def report(text: str) -> None:
    """In the process: one line for the loop's `hear`."""
    with contextlib.suppress(OSError):  # the loop may have been killed
        os.write(sys.stdout.fileno(), " ".join(text.splitlines()).encode(errors="replace") + b"\n")


def messages() -> Iterator[tuple[bytes, bytes]]:
    """In the process: the kind and the body of all that the loop sends, until it closes the pipe."""
    report(_READY)
    # Each write is whole and each read empties the pipe, so a read never ends inside a message.
    while data := os.read(int(sys.argv[1]), _QUEUE):
        at, keeps_up = 0, len(data) < _QUEUE // 32
        while at < len(data):
            end = at + 3 + int.from_bytes(data[at + 1 : at + 3], "little")
            yield data[at : at + 1], data[at + 3 : end]
            at = end
            if keeps_up:  # the kernel would let a whole batch run on, ahead of whatever woke on this CPU meanwhile
                os.sched_yield()
        time.sleep(_NAP if keeps_up else 0)  # waking for each record would disturb the loop
