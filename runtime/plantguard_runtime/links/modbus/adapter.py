"""pymodbus, behind a few names: its interface changes in most releases.

It encodes and decodes. Its clients and servers are not used, since their waits cannot be held to a deadline.
"""

import logging
import struct
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

from ...errors import LinkError

_INSTALL = "Modbus needs pymodbus 3.16.3 or a later 3.16. Install it with: pip install --upgrade 'plantguard[modbus]'"
try:
    from pymodbus.exceptions import ModbusException
    from pymodbus.framer import FramerRTU, FramerSocket
    from pymodbus.pdu import DecodePDU, ExceptionResponse, ModbusPDU
    from pymodbus.pdu import bit_message as bits
    from pymodbus.pdu import register_message as messages
except ImportError:
    raise LinkError(_INSTALL) from None
if not hasattr(DecodePDU, "calculateRtuFrameSize"):  # such a release would crash at the first odd frame
    raise LinkError(_INSTALL)

logging.getLogger("pymodbus").addHandler(logging.NullHandler())  # or each bad frame would write a line in the loop

READ = {"coil": 1, "discrete": 2, "holding": 3, "input": 4}
WRITE_COIL, WRITE_COILS = 5, 15
WRITE_ONE, WRITE_MANY, WRITE_AND_READ = 6, 16, 23
_MOST_READ, _MOST_WRITTEN = 125, 123  # registers in one request, by the specification
_MOST_BITS_READ, _MOST_BITS_WRITTEN = 2000, 1968
_COIL_VALUES = (b"\x00\x00", b"\xff\x00")  # all that function 5 may carry
_PDUS: dict[int, tuple[type[ModbusPDU], type[ModbusPDU]]] = {
    1: (bits.ReadCoilsRequest, bits.ReadCoilsResponse),
    2: (bits.ReadDiscreteInputsRequest, bits.ReadDiscreteInputsResponse),
    3: (messages.ReadHoldingRegistersRequest, messages.ReadHoldingRegistersResponse),
    4: (messages.ReadInputRegistersRequest, messages.ReadInputRegistersResponse),
    5: (bits.WriteSingleCoilRequest, bits.WriteSingleCoilResponse),
    6: (messages.WriteSingleRegisterRequest, messages.WriteSingleRegisterResponse),
    15: (bits.WriteMultipleCoilsRequest, bits.WriteMultipleCoilsResponse),
    16: (messages.WriteMultipleRegistersRequest, messages.WriteMultipleRegistersResponse),
    23: (messages.ReadWriteMultipleRegistersResponse,) * 2,  # only ever a reply
}
_TCP_HEAD, _LONGEST_BODY = struct.Struct(">HHH"), 254


class Refusal(IntEnum):
    """Modbus's exception codes."""

    ILLEGAL_FUNCTION = 1
    ILLEGAL_ADDRESS = 2
    ILLEGAL_VALUE = 3
    DEVICE_FAILURE = 4
    DEVICE_BUSY = 6
    GATEWAY_PATH_UNAVAILABLE = 10
    GATEWAY_TARGET_SILENT = 11


class Garbled(Exception):
    """Bytes that are not Modbus."""


class Message(NamedTuple):
    """A request or a reply. A request with a `refusal` has earned it by its form."""

    function: int
    address: int = 0
    size: int = 0
    words: Sequence[int] = ()
    unit: int = 1
    transaction: int = 0
    refusal: int = 0
    then_read: tuple[int, int] = (0, 0)  # the address and size that function 23 reads after its write

    @property
    def is_of_bits(self) -> bool:
        return self.function in (READ["coil"], READ["discrete"], WRITE_COIL, WRITE_COILS)

    @property
    def data_size(self) -> int:
        """The bytes that its registers or bits take."""
        return (self.size + 7) // 8 if self.is_of_bits else 2 * self.size

    @property
    def form(self) -> tuple[int, ...]:
        """All that a request and its reply have in common. The reply to a read does not say what was read."""
        if self.function in READ.values():
            return self.function, self.data_size
        if self.function in (WRITE_ONE, WRITE_COIL):
            return self.function, self.address, *self.words
        return self.function, self.address, self.size

    def answers(self, request: "Message") -> bool:
        return self.function == request.function if self.refusal else self.form == request.form


