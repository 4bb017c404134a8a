"""The guard's end of the network. Safety never depends on anything that is checked here."""

import contextlib
import secrets
import select
import socket
import time

from ..core.design import Array
from ..errors import LinkError
from ..events import Event
from .datagrams import LONGEST, Address, Datagram, Message, is_loopback, listen, pack, unpack

MOST_DATAGRAMS = 512  # read before, and again after, each measurement; more than a socket's buffer holds
_MOST_CHALLENGES = 2  # a controller that has just restarted needs one; more would only spend the window


class NetworkLink:
    """Sends each measurement, and takes the first sound command that answers that very measurement."""

    def __init__(
        self, controller: Address, local: Address | None = None, key: bytes | None = None, insecure: bool = False
    ) -> None:
        anywhere = "::" if ":" in controller[0] else "0.0.0.0"
        self._socket: socket.socket = listen(
            local or (controller[0] if is_loopback(controller) else anywhere, 0), key, insecure
        )
        if self._socket.family != (socket.AF_INET6 if ":" in controller[0] else socket.AF_INET):
            raise LinkError("--listen and --controller must both be IPv4, or both IPv6.")
        self._controller, self._connected, self._key = controller, False, key
        self._session, self._token = secrets.randbits(64), 0
        self._events = 0

    def take_events(self) -> int:
        events, self._events = self._events, 0
        return events

    def close(self) -> None:
        self._socket.close()

    def _read(self) -> bytes | None:
        try:
            return self._socket.recv(LONGEST + 1)
        except OSError:  # nothing waits, or the last datagram was refused
            return None

    def drain(self) -> None:
        """A full buffer keeps the oldest datagrams, so they must go before an answer can come in."""
        for _ in range(MOST_DATAGRAMS):
            if self._read() is None:
                return
            self._events |= Event.BAD_DATAGRAM

    def _send(self, sequence: int, x: Array, emergency: bool) -> None:
        with contextlib.suppress(OSError):  # a network that is down is a missing command
            if not self._connected:  # the kernel then drops what others send
                self._socket.connect(self._controller)
                self._connected = True
            self._socket.send(
                pack(Datagram(Message.MEASUREMENT, emergency, self._session, self._token, sequence, x), self._key)
            )

    def exchange(self, sequence: int, x: Array, emergency: bool, deadline: float) -> Datagram | None:
        """The command for this sample, or None if none came in time."""
        self._send(sequence, x, emergency)
        challenges = 0
        for _ in range(MOST_DATAGRAMS):
            left = deadline - time.monotonic()
            if left <= 0 or not select.select([self._socket], [], [], left)[0]:
                break
            if (data := self._read()) is None:
                continue
            reply = unpack(data, self._key)
            current = reply is not None and (reply.session, reply.sequence) == (self._session, sequence)
            if reply and current and reply.kind == Message.COMMAND:
                return reply
            if reply and current and reply.kind == Message.CHALLENGE and challenges < _MOST_CHALLENGES:
                self._token, challenges = reply.token, challenges + 1
                self._send(sequence, x, emergency)
            else:
                self._events |= Event.BAD_DATAGRAM
        return None
