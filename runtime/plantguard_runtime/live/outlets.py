"""Where each sample goes once it is decided: the recorder, the status page and the controller. None is waited for."""

import contextlib
import math
import time
from collections.abc import Sequence
from pathlib import Path

from ..core.design import Array
from ..guard import Guard
from ..links.controllers import ControllerLink
from ..links.datagrams import Address
from ..records.incidents import SILENT, Words
from ..records.modes import show
from ..records.recording import Record, codec_for
from ..records.tally import Tally
from .helper_process import LONGEST_BATCH
from .pacer import Timing, delay_of
from .saved_past import PastFile, SavedPast, time_since_boot
from .status_process import StatusFeed
from .writer_process import Scribe

_BATCH_TIME = 0.01  # seconds of samples that go to the helpers in one write, and so the most that a kill can lose


class Outlets:
    """`doubts` are what the design leaves unchecked. `past_file` keeps the guard's past for the next start."""

    def __init__(
        self,
        guard: Guard,
        network: ControllerLink,
        tally: Tally,
        timing: Timing,
        stack: contextlib.ExitStack,
        *,
        doubts: Sequence[str],
        status: Address | None,
        folder: Path | None,
        limit: int,
        reset_command: str,
        past_file: PastFile | None,
        shadow: bool,
    ) -> None:
        design = guard.design
        self._guard, self._network, self._tally, self._past_file = guard, network, tally, past_file
        facts = {
            "started": time.time(),
            "interval": timing.window if timing.lock_step else timing.period,
            "doubts": doubts,
            "reset_command": reset_command,
            "shadow": shadow,
        }
        self._status = StatusFeed(design, status, facts) if status else None
        delay = (design.input_delay or 0.0) if timing.lock_step else delay_of(timing, design.sample_time)
        settings = {"coast": guard.coast, "on_fault": guard.on_fault, "input_delay": 0.0 if shadow else delay}
        settings["past"] = past_file.found.past if past_file and past_file.found else []
        self._scribe = Scribe(design, guard.engine, folder, limit, settings, reset_command, self._show, past_file)
        stack.callback(self._scribe.close)
        for doubt in doubts:
            self._scribe.say(f"Warning: {doubt}")
        if self._status:
            self._status.start(self._scribe.say)
            stack.callback(self._status.close)
        self._codec, self._batch = codec_for(design), list[bytes]()
        most = min(int(_BATCH_TIME / timing.period), LONGEST_BATCH // self._codec.size)
        self._batch_size = 1 if timing.lock_step else max(most, 1)
        self._latest: SavedPast | None = None
        stack.callback(self._flush, SILENT)

    def wait_until_started(self) -> None:
        self._scribe.wait_until_started()
        if self._status:
            self._status.wait_until_started()

    def _show(self, text: str) -> None:
        if self._status:
            self._status.warn(text)

    def say(self, text: str) -> None:
        self._scribe.say(text)

    def warn(self, text: str) -> None:
        self._scribe.say(f"Warning: {text}")
        self._show(text)

    def publish(self, record: Record, words: Words) -> bool:
        show(self._network, self._guard.design, record)
        if self._past_file is not None and record.has_reading and len(past := self._guard.past()):
            sampled = time_since_boot() - (time.time() - record.clock)
            applied = record.values[-len(record.decided) :]
            held = applied if math.isfinite(applied[0]) else record.decided
            self._latest = SavedPast(sampled, list(held), past.tolist())
            self._scribe.keep(self._latest)
        self._batch.append(self._codec.pack(record))
        return self._flush(words) if any(words) or len(self._batch) >= self._batch_size else True

    def left_with(self, u: Array | None) -> None:
        """At the end: the input that the device holds."""
        if self._latest is not None and u is not None:
            self._scribe.keep(self._latest._replace(input=u.tolist()))

    def _flush(self, words: Words) -> bool:
        """The words are of the batch's last record."""
        batch, self._batch = self._batch, []
        if not batch:
            return True
        records = b"".join(batch)
        if self._status:
            self._status.send(records, words, self._tally)
        if self._scribe.send(records, words):
            return True
        self._tally.dropped_records += len(batch) - 1  # the caller counts the last
        return False
