"""A small Modbus TCP server, for the controller's side and for the emulator. No client can hold up another."""

import contextlib
import selectors
import socket
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

from ...errors import LinkError
from ..datagrams import Address, is_loopback
from .adapter import READ, WRITE_AND_READ, Codec, Garbled, Message, Refusal
from .map_file import RegisterMap
from .registers import BIT_TABLES, Register

MOST_CLIENTS = 16
_TURN = 512  # bytes read from a client before the next has its turn: about forty requests
_UNREAD = 16384  # bytes of replies that a client may leave unread before it is dropped
_ANY_UNIT = (0, 255)  # what a TCP client sends when it means the server itself
_TABLE_READ_BY = {function: table for table, function in READ.items()}


class Refused(Exception):
    def __init__(self, code: Refusal) -> None:
        self.code = code


class Bank(Protocol):
    """What stands behind the registers. Each method may raise Refused. One with coils also has `take_coils`."""

    def words(self, table: str, addresses: range) -> Mapping[int, int]:
        """At least the mapped registers among these."""

    def take(self, words: Mapping[int, int]) -> None:
        """A write to holding registers."""


def touched(registers: tuple[Register, ...], table: str, addresses: range) -> bool:
    return any(one.table == table and any(at in addresses for at in one.addresses) for one in registers)


def answer(request: Message, mapped: RegisterMap, bank: Bank) -> Message:
    """A read must begin and end on mapped registers. Those between that are not mapped read as 0."""
    try:
        if request.unit not in (mapped.unit, *_ANY_UNIT):
            raise Refused(Refusal.GATEWAY_PATH_UNAVAILABLE)
        registers = mapped.registers
        if request.is_of_bits and not any(register.table in BIT_TABLES for register in registers):
            raise Refused(Refusal.ILLEGAL_FUNCTION)
        if request.refusal:
            return request
        written = dict(enumerate(request.words, request.address))
        if written and request.function != WRITE_AND_READ:
            take = getattr(bank, "take_coils", None) if request.is_of_bits else bank.take
            if take is None:
                raise Refused(Refusal.ILLEGAL_FUNCTION)
            take(written)
            return request
        first, size = request.then_read if written else (request.address, request.size)
        table, addresses = _TABLE_READ_BY.get(request.function, "holding"), range(first, first + size)
        if not (touched(registers, table, addresses[:1]) and touched(registers, table, addresses[-1:])):
            raise Refused(Refusal.ILLEGAL_ADDRESS)
        if written:
            bank.take(written)
        words = bank.words(table, addresses)
        return request._replace(words=[words.get(address, 0) for address in addresses])
    except Refused as refusal:
        return request._replace(refusal=refusal.code)


def listen(address: Address, insecure: bool) -> socket.socket:
    """Raises OSError if the address cannot be had now."""
    if not (is_loopback(address) or insecure):
        raise LinkError(
            f"Serving Modbus on {address[0]} lets anyone on the network write to it, since Modbus has no "
            "authentication. Use 127.0.0.1, or accept that with --insecure."
        )
    return socket.create_server(address, family=socket.AF_INET6 if ":" in address[0] else socket.AF_INET)


@dataclass
class _Peer:
    heard_at: float
    pending: bytes = b""
    has_written: bool = False


class Server:
    def __init__(self, listener: socket.socket, mapped: RegisterMap, bank: Bank) -> None:
        self._listener, self._map, self._bank = listener, mapped, bank
        self._codec, self._selector = Codec(rtu=False, server=True), selectors.DefaultSelector()
        self._peers: dict[socket.socket, _Peer] = {}
        listener.setblocking(False)
        self._selector.register(listener, selectors.EVENT_READ)

    def poll(self, wait: float) -> int:
        """Give each client that has spoken one turn. Returns how many turns were taken."""
        ready = [key.fileobj for key, _ in self._selector.select(wait)]
        for connection in [connection for connection in self._peers if connection in ready]:
            try:
                self._serve(connection, self._peers[connection])
            except (OSError, Garbled):  # it has gone, does not read its replies, or does not speak Modbus
                self._drop(connection)
        if self._listener in ready:
            with contextlib.suppress(OSError):
                self._admit(self._listener.accept()[0])
        return len(ready)

    def close(self) -> None:
        for connection in list(self._peers):
            self._drop(connection)
        self._selector.close()
        self._listener.close()

    def _admit(self, connection: socket.socket) -> None:
        peers = self._peers
        if len(peers) >= MOST_CLIENTS:  # idle connections must not lock out, or push out, the controller
            self._drop(min(peers, key=lambda other: (peers[other].has_written, peers[other].heard_at)))
        connection.setblocking(False)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _UNREAD)
        self._selector.register(connection, selectors.EVENT_READ)
        peers[connection] = _Peer(time.monotonic())

    def _drop(self, connection: socket.socket) -> None:
        del self._peers[connection]
        self._selector.unregister(connection)
        connection.close()

    def _serve(self, connection: socket.socket, peer: _Peer) -> None:
        if not (data := connection.recv(_TURN)):
            raise ConnectionResetError
        request, peer.pending = self._codec.take(peer.pending + data)
        while request is not None:
            reply = answer(request, self._map, self._bank)
            peer.heard_at = time.monotonic()
            peer.has_written |= bool(request.words) and not reply.refusal
            connection.sendall(self._codec.pack(reply))
            request, peer.pending = self._codec.take(peer.pending)
