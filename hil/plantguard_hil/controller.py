"""The controller's end of the network: the detector, with the built-in tracker or the user's function."""

import contextlib
import importlib
import runpy
import secrets
import select
import socket
import sys
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from plantguard_runtime.core.design import Array, Design
from plantguard_runtime.errors import InputError
from plantguard_runtime.links.datagrams import LONGEST, Datagram, Message, pack, unpack

from .simulate.simulation import Remote
from .simulate.tracker import Controller

_NOTHING = np.zeros(0)


def load_function(spec: str) -> Controller:
    """`FILE.py:NAME` or `MODULE:NAME`."""
    source, _, name = spec.rpartition(":")
    try:
        found = (runpy.run_path(source) if source.endswith(".py") else vars(importlib.import_module(source)))[name]
    except Exception as error:  # the user's module can raise anything
        raise InputError(
            f"Cannot load the controller {spec!r}: {error!r}. Write FILE.py:NAME or MODULE:NAME."
        ) from None
    if not callable(found):
        raise InputError(f"{spec!r} is not a function. It must take (x, reference, k) and return the command.")
    last_failure = ""

    def guarded(x: Array, reference: Array, k: int) -> Array | None:
        nonlocal last_failure
        try:
            return found(x, reference, k)  # type: ignore[no-any-return]
        except Exception as error:  # a failing controller sends no command, and the guard takes over
            if repr(error) != last_failure:
                last_failure = repr(error)
                print(f"{spec} failed at k = {k}, so no command was sent: {error!r}", file=sys.stderr)
            return None

    return guarded


@dataclass
class Counts:
    measurements: int = 0
    alarms: int = 0
    challenges: int = 0
    malformed: int = 0


class Responder:
    """Acts only on fresh measurements, with no clock and no stored state.

    Anything else is challenged with a random token, which only the live guard can echo. Each token is
    adopted once, so no recorded datagram works again, even after either end restarts.
    """

    def __init__(
        self, design: Design, controller: Controller, reference: Callable[[int], Array], key: bytes | None
    ) -> None:
        self._remote, self._reference, self._key = Remote(design, controller), reference, key
        self._states = len(design.states)
        self._offer = secrets.randbits(64)
        self._session, self._token, self._last = -1, -1, -1
        self.counts, self.alarm = Counts(), False

    def answer(self, data: bytes) -> bytes | None:
        heard = unpack(data, self._key)
        if heard is None or heard.kind != Message.MEASUREMENT or len(heard.values) != self._states:
            self.counts.malformed += 1
            return None
        if heard.token == self._offer:
            if heard.session != self._session:
                self._remote.reset()
            self._session, self._token, self._offer = heard.session, self._offer, secrets.randbits(64)
        elif (heard.session, heard.token) != (self._session, self._token) or heard.sequence <= self._last:
            self.counts.challenges += 1
            return pack(
                Datagram(Message.CHALLENGE, False, heard.session, self._offer, heard.sequence, _NOTHING), self._key
            )
        k = self._last = heard.sequence
        u, self.alarm = self._remote.respond(k, heard.values, self._reference(k))
        self.counts.measurements += 1
        self.counts.alarms += self.alarm
        return pack(
            heard._replace(kind=Message.COMMAND, flag=self.alarm, values=_NOTHING if u is None else u), self._key
        )


def serve(endpoint: socket.socket, responder: Responder, report: Callable[[str], None]) -> None:
    """Until a signal ends it."""
    while True:
        select.select([endpoint], [], [])
        before = responder.alarm
        with contextlib.suppress(OSError):
            data, sender = endpoint.recvfrom(LONGEST + 1)
            if reply := responder.answer(data):
                endpoint.sendto(reply, sender)
        if responder.alarm != before:
            report(
                "ALARM: the measurement is not one that the plant could give" if responder.alarm else "Alarm cleared"
            )
