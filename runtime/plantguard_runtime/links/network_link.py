"""The guard's end of the network. Safety never depends on anything that is checked here."""

import contextlib
import errno
import math
import secrets
import select
import socket
import threading
import time
from collections.abc import Sequence

from ..core.design import Array
from ..errors import LinkError
from ..events import Event
from .datagrams import (
    LONGEST,
    NEWEST,
    VERSION,
    Address,
    Datagram,
    Echo,
    Message,
    is_loopback,
    is_numeric,
    listen,
    pack,
    parse_address,
    show_address,
    under_other_key,
    unpack,
)

MOST_DATAGRAMS = 512  # read before, and again after, each measurement; more than a socket's buffer holds
_MOST_CHALLENGES = 2  # a controller that has just restarted needs one; more would only spend the window
_SILENCE = 3  # unanswered samples: ordinary loss seldom lasts so long, so something at either end has changed
_FIRST_LOOKUP = 0.2  # seconds that the start waits for a name: enough for a hosts file or a local server
_LOOKUP_GAP = 1.0  # seconds between look-ups, to spare the name server


class _Lookup:
    """Finds a name's address on a thread of its own, and again on request, since that can take seconds."""

    def __init__(self, name: Address) -> None:
        self.address: Address | None = None
        self.trouble = ""
        self.wanted, self._closing, tried = threading.Event(), threading.Event(), threading.Event()
        threading.Thread(target=self._serve, args=(show_address(name), tried), daemon=True).start()
        tried.wait(_FIRST_LOOKUP)

    def _serve(self, name: str, tried: threading.Event) -> None:
        while not self._closing.is_set():
            try:
                self.address = parse_address(name)
            except LinkError as error:
                self.trouble = str(error)
            tried.set()
            if not self._closing.wait(_LOOKUP_GAP) and self.address is not None:
                self.wanted.wait()
                self.wanted.clear()

    def close(self) -> None:
        self._closing.set()
        self.wanted.set()


