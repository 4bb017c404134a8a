"""Modbus RTU on a half-duplex line: one transaction at a time, and replies that do not say which they answer."""

import itertools
import time
from collections.abc import Sequence

from ..rigs.line import Line
from .adapter import READ, WRITE_COILS, WRITE_MANY, Codec, Garbled, Message

_GAP_BYTES, _SHORTEST_GAP = 3.5, 0.00175  # the silence between frames, by the specification
_SOONEST_REPEAT = 0.01  # seconds: a device may answer only at the end of its scan
_UNKNOWN_TURNAROUND = 0.25  # seconds left to a device that has never answered: slow ones take a fifth of a second
_FORGETTING = (
    7 / 8
)  # of the longest turnaround, kept at each reply, so that one pause does not put off repeats for long
_MOST_TRIES = 4  # with 1% of frames damaged, all fail about once in a million requests
_FENCES = 3  # forms used in turn, so that a late reply to one fence does not pass for the next
_MOST_OWED = 12  # unanswered writes and fences that are remembered: no device keeps so many waiting


def _frame_sizes(request: Message) -> tuple[int, int]:
    """The bytes of a request and of its reply."""
    if request.function in READ.values():
        return 8, 5 + request.data_size
    return 9 + request.data_size if request.function in (WRITE_MANY, WRITE_COILS) else 8, 8