def _split_tcp(data: bytes) -> int:
    """The size of the first frame, or 0 if it is not all there."""
    if len(data) < _TCP_HEAD.size:
        return 0
    _, protocol, size = _TCP_HEAD.unpack_from(data)
    if protocol or not 2 <= size <= _LONGEST_BODY:
        raise Garbled
    return _TCP_HEAD.size + size if len(data) >= _TCP_HEAD.size + size else 0


class Codec:
    """One side of one framing. `take` returns the first whole message, or None, and the bytes after it."""

    def __init__(self, rtu: bool, server: bool) -> None:
        self._rtu, self._server, self._decoder = rtu, server, DecodePDU(server)
        self._framer = (FramerRTU if rtu else FramerSocket)(self._decoder)

    def pack(self, message: Message) -> bytes:
        pdu: ModbusPDU
        if message.refusal:
            pdu = ExceptionResponse(message.function, message.refusal)
        elif message.is_of_bits:
            pdu = _PDUS[message.function][self._server](address=message.address, bits=list(map(bool, message.words)))
            pdu.count = message.size
        else:
            kind = _PDUS[message.function][self._server]
            pdu = kind(address=message.address, count=message.size, registers=message.words)
        pdu.dev_id, pdu.transaction_id = message.unit, message.transaction
        return self._framer.buildFrame(pdu)

    def take(self, data: bytes) -> tuple[Message | None, bytes]:
        if not (size := self._split_rtu(data) if self._rtu else _split_tcp(data)):
            return None, data
        _, unit, transaction, body = self._framer.decode(data[:size])
        if not body:  # the CRC failed
            raise Garbled
        message = self._request(body) if self._server else self._reply(body)
        return message._replace(unit=unit, transaction=transaction), data[size:]

    def _split_rtu(self, data: bytes) -> int:
        try:
            size = self._decoder.calculateRtuFrameSize(data)
        except (IndexError, struct.error):
            return 0
        if not size or (len(data) >= size and not FramerRTU.check_CRC(data[: size - 2], _crc(data[:size]))):
            raise Garbled
        return size if len(data) >= size else 0

    def _reply(self, body: bytes) -> Message:
        try:
            pdu = self._decoder.decode(body)
        except ModbusException:
            raise Garbled from None
        if pdu.isError():
            return Message(body[0] & 0x7F, refusal=pdu.exception_code or Refusal.DEVICE_FAILURE)
        if body[0] == WRITE_COIL and body[3:] not in _COIL_VALUES:
            raise Garbled
        return _message(body[0], pdu)

    def _request(self, body: bytes) -> Message:
        function = body[0]
        if function not in _PDUS:
            return Message(function, refusal=Refusal.ILLEGAL_FUNCTION)
        try:
            pdu = self._decoder.decode(body)
        except ModbusException:
            return Message(function, refusal=Refusal.ILLEGAL_VALUE)
        if isinstance(pdu, messages.ReadWriteMultipleRegistersRequest):
            read = pdu.read_address, pdu.read_count
            request = Message(function, pdu.write_address, pdu.write_count, pdu.write_registers, then_read=read)
            sound = 1 <= read[1] <= _MOST_READ and len(body) - 10 == 2 * request.size == 2 * len(request.words)
        elif function == WRITE_MANY:
            request = Message(function, pdu.address, pdu.count, pdu.registers)
            sound = 1 <= pdu.count <= _MOST_WRITTEN and len(body) - 6 == 2 * pdu.count == 2 * len(pdu.registers)
        elif function == WRITE_COILS:
            request = _message(function, pdu)
            sound = 1 <= request.size == pdu.count <= _MOST_BITS_WRITTEN and len(body) - 6 == request.data_size
        elif function == WRITE_COIL:
            request, sound = _message(function, pdu), body[3:] in _COIL_VALUES
        else:
            request = _message(function, pdu)
            sound = 1 <= request.size <= (_MOST_BITS_READ if request.is_of_bits else _MOST_READ) and len(body) == 5
        return request if sound else Message(function, refusal=Refusal.ILLEGAL_VALUE)


def _message(function: int, pdu: ModbusPDU) -> Message:
    words = pdu.registers or list(map(int, pdu.bits))
    return Message(function, pdu.address, len(words) or pdu.count, words)


def _crc(frame: bytes) -> int:
    return int.from_bytes(frame[-2:], "big")
