"""A stream of bytes to a device: a serial port, a TCP connection, or a pyserial URL. No call waits past a deadline."""

import contextlib
import os
import queue
import select
import socket
import struct
import termios
import threading
import time
from typing import Any
from urllib.parse import urlsplit

import serial

from ...errors import LinkError

# An unplug raises any of these, and leaves the port looking open.
_FAULTS = (serial.SerialException, OSError, termios.error)
RETRY = 0.1  # seconds between attempts to open, since each can take milliseconds
_POLL = 0.0005  # seconds, for URL handlers with no descriptor to wait on
_CONNECT = 2.0  # seconds for one attempt at a connection: room for one lost SYN
_UNDELIVERED = (0.5, 5.0)  # seconds, least and most: room for one retransmission, and still prompt
_CHUNK = 1024


def host_and_port(url: str, default: int | None = None) -> tuple[str, int]:
    try:
        parts = urlsplit(url)
        host, port = parts.hostname, default if parts.port is None else parts.port
    except ValueError:
        host = port = None
    if not host or not port:
        raise LinkError(f"{url!r} is not an address. Write {url.partition('://')[0]}://HOST:PORT.")
    return host, port


class Line:
    """A fault closes the line and sets `lost`. `open` brings it back.

    A URL is opened and closed in a thread, since a name, a connection or pyserial's own pauses can take seconds.
    """

    def __init__(self, name: str, baud: int, period: float, parity: str = "N", stop_bits: int = 1) -> None:
        self.name, self.remote = name, "://" in name
        self.trouble, self.lost = "it is still being opened", False
        self._settings: dict[str, Any] = {"baudrate": baud, "parity": parity, "stopbits": stop_bits, "timeout": 0}
        self._undelivered = round(1000 * min(max(period, _UNDELIVERED[0]), _UNDELIVERED[1]))
        self._address = host_and_port(name) if name.lower().startswith(("socket://", "rfc2217://")) else None
        self._port: Any = None  # each URL handler is a class of its own
        self._descriptor: int | None = None
        self._opening: queue.SimpleQueue[Any] | None = None
        self._next_try = 0.0

    @property
    def is_open(self) -> bool:
        return self._port is not None

    def open(self, deadline: float) -> bool:
        """Try to open it, if a try is due. An attempt that outlasts the deadline is taken up by a later call."""
        if self._port is None and self._opening is None and time.monotonic() >= self._next_try:
            self._next_try, self._opening = time.monotonic() + RETRY, queue.SimpleQueue()
            if self.remote:
                threading.Thread(target=self._attempt, args=[self._opening], daemon=True).start()
            else:
                self._attempt(self._opening)
        if self._opening is not None:
            with contextlib.suppress(queue.Empty):
                outcome = self._opening.get(timeout=max(deadline - time.monotonic(), 0.0))
                self._opening = None
                self._adopt(outcome)
        return self._port is not None

    def _attempt(self, outcome: "queue.SimpleQueue[Any]") -> None:
        port: Any
        try:
            if self._address and self.name.lower().startswith("socket://"):
                port = socket.create_connection(self._address, _CONNECT)
                port.setblocking(False)
            else:
                port = serial.serial_for_url(self.name, exclusive=True, **self._settings)
                with contextlib.suppress(*_FAULTS, AttributeError, ValueError, NotImplementedError):
                    port.set_low_latency_mode(True)  # FTDI adapters otherwise hold replies for 16 ms
            if isinstance(connection := getattr(port, "_socket", port), socket.socket):
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                # Or the kernel would deliver an old command when the network came back.
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, self._undelivered)
        except Exception as error:  # handed to the thread that asked
            port = error
        outcome.put(port)

    def _adopt(self, outcome: Any) -> None:
        if isinstance(outcome, _FAULTS):
            self.trouble = str(outcome)
        elif isinstance(outcome, Exception):
            raise LinkError(
                f"Cannot use the port {self.name}: {outcome}. Give a device path, or a socket:// or rfc2217:// URL."
            )
        else:
            self._port, self._descriptor, self.trouble = outcome, None, ""
            with contextlib.suppress(*_FAULTS, AttributeError):
                self._descriptor = descriptor = outcome.fileno()
                settings = termios.tcgetattr(descriptor)
                settings[2] &= ~termios.HUPCL  # DTR stays up after a close, so the next open does not reset the board
                termios.tcsetattr(descriptor, termios.TCSANOW, settings)

    def write(self, data: bytes) -> None:
        """Straight to the descriptor: pyserial's timeout takes a pause of this process for a dead port."""
        if self._port is None:
            return
        try:
            if self._descriptor is None:
                self._port.write(data)
                return
            with contextlib.suppress(BlockingIOError):
                if os.write(self._descriptor, data) == len(data):
                    return
            # The buffer is full of old frames, which must never arrive. A port stays open: reopening resets a board.
            if self.remote:
                self.drop("it takes no more bytes")
            else:
                self._port.reset_output_buffer()
        except _FAULTS as error:
            self.drop(str(error))

    def read(self, deadline: float) -> bytes:
        """What has arrived, as soon as anything has. Empty at the deadline, or if the line is closed."""
        try:
            while self._port is not None:
                left = max(deadline - time.monotonic(), 0.0)
                if self._descriptor is None:
                    waiting = range(min(self._port.in_waiting, _CHUNK) or 1)  # with no timeout, a call gives one byte
                    if (data := b"".join(self._port.read(1) for _ in waiting)) or not left:
                        return data
                    time.sleep(min(left, _POLL))
                elif not select.select([self._descriptor], [], [], left)[0]:
                    break
                elif data := os.read(self._descriptor, _CHUNK):
                    if isinstance(self._port, socket.socket):
                        # A device may hold each reply until the last is acknowledged, and the kernel would wait for
                        # our next request to do that. One late reply would then make every later one late.
                        self._port.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
                    return data
                else:
                    self.drop("the other end closed it")
        except BlockingIOError:
            pass
        except _FAULTS as error:
            self.drop(str(error))
        return b""

    def drop(self, trouble: str) -> None:
        """Close it, and discard what is unsent: an old command could still arrive, and closing could block."""
        self.trouble, self.lost = trouble, True
        with contextlib.suppress(*_FAULTS):
            if isinstance(connection := getattr(self._port, "_socket", self._port), socket.socket):
                connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            elif self._port is not None:
                self._port.reset_output_buffer()
        self.close()

    def close(self) -> None:
        port, self._port = self._port, None
        if port is None:
            return
        if self.remote and not isinstance(port, socket.socket):
            threading.Thread(target=_close, args=[port], daemon=True).start()
        else:
            _close(port)


def _close(port: Any) -> None:
    with contextlib.suppress(*_FAULTS):
        port.close()