class Bus:
    """A device answers in order. So a reply settles the oldest unanswered request that it fits, and all before that.

    A read waits until no older one of its form is unanswered. Any later reply sees to that. Where none has come, a
    *fence* is sent: a read of a size that no true read has. `reads` are the true ones.
    """

    def __init__(self, line: Line, byte_time: float, reads: Sequence[Message]) -> None:
        self._line, self._codec, self._byte_time = line, Codec(rtu=True, server=False), byte_time
        self._gap = max(_GAP_BYTES * byte_time, _SHORTEST_GAP)
        self._forms, step = {read.form for read in reads}, 8 if reads[0].is_of_bits else 1
        others = (reads[0]._replace(size=size) for size in itertools.count(1, step))
        self._fences = itertools.cycle(
            itertools.islice((one for one in others if one.form not in self._forms), _FENCES)
        )
        self._owed: list[Message] = []  # oldest first
        self._last, self._sent_at, self._busy_until = reads[0], 0.0, 0.0
        self._turnaround: float | None = None  # the longest of late, from the end of a request to its reply
        self._pending, self._stray = b"", 0  # and how many bytes since the last request were no sound frame
        self.heard_at, self.damaged = time.monotonic(), False
        self.misfit: Message | None = None  # a reply that fitted no request

    def duration(self, request: Message) -> float:
        """How long it keeps the line."""
        return self._wire_time(request) + (self._turnaround or 0.0) + self._gap

    def ask(self, request: Message, deadline: float) -> Message | None:
        """A damaged request gets only silence, so it is sent again, if that fits and no reply can be on its way."""
        self._drain()
        if not request.words and self._is_owed({request.form}):
            self._fence({request.form}, deadline)
            if self._is_owed({request.form}) or time.monotonic() + self.duration(request) > deadline:
                return None
        patience = (deadline - time.monotonic()) / _MOST_TRIES
        for tries_left in reversed(range(_MOST_TRIES)):
            self._send(request, deadline)
            reply = self._await(request, patience, deadline)
            if reply is None and not (tries_left and time.monotonic() + self.duration(request) < deadline):
                while reply is None and self._line.is_open and time.monotonic() < deadline:
                    reply = self._hear(deadline, request)
                return reply
            if reply is not None or not self._line.is_open:
                return reply
        return None

    def settle(self, deadline: float) -> None:
        """Use idle time for a fence, so that the next reading has the whole window."""
        if self._owed:
            self._drain()
            self._fence(self._forms, deadline)

    def restart(self) -> None:
        """The line is being opened again. A gateway may still hold a reply, so what is owed stays owed."""
        self._pending, self._stray, self._busy_until = b"", 0, 0.0

    def _wire_time(self, request: Message) -> float:
        return sum(_frame_sizes(request)) * self._byte_time

    def _is_owed(self, forms: set[tuple[int, ...]]) -> bool:
        return any(request.form in forms for request in self._owed)

    def _fence(self, forms: set[tuple[int, ...]], deadline: float) -> None:
        patience = (deadline - time.monotonic()) / _MOST_TRIES
        for _ in range(_MOST_TRIES):
            if not (self._is_owed(forms) and self._line.is_open):
                return
            fence = next(self._fences)
            self._await_turn(deadline - self.duration(fence))  # the late reply may yet come
            if self._is_owed(forms):
                self._send(fence, deadline)
                self._await(fence, patience, deadline)
            if time.monotonic() + self.duration(fence) > deadline:
                return

    def _await_turn(self, latest: float) -> None:
        while self._line.is_open:
            until = min(max(self._busy_until, self.heard_at + self._gap), latest)
            if time.monotonic() >= until:
                return
            self._hear(until)

    def _send(self, request: Message, deadline: float) -> None:
        self._await_turn(max(deadline - self.duration(request), min(self.heard_at + self._gap, deadline)))
        if self._stray:
            self.damaged = True
        self._pending, self._stray, self._last, self._sent_at = b"", 0, request, time.monotonic()
        wait = _UNKNOWN_TURNAROUND if self._turnaround is None else max(2 * self._turnaround, _SOONEST_REPEAT)
        self._busy_until = self._sent_at + self._wire_time(request) + wait
        self._line.write(self._codec.pack(request))
        others = [i for i, owed in enumerate(self._owed) if owed.form not in self._forms]
        if len(others) >= _MOST_OWED:
            del self._owed[others[0]]
        self._owed.append(request)

    def _await(self, request: Message, patience: float, deadline: float) -> Message | None:
        """Its reply. None once a damaged one has ended, or when it is overdue and `patience` has run out."""
        while self._line.is_open:
            if self._busy_until:
                until = min(max(self._busy_until, self._sent_at + patience, self.heard_at + self._gap), deadline)
            else:
                until = min(self.heard_at + self._gap, deadline)
            is_over = time.monotonic() >= until
            heard_at = self.heard_at
            if reply := self._hear(until, request):
                return reply
            if is_over and (heard_at == self.heard_at or time.monotonic() >= deadline):
                break
        self.damaged |= self._stray > 0
        return None

    def _drain(self) -> None:
        """Take what came while nobody listened. When it came is not known, so it says nothing of the turnaround."""
        turnaround = self._turnaround
        self._hear(0.0)
        self._turnaround = turnaround

    def _hear(self, until: float, wanted: Message | None = None) -> Message | None:
        """Take the next bytes. Returns the reply to `wanted`, if they complete it."""
        if not (data := self._line.read(until)):
            return None
        self._pending, self._stray, self.heard_at = self._pending + data, self._stray + len(data), time.monotonic()
        found = None
        try:
            while self._pending:
                reply, rest = self._codec.take(self._pending)
                if reply is None:
                    break
                self._pending, self._stray = rest, len(rest)
                settled = self._settled_by(reply) if reply.unit == self._last.unit else None
                if wanted is not None and settled is wanted:
                    found = reply
        except Garbled:
            self._pending, self.damaged = b"", True
        if self._stray >= _frame_sizes(self._last)[1]:  # as much as the whole reply has come, though damaged
            self._busy_until = 0.0
        return found

    def _settled_by(self, reply: Message) -> Message | None:
        if self._busy_until and reply.answers(self._last):
            taken = self.heard_at - self._sent_at - self._wire_time(self._last)
            self._turnaround, self._busy_until = max(taken, _FORGETTING * (self._turnaround or 0.0)), 0.0
        for i, request in enumerate(self._owed):
            if reply.answers(request):
                del self._owed[: i + 1]
                return request
        self.misfit = reply
        if reply.function == self._last.function:
            self._busy_until = 0.0
        return None
