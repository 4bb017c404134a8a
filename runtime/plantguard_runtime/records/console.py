"""What an operator sees: a status block on a terminal, and plain log lines anywhere else."""

import contextlib
import math
import os
import threading
import time
from collections import deque

from ..core.decision import REASONS, Reason
from ..core.design import Design
from ..core.explain import reason_in_words
from ..core.health import FAULTS
from ..events import Event
from .incidents import SILENT, Watch, Words, label_of
from .modes import STANDINGS
from .recording import Record

_BACKLOG = 1000  # lines kept while the sink is blocked
_LINES_PER_SECOND = 50  # an attacker who forces a change in every sample must not fill the journal
_REFRESH = 0.1  # seconds: as fast as a person reads
_BAR = 24  # characters, so that a line fits 80 columns


class Console:
    """Writes from its own thread, so that a blocked sink stalls nothing else."""

    def __init__(self, design: Design, descriptor: int, reset_command: str = "") -> None:
        self._design, self._descriptor, self._live = design, descriptor, os.isatty(descriptor)
        self._watch, self._advised = Watch(design, reset_command), set[str]()
        self._lines: deque[str] = deque(maxlen=_BACKLOG)
        self._latest: Record | None = None
        self._emergencies = self._overruns = self._unshown = 0
        self._second, self._shown = 0, 0
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._write_forever, daemon=True)
        self._thread.start()

    def say(self, text: str, clock: float | None = None) -> None:
        """One line, whatever the text holds."""
        shown = "".join(letter if letter.isprintable() else " " for letter in text)
        self._lines.append(f"{time.strftime('%Y-%m-%d %H:%M:%S', time.localtime(clock))} {shown}\n")

    def see(self, record: Record, words: Words = SILENT) -> None:
        self._latest = record
        self._emergencies += record.changed
        self._overruns += bool(record.events & Event.OVERRUN.value)
        if not (news := self._watch.see(record, words)):
            return
        if (second := int(time.monotonic())) != self._second:
            self._second, self._shown = second, 0
        self._shown += 1
        # However busy the log is, a trip is shown, and so is the first of each kind.
        first = [one for one in news if one.kind not in self._advised or one.kind == "trip"]
        if self._shown > _LINES_PER_SECOND and not first:
            self._unshown += 1
            return
        skipped, self._unshown = f" (after {self._unshown} changes not shown)" if self._unshown else "", 0
        clock = record.clock if math.isfinite(record.clock) else None
        self.say(f"{self._place(record)} {'; '.join(one.text for one in news)}{skipped}", clock)
        self._advised.update(one.kind for one in first)
        for advice in dict.fromkeys(one.advice for one in first if one.advice):
            self.say(f"  What to do: {advice}", clock)

    def close(self) -> None:
        self._closing.set()
        self._thread.join(1.0)

    def _place(self, record: Record) -> str:
        """Only park has levels."""
        return f"k={record.slot} level={record.level}" if self._design.depth else f"k={record.slot}"

    def _status(self, record: Record) -> list[str]:
        design, reason = self._design, REASONS[record.reason]
        mode = label_of(design, record) + ("" if reason == Reason.ACCEPTED else f": {reason_in_words(reason)}")
        lines = [f"{design.name}  {self._place(record)}  {mode}"]
        if why_not := STANDINGS[record.standing].text:
            lines.append(f"  NOT PROMISED: {why_not}")
        if record.fault:
            lines.append(f"  FAULT: {FAULTS[record.fault].value}")
        width = max(map(len, design.readings.labels + design.inputs.labels))
        applied = record.values[-len(design.inputs) :]
        for channels, values in (design.readings, record.values), (design.inputs, applied):
            for label, lower, upper, value in zip(
                channels.labels, channels.lower, channels.upper, values, strict=False
            ):
                at = round((value - lower) / (upper - lower) * (_BAR - 1)) if lower <= value <= upper else -1
                bar = "".join("#" if i == at else "-" for i in range(_BAR))
                lines.append(f"  {label:<{width}} {value:>11.5g}  {lower:>8.4g} [{bar}] {upper:.4g}")
        return [
            *lines,
            f"  step {record.step_time * 1e6:.0f} us, {self._emergencies} inputs changed, {self._overruns} overruns",
        ]

    def _write_forever(self) -> None:
        drawn, last = 0, False
        while not last:
            last = self._closing.wait(_REFRESH)
            text = "".join(self._lines.popleft() for _ in range(len(self._lines)))
            if self._live and self._latest is not None:
                status = self._status(self._latest)
                # Erase the old block, log above the new one, and draw it without wrapping.
                text = (f"\x1b[{drawn}F\x1b[J" if drawn else "") + text + "\x1b[?7l" + "\n".join(status) + "\n\x1b[?7h"
                drawn = len(status)
            with contextlib.suppress(OSError):  # these lines are lost, but a full disk may have room for the next
                data = text.encode(errors="replace")
                while data:
                    data = data[os.write(self._descriptor, data) :]