class NetworkLink:
    """Sends each measurement, and takes the first sound command that answers that very measurement.

    The controller's host may be a name. A network that is not ready yet only makes commands missing.
    """

    def __init__(
        self, controller: Address, local: Address | None = None, key: bytes | None = None, insecure: bool = False
    ) -> None:
        self._controller, self._local, self._key, self._insecure = controller, local, key, insecure
        self.description = f"The controller is at {show_address(controller)}"
        self._socket: socket.socket | None = None
        self._session, self._token, self._version = secrets.randbits(64), 0, VERSION
        self._events, self._unanswered, self._port = 0, 0, 0
        self._notes: list[str] = []
        self._trouble = ""
        self._lookup = None if is_numeric(controller) else _Lookup(controller)
        try:
            self._open()
        except LinkError as error:
            if getattr(error.__cause__, "errno", None) != errno.EADDRNOTAVAIL:  # which waiting can cure
                self.close()
                raise
            self._note(str(error))

    def take_events(self) -> int:
        events, self._events = self._events, 0
        return events

    def take_warnings(self) -> list[str]:
        """Words for the operator. The same trouble is told once."""
        notes, self._notes = self._notes, []
        return notes

    def show(self, standing: int, mode: int, overridden: bool, applied: Sequence[float]) -> None:
        """The next measurement's echo tells the controller all that it needs."""

    def close(self) -> None:
        if self._lookup is not None:
            self._lookup.close()
        self._close_socket()

    def _close_socket(self) -> None:
        endpoint, self._socket = self._socket, None
        if endpoint is not None:
            endpoint.close()

    def _note(self, trouble: str) -> None:
        if trouble and trouble != self._trouble:
            self._trouble = trouble
            self._notes.append(f"No command can come. {trouble} The guard goes on, and keeps trying.")

    def _open(self) -> None:
        """A connected socket keeps the source address that it first had, so only a new one follows a change."""
        self._close_socket()
        controller = self._controller if self._lookup is None else self._lookup.address
        if controller is None:
            self._note(self._lookup.trouble if self._lookup else "")
            return
        anywhere = "::" if ":" in controller[0] else "0.0.0.0"
        host, port = self._local or (controller[0] if is_loopback(controller) else anywhere, 0)
        if (":" in host) != (":" in controller[0]):
            raise LinkError("--listen and --controller must both be IPv4, or both IPv6.")
        # The same port as before, so that a firewall sees one flow. If it has been taken, any will do next time.
        port, self._port = port or self._port, 0
        self._socket = listen((host, port), self._key, self._insecure)
        self._port = self._socket.getsockname()[1]
        try:
            self._socket.connect(controller)  # the kernel then drops what others send
        except OSError as error:
            self._close_socket()
            self._note(f"Cannot reach {show_address(controller)}: {error.strerror}. Check the network.")

    def _start_afresh(self) -> None:
        """The board's address, the controller's address or the controller's release may have changed."""
        self._unanswered, self._version = 0, VERSION
        if self._lookup is not None:
            self._lookup.wanted.set()
        try:
            self._open()
        except (LinkError, OSError) as error:
            self._note(str(error))

    def _read(self) -> bytes | None:
        try:
            return self._socket.recv(LONGEST + 1) if self._socket else None
        except OSError:  # nothing waits, or the last datagram was refused
            return None

    def drain(self, deadline: float = math.inf) -> None:
        """A full buffer keeps the oldest datagrams, so they must go before an answer can come in."""
        if self._socket is None or not select.select([self._socket], [], [], 0)[0]:
            return  # the usual case, which a read would tell only by an exception
        for _ in range(MOST_DATAGRAMS):
            if self._read() is None:
                return
            self._events |= Event.BAD_DATAGRAM
            if time.monotonic() >= deadline:
                return

    def _send(self, endpoint: socket.socket, sequence: int, x: Array, emergency: bool, echo: Echo | None) -> None:
        version = self._version if echo else VERSION
        measurement = Datagram(Message.MEASUREMENT, emergency, self._session, self._token, sequence, x, version, echo)
        with contextlib.suppress(OSError):  # a network that is down is a missing command
            endpoint.send(pack(measurement, self._key))

    def _wrong_key(self, data: bytes, reply: Datagram | None) -> bool:
        hint = reply or under_other_key(data, self._key)
        if hint is None or hint.session != self._session:
            return False
        return reply is None or reply.kind == Message.WRONG_KEY

    def exchange(
        self, sequence: int, x: Array, emergency: bool, deadline: float, echo: Echo | None = None
    ) -> Datagram | None:
        """The command for this sample, or None if none came in time. `echo` goes to a controller that can read it."""
        if self._socket is None or self._unanswered >= _SILENCE:
            self._start_afresh()
        if (endpoint := self._socket) is None:
            return None
        self._unanswered += 1
        self._send(endpoint, sequence, x, emergency, echo)
        challenges, wrong_key = 0, False
        for _ in range(MOST_DATAGRAMS):
            left = deadline - time.monotonic()
            if left <= 0 or not select.select([endpoint], [], [], left)[0]:
                break
            if (data := self._read()) is None:
                continue
            reply = unpack(data, self._key)
            current = reply is not None and (reply.session, reply.sequence) == (self._session, sequence)
            challenged = reply is not None and reply.kind == Message.CHALLENGE and challenges < _MOST_CHALLENGES
            if reply is None or not current or not (challenged or reply.kind == Message.COMMAND):
                self._events |= Event.BAD_DATAGRAM
                wrong_key = wrong_key or self._wrong_key(data, reply)
                continue
            self._unanswered, self._trouble, self._version = 0, "", min(max(reply.version, reply.offer), NEWEST)
            if not challenged:
                return reply
            self._token, challenges = reply.token, challenges + 1
            self._send(endpoint, sequence, x, emergency, echo)
        if wrong_key:
            self._events |= Event.WRONG_KEY
        return None
