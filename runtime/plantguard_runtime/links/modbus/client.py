"""Requests to one Modbus device, over TCP or RTU. None outlasts its deadline."""

import time
from collections.abc import Sequence
from urllib.parse import parse_qsl

from ...errors import LinkError
from ..rigs.line import Line, host_and_port
from .adapter import READ, WRITE_COIL, WRITE_COILS, WRITE_ONE, Codec, Garbled, Message, Refusal
from .registers import Block
from .rtu import Bus

_TCP_PORT = 502
_BUSY_PAUSE = 0.002  # seconds before a busy device is asked again. It doubles, so as not to keep the device busy.
_LEARNING = 0.25  # the weight of each new round trip, so that one pause does not pass for a slow device
_SILENT_REQUESTS, _SILENCE = 3, 1.0  # in a row, and seconds, before a connection is made afresh


class Unanswered(Exception):
    """A request that got no reply in time, or a refusal. Its text says which."""

    def __init__(self, text: str, refusal: int = 0) -> None:
        super().__init__(text)
        self.refusal = refusal


def _line(url: str, baud: int, period: float) -> tuple[Line, float]:
    """The line, and the seconds that a byte of RTU takes on it. That is 0 for TCP."""
    scheme, _, place = url.partition("://")
    if scheme.lower() == "modbus" and not place.startswith("/"):
        host, port = host_and_port(url, _TCP_PORT)
        return Line(f"socket://{f'[{host}]' if ':' in host else host}:{port}", baud, period), 0.0
    device, _, query = place.partition("?")
    settings = {"parity": "N", "stopbits": "1"} | dict(parse_qsl(query, keep_blank_values=True))
    parity, stop_bits = settings.pop("parity").upper(), settings.pop("stopbits")
    if not device or settings or parity not in ("N", "E", "O") or stop_bits not in ("1", "2"):
        raise LinkError(
            f"Cannot use the port {url}. Write modbus-rtu://DEVICE?parity=E&stopbits=1, with a parity of N, E or O, "
            "and 1 or 2 stop bits. The rate is --baud."
        )
    return Line(device, baud, period, parity, int(stop_bits)), (9 + (parity != "N") + int(stop_bits)) / baud


class _Connection:
    """Modbus TCP. Each reply carries its request's number, and the stream repeats what is lost."""

    def __init__(self, line: Line) -> None:
        self._line, self._codec, self._pending, self._transaction = line, Codec(rtu=False, server=False), b"", 0
        self.heard_at, self.damaged = time.monotonic(), False
        self.misfit: Message | None = None  # a reply that did not fit its request
        self._round_trip = 0.0

    def duration(self, request: Message) -> float:
        return self._round_trip

    def settle(self, deadline: float) -> None:
        return

    def ask(self, request: Message, deadline: float) -> Message | None:
        self._transaction, sent_at = self._transaction % 0xFFFF + 1, time.monotonic()
        self._line.write(self._codec.pack(request._replace(transaction=self._transaction)))
        try:
            while data := self._line.read(deadline):
                self.heard_at = time.monotonic()
                reply, self._pending = self._codec.take(self._pending + data)
                while reply is not None and reply.transaction != self._transaction:
                    reply, self._pending = self._codec.take(self._pending)
                if reply is not None and reply.answers(request):
                    self._round_trip += _LEARNING * (self.heard_at - sent_at - self._round_trip)
                    return reply
                self.misfit = reply
                if reply is not None or self.heard_at >= deadline:
                    break
        except Garbled:
            self.damaged = True
            self._line.drop("its reply is not Modbus TCP")  # a stream has no way back to the start of a frame
        return None

    def restart(self) -> None:
        self._pending = b""


