"""The controller's end of the network: the detector, with the built-in tracker or the user's function."""

import contextlib
import importlib
import runpy
import secrets
import select
import socket
import sys
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from plantguard_runtime.core.design import Array, Design
from plantguard_runtime.errors import InputError
from plantguard_runtime.links.datagrams import (
    LONGEST,
    NEWEST,
    Datagram,
    Echo,
    Message,
    pack,
    show_address,
    under_other_key,
    unpack,
)
from plantguard_runtime.live.system import wake_promptly

from .simulate.simulation import Remote
from .simulate.tracker import Controller, wants_applied

_NOTHING = np.zeros(0)
_NO_ECHO = Echo(None, None)
_REMINDER = 60.0  # seconds between reports of a wrong key, which comes with every sample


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
    last_failure, asks = "", wants_applied(found)

    def guarded(x: Array, reference: Array, k: int, applied: Array | None = None) -> Array | None:
        nonlocal last_failure
        try:
            return found(x, reference, k, **({"applied": applied} if asks else {}))  # type: ignore[no-any-return]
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
    wrong_key: int = 0  # of the malformed


class Responder:
    """Acts only on fresh measurements, with no clock and no stored state.

    Anything else is challenged with a random token, which only the live guard can echo. Each token is
    adopted once, so no recorded datagram works again, even after either end restarts.
    """

    def __init__(
        self, design: Design, controller: Controller, reference: Callable[[int], Array], key: bytes | None
    ) -> None:
        self._remote, self._reference, self._key = Remote(design, controller), reference, key
        self._readings, self._inputs = len(design.readings), len(design.inputs)
        self._offer = secrets.randbits(64)
        self._session, self._token, self._last, self._version = -1, -1, -1, 0
        self.counts, self.alarm = Counts(), False

    def answer(self, data: bytes) -> bytes | None:
        heard = unpack(data, self._key)
        if heard is None or not self._fits(heard):
            self.counts.malformed += 1
            return None
        reply = Datagram(
            Message.CHALLENGE, False, heard.session, self._offer, heard.sequence, _NOTHING, heard.version, offer=NEWEST
        )
        if heard.token == self._offer:
            if heard.session != self._session:
                self._remote.reset()
            self._session, self._token, self._offer = heard.session, self._offer, secrets.randbits(64)
        elif not self._is_next(heard):
            self.counts.challenges += 1
            return pack(reply, self._key)
        k, self._last, self._version = heard.sequence, heard.sequence, heard.version
        applied, received, follow, irregular = heard.echo or _NO_ECHO
        if irregular:
            self._remote.reset()
        u, self.alarm = self._remote.respond(k, heard.values, self._reference(k), applied, received, follow=follow)
        self.counts.measurements += 1
        self.counts.alarms += self.alarm
        values = _NOTHING if u is None else u
        return pack(reply._replace(kind=Message.COMMAND, flag=self.alarm, token=heard.token, values=values), self._key)

    def _fits(self, heard: Datagram) -> bool:
        vectors = (heard.echo or _NO_ECHO)[:2]
        inputs_fit = all(vector is None or len(vector) == self._inputs for vector in vectors)
        return heard.kind == Message.MEASUREMENT and len(heard.values) == self._readings and inputs_fit

    def _is_next(self, heard: Datagram) -> bool:
        """A guard goes back to version 1 after a silence. The challenge has it repeat the measurement in full."""
        ours = (heard.session, heard.token) == (self._session, self._token)
        return ours and heard.sequence > self._last and heard.version >= self._version

    def refuse(self, data: bytes) -> bytes | None:
        """For a measurement that got no answer because of its key: a shorter datagram that says so."""
        heard = None if unpack(data, self._key) else under_other_key(data, self._key)
        if heard is None or heard.kind != Message.MEASUREMENT:
            return None
        self.counts.wrong_key += 1
        return pack(Datagram(Message.WRONG_KEY, False, heard.session, 0, heard.sequence, _NOTHING), None)


def reference_warnings(design: Design, references: Iterable[Array]) -> list[str]:
    """One sentence for each way in which a reference cannot be reached."""
    states, warnings = design.states, []
    for reference in references:
        past = [
            f"The reference for {label}, {value:g}, is outside its limits of {lower:g} to {upper:g}."
            for label, value, lower, upper in zip(states.labels, reference, states.lower, states.upper, strict=True)
            if not lower <= value <= upper
        ]
        if not past and not design.covers(reference):
            past = [f"The reference {reference.tolist()} is outside the states that the design covers."]
        warnings += [f"{sentence} The guard will not let the plant go there." for sentence in past]
    return list(dict.fromkeys(warnings))


def serve(endpoint: socket.socket, responder: Responder, report: Callable[[str], None]) -> None:
    """Until a signal ends it."""
    next_reminder = 0.0
    wake_promptly()
    while True:
        select.select([endpoint], [], [])
        before = responder.alarm
        with contextlib.suppress(OSError):
            data, sender = endpoint.recvfrom(LONGEST + 1)
            if reply := responder.answer(data):
                endpoint.sendto(reply, sender)
            elif refusal := responder.refuse(data):
                if time.monotonic() >= next_reminder:
                    next_reminder = time.monotonic() + _REMINDER
                    report(
                        f"WRONG KEY: measurements from {show_address(sender)} are ignored, since the two ends "
                        "have different keys or only one has a key. Give both the same --key-file."
                    )
                endpoint.sendto(refusal, sender)
        if responder.alarm != before:
            report(
                "ALARM: the measurement is not one that the plant could give" if responder.alarm else "Alarm cleared"
            )
