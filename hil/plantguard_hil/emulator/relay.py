"""A man in the middle for our own loopback link: it plays a scenario's attacks on live datagrams."""

import contextlib
import heapq
import select
import threading
import time
from dataclasses import dataclass

import numpy as np

from plantguard_runtime.core.design import Array
from plantguard_runtime.errors import LinkError
from plantguard_runtime.links.datagrams import (
    LONGEST,
    Address,
    Datagram,
    Echo,
    Message,
    is_loopback,
    listen,
    pack,
    unpack,
)

from ..simulate.attacks import Attacker

LOOPBACK = ("127.0.0.1", 0)


@dataclass
class Weather:
    """Faults that need no attacker. They may be changed while the relay runs."""

    loss: float = 0.0  # the chance that each datagram is lost
    delay: float = 0.0  # seconds added to each command
    copies: int = 1
    junk: int = 0  # datagrams of noise sent each way with every real one


class Relay:
    """Point the guard at `address`. With `key`, the attacker holds the shared key."""

    def __init__(
        self, controller: Address, attacker: Attacker | None = None, key: bytes | None = None, at: Address = LOOPBACK
    ) -> None:
        if not (is_loopback(controller) and is_loopback(at)):
            raise LinkError("The attack relay works on loopback only. Start the controller on 127.0.0.1.")
        self.weather = Weather()
        # Set this to a dict to keep what the controller saw, sent and flagged.
        self.heard: dict[int, tuple[Array, Array, bool]] | None = None
        self._controller, self._attacker, self._key = controller, attacker, key
        self._front, self._back = listen(at, None), listen(LOOPBACK, None)
        self.address: Address = self._front.getsockname()
        self._guard = self.address
        self._latest: tuple[int, Array, Array | None] | None = None
        self._told: tuple[int, Echo] | None = None
        self._held: list[tuple[float, bytes]] = []
        self._random = np.random.default_rng(0)
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closing.set()
        self._thread.join()
        self._front.close()
        self._back.close()

    def _tampered(self, heard: Datagram, attacker: Attacker) -> Datagram | None:
        k = heard.sequence
        if heard.kind == Message.MEASUREMENT:
            # A challenged measurement is sent twice, and only the second may have the echo.
            if (echo := heard.echo) and echo.follow:
                if self._told is None or self._told[0] != k:
                    applied, received = attacker.echo(k, echo.applied, echo.received)
                    self._told = k, echo._replace(applied=applied, received=received)
                echo = self._told[1]
            if self._latest is None or self._latest[0] != k:
                self._latest = k, heard.values, attacker.measurement(k, heard.values)
            seen = self._latest[2]
            return None if seen is None else heard._replace(values=seen, echo=echo)
        if heard.kind != Message.COMMAND or self._latest is None or self._latest[0] != k or self._latest[2] is None:
            return heard
        if self.heard is not None:
            self.heard[k] = self._latest[2], heard.values, heard.flag
        u, flag = attacker.command(k, self._latest[1], heard.values if len(heard.values) else None, heard.flag)
        return None if u is None else heard._replace(values=u, flag=flag)

    def _outgoing(self, data: bytes) -> list[bytes]:
        weather, random = self.weather, self._random
        junk = [random.bytes(int(random.integers(0, 2 * len(data)))) for _ in range(weather.junk)]
        if self._attacker is not None and (heard := unpack(data, self._key)):
            changed = self._tampered(heard, self._attacker)
            if changed is None:
                return junk
            data = pack(changed, self._key)
        return junk + ([] if random.random() < weather.loss else [data] * weather.copies)

    def _serve(self) -> None:
        while not self._closing.is_set():
            wait = min(self._held[0][0] - time.monotonic(), 0.05) if self._held else 0.05
            ready = select.select([self._front, self._back], [], [], max(wait, 0.0))[0]
            with contextlib.suppress(OSError):
                if self._front in ready:
                    data, self._guard = self._front.recvfrom(LONGEST)
                    for outgoing in self._outgoing(data):
                        self._back.sendto(outgoing, self._controller)
                if self._back in ready:
                    for outgoing in self._outgoing(self._back.recv(LONGEST)):
                        heapq.heappush(self._held, (time.monotonic() + self.weather.delay, outgoing))
                while self._held and self._held[0][0] <= time.monotonic():
                    self._front.sendto(heapq.heappop(self._held)[1], self._guard)