class Client:
    """`reads` are the blocks that will be read."""

    def __init__(self, url: str, baud: int, period: float, unit: int, reads: Sequence[Block]) -> None:
        self.line, byte_time = _line(url, baud, period)
        if byte_time and not 1 <= unit <= 247:
            raise LinkError(f"On Modbus RTU, a device's unit is from 1 to 247, not {unit}. Correct the map.")
        self._unit, self._silent = unit, 0
        requests = [self._reading(block) for block in reads]
        self._wire = Bus(self.line, byte_time, requests) if byte_time else _Connection(self.line)

    def take_damage(self) -> bool:
        """Whether any bytes since the last call were not a sound reply."""
        damaged, self._wire.damaged = self._wire.damaged, False
        return damaged

    def read_time(self, blocks: Sequence[Block]) -> float:
        """How long reading these usually takes."""
        return sum(self._wire.duration(self._reading(block)) for block in blocks)

    def write_time(self, blocks: Sequence[Block], function: int) -> float:
        return sum(self._wire.duration(self._writing(block, [0] * block.size, function)) for block in blocks)

    def settle(self, deadline: float) -> None:
        """Call when there is time to spare. It only reads."""
        self._wire.settle(deadline)

    def read(self, block: Block, deadline: float) -> dict[int, int]:
        reply = self._ask(self._reading(block), block, deadline)
        return dict(zip(block.addresses, reply.words[: block.size], strict=True))  # bits come in whole bytes

    def write(self, address: int, words: Sequence[int], function: int, deadline: float, table: str = "holding") -> None:
        block = Block(table, address, len(words))
        self._ask(self._writing(block, words, function), block, deadline)

    def _reading(self, block: Block) -> Message:
        return Message(READ[block.table], block.address, block.size, unit=self._unit)

    def _writing(self, block: Block, words: Sequence[int], function: int) -> Message:
        if block.table == "coil":  # every relay board takes function 5, and not every one takes 15
            function = WRITE_COIL if function == WRITE_ONE or block.size == 1 else WRITE_COILS
        return Message(function, block.address, block.size, words, self._unit)

    def _ask(self, request: Message, block: Block, deadline: float) -> Message:
        reply, pause = self._exchange(request, deadline), _BUSY_PAUSE
        while reply is not None and reply.refusal == Refusal.DEVICE_BUSY:
            if time.monotonic() + pause + self._wire.duration(request) >= deadline:
                break
            time.sleep(pause)
            reply, pause = self._exchange(request._replace(), deadline), 2 * pause
        if reply is None:
            raise Unanswered(self._silence(request, block))
        self._silent = 0
        if reply.refusal:
            raise Unanswered(_refused(request, block, reply.refusal), reply.refusal)
        return reply

    def _exchange(self, request: Message, deadline: float) -> Message | None:
        self._wire.misfit = None
        for _ in range(2):  # a device may have closed a connection that idled
            if not self.line.is_open:
                self._silent = 0
                self._wire.restart()
                if not self.line.open(deadline):
                    break
            reply = self._wire.ask(request, deadline)
            if reply is not None or self.line.is_open or time.monotonic() >= deadline:
                return reply
        return None

    def _silence(self, request: Message, block: Block) -> str:
        """Why there was no reply. A connection that has long been silent is dropped."""
        if self._wire.misfit is not None and self._wire.misfit.function == request.function:
            return f"its reply for {block} does not {'echo what was written' if request.words else 'fit the request'}"
        self._silent += 1
        trouble = (
            self.line.trouble or f"it did not answer in time for {block} (a slow device needs a longer input_delay)"
        )
        dead = self._silent >= _SILENT_REQUESTS and time.monotonic() - self._wire.heard_at > _SILENCE
        if dead and self.line.remote and self.line.is_open:
            self.line.drop("it has gone silent")
        return trouble


def _refused(request: Message, block: Block, code: int) -> str:
    why = Refusal(code).name.lower().replace("_", " ") if code in list(Refusal) else f"exception {code}"
    cures: dict[int, str] = {
        Refusal.ILLEGAL_ADDRESS: ". Addresses in the map start at 0, so a manual's 40001 or 30001 is address 0",
        Refusal.ILLEGAL_FUNCTION: ". Try the other write_function" if request.words else ". Try the other table",
    }
    return f"it refused to {'write' if request.words else 'read'} {block} ({why}){cures.get(code, '')}"
