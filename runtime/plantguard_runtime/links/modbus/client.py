"""Requests to one Modbus device, over TCP or RTU. None outlasts its deadline."""

import itertools
import time
from collections.abc import Sequence
from urllib.parse import parse_qsl

from ...errors import LinkError
from ..rigs.line import Line, host_and_port
from .adapter import READ, WRITE_MANY, WRITE_ONE, Codec, Garbled, Message, Refusal
from .registers import Block

_TCP_PORT = 502
_GAP_BITS, _SHORTEST_GAP = 3.5 * 11, 0.00175  # the silence between RTU frames, by the specification
_SOONEST_REPEAT = 0.01  # seconds: a device may answer only at the end of its scan
_MOST_TRIES = 4  # with 1% of frames damaged, all fail about once in a million requests
_SILENT_REQUESTS, _SILENCE = 3, 1.0  # in a row, and seconds, before a connection is made afresh
_FENCES = 3  # sizes used in turn, so that a late reply to one fence does not pass for the next


class Unanswered(Exception):
    """A request that got no reply in time, or a refusal. Its text says which."""

    def __init__(self, text: str, refusal: int = 0) -> None:
        super().__init__(text)
        self.refusal = refusal


def _line(url: str, baud: int, period: float) -> tuple[Line, bool]:
    """The line, and whether it carries RTU."""
    scheme, _, place = url.partition("://")
    if scheme.lower() == "modbus" and not place.startswith("/"):
        host, port = host_and_port(url, _TCP_PORT)
        return Line(f"socket://{f'[{host}]' if ':' in host else host}:{port}", baud, period), False
    device, _, query = place.partition("?")
    settings = {"parity": "N", "stopbits": "1"} | dict(parse_qsl(query, keep_blank_values=True))
    parity, stop_bits = settings.pop("parity").upper(), settings.pop("stopbits")
    if not device or settings or parity not in ("N", "E", "O") or stop_bits not in ("1", "2"):
        raise LinkError(
            f"Cannot use the port {url}. Write modbus-rtu://DEVICE?parity=E&stopbits=1, with a parity of N, E or O, "
            "and 1 or 2 stop bits. The rate is --baud."
        )
    return Line(device, baud, period, parity, int(stop_bits)), True


class Client:
    """`reads` are the blocks that will be read."""

    def __init__(self, url: str, baud: int, period: float, unit: int, reads: Sequence[Block]) -> None:
        self.line, self._rtu = _line(url, baud, period)
        if self._rtu and not 1 <= unit <= 247:
            raise LinkError(f"On Modbus RTU, a device's unit is from 1 to 247, not {unit}. Correct the map.")
        self.damaged = False  # set when bytes were not a sound reply
        self._unit, self._codec, self._pending = unit, Codec(self._rtu, server=False), b""
        self._gap = max(_GAP_BITS / baud, _SHORTEST_GAP) if self._rtu else 0.0
        self._transaction, self._round_trip = 0, 0.0
        self._heard_at, self._silent, self._owed = time.monotonic(), 0, False
        sizes = (size for size in itertools.count(1) if all(block.size != size for block in reads))
        self._fences = itertools.cycle([reads[0]._replace(size=size) for size in itertools.islice(sizes, _FENCES)])

    def read(self, block: Block, deadline: float) -> dict[int, int]:
        reply = self._ask(Message(READ[block.table], block.address, block.size), block, deadline)
        return dict(zip(block.addresses, reply.words, strict=True))

    def write(self, address: int, words: Sequence[int], function: int, deadline: float) -> None:
        request = Message(function, address, len(words), words)
        self._ask(request, Block("holding", address, len(words)), deadline)

    def _ask(self, request: Message, block: Block, deadline: float) -> Message:
        # On a serial line, a damaged request gets only silence. TCP repeats by itself, but a device may have closed
        # a connection that idled.
        wait = max(3 * self._round_trip, (deadline - time.monotonic()) / _MOST_TRIES, _SOONEST_REPEAT)
        for tries_left in reversed(range(_MOST_TRIES if self._rtu else 2)):
            if not self.line.is_open:
                self._pending, self._silent = b"", 0
                if not self.line.open(deadline):
                    break
            until = min(time.monotonic() + wait, deadline) if tries_left and self._rtu else deadline
            if (request.words or self._fenced(until)) and (reply := self._exchange(request, until)):
                self._silent = 0
                if reply.refusal:
                    raise Unanswered(_refused(request, block, reply.refusal), reply.refusal)
                return reply
            if time.monotonic() >= deadline:
                break
        self._silent += 1
        trouble = (
            self.line.trouble or f"it did not answer in time for {block} (a slow device needs a longer input_delay)"
        )
        dead = self._silent >= _SILENT_REQUESTS and time.monotonic() - self._heard_at > _SILENCE
        if dead and self.line.remote and self.line.is_open:
            self.line.drop("it has gone silent")
        raise Unanswered(trouble)

    def _fenced(self, deadline: float) -> bool:
        """An RTU reply does not say which registers it holds, so a late one could pass for the next.

        After a read that went unanswered, this asks for a size that no true read has. The device answers in order, so
        once that reply or its refusal has come, no older one is on its way.
        """
        if self._owed:
            fence = next(self._fences)
            self._owed = self._exchange(Message(READ[fence.table], fence.address, fence.size), deadline) is None
        return not self._owed

    def _exchange(self, request: Message, deadline: float) -> Message | None:
        if self._rtu:
            self._await_quiet(deadline)
        else:
            self._transaction = self._transaction % 0xFFFF + 1
        request, sent_at = request._replace(unit=self._unit, transaction=self._transaction), time.monotonic()
        self.line.write(self._codec.pack(request))
        try:
            while data := self.line.read(deadline):
                self._pending, self._heard_at = self._pending + data, time.monotonic()
                while self._pending:
                    reply, self._pending = self._codec.take(self._pending)
                    if reply is None:
                        break
                    if self._answers(reply, request):
                        self._round_trip += (self._heard_at - sent_at - self._round_trip) / (
                            8 if self._round_trip else 1
                        )
                        return reply
                if self._heard_at >= deadline:
                    break
        except Garbled:
            self.damaged = True
            if not self._rtu:  # a stream has no way back to the start of a frame
                self.line.drop("its reply is not Modbus TCP")
        self._owed |= self._rtu and not request.words
        return None

    def _await_quiet(self, deadline: float) -> None:
        self._pending = b""
        while self.line.read(min(self._heard_at + self._gap, deadline)):
            self._heard_at = time.monotonic()
            if self._heard_at >= deadline:
                break

    def _answers(self, reply: Message, request: Message) -> bool:
        if (reply.function, reply.transaction) != (request.function, request.transaction):
            return False
        if self._rtu and reply.unit != request.unit:
            return False
        if reply.refusal:
            return True
        if request.function == WRITE_ONE:
            return reply.address == request.address
        return reply.size == request.size and (request.function != WRITE_MANY or reply.address == request.address)


def _refused(request: Message, block: Block, code: int) -> str:
    why = Refusal(code).name.lower().replace("_", " ") if code in list(Refusal) else f"exception {code}"
    cures: dict[int, str] = {
        Refusal.ILLEGAL_ADDRESS: ". Addresses in the map start at 0, so a manual's 40001 or 30001 is address 0",
        Refusal.ILLEGAL_FUNCTION: ". Try the other write_function" if request.words else ". Try the other table",
    }
    return f"it refused to {'write' if request.words else 'read'} {block} ({why}){cures.get(code, '')}"
