"""The process that holds the user's rig class. It does for the class what the firmware does for a board.

It applies the fail-safe input when the class fails, when commands stop, and when the loop has gone. It never
writes while an operator has the plant, or under `read_only`.
"""

import contextlib
import importlib
import inspect
import json
import math
import pickle
import runpy
import select
import signal
import socket
import sys
import time
import traceback
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from ...errors import PlantguardError
from .helpers import become_helper
from .interface import RigAbsent

LONGEST_MESSAGE = 8192
START_TIME = 30.0  # seconds for the class to be imported and made: a board that it opens may boot first
_REMAKE_AFTER, _REMAKE_FAILURES = 5.0, 3  # seconds and failures in a row, after which the class is made afresh


class Orders(NamedTuple):
    source: str
    name: str
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    failsafe: list[float]
    sample_time: float
    speed: float
    lock_step: bool
    input_delay: float
    timeout: float  # with no command for this long, the fail-safe input applies
    call_time: float  # a call that takes longer has hung
    options: dict[str, object]  # further keywords for the class
    make_safe: bool  # an earlier host may have left an input on
    loads: tuple[str, ...] = ()
    read_only: bool = False
    watching: bool = False  # an earlier host had left the plant to an operator
    bridges: bool = False  # a failed reading is for the guard to answer
    is_session: bool = False  # with a server: it mends itself, tells `facts`, and its close() writes nothing


class _Hung(BaseException):
    """Not an Exception, so that a retry loop in the class does not swallow it."""


class _Failed(Exception):
    """A call of the user's code went wrong. The text says how."""


class _Refused(_Failed):
    """Waiting will not cure it."""


def _ring(*_: object) -> None:
    raise _Hung


def _call(what: str, limit: float, function: Callable[[], Any]) -> Any:
    try:
        signal.setitimer(signal.ITIMER_REAL, limit)
        try:
            return function()
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
    except _Hung:
        raise _Failed(f"{what} hung, and was interrupted after {limit:g} s") from None
    except _Failed:
        raise
    except PlantguardError as error:  # already in words for the user
        raise (_Failed if isinstance(error, RigAbsent) else _Refused)(str(error).rstrip(".")) from None
    except BaseException as error:  # even sys.exit() must not end the host with an input on
        place = traceback.extract_tb(error.__traceback__)[-1]
        where = "" if place.filename == __file__ else f" at {Path(place.filename).name}, line {place.lineno}"
        raise _Failed(f"{what} raised {repr(error)[:300]}{where}") from None


def _load(orders: Orders) -> Any:
    if orders.source.endswith(".py"):
        sys.path.insert(0, str(Path(orders.source).resolve().parent))  # for the modules beside it
        names = runpy.run_path(orders.source)
    else:
        names = vars(importlib.import_module(orders.source))
    if not callable(kind := names.get(orders.name)):
        raise _Failed(f"{orders.source} has no class {orders.name}")
    if inspect.isclass(kind) and not (hasattr(kind, "read") and hasattr(kind, "write")):
        raise _Failed(f"{orders.name} needs the methods read(self) and write(self, u)")
    return kind


class _Host:
    def __init__(self, orders: Orders, line: socket.socket) -> None:
        self._orders, self._line = orders, line
        self._rig: Any = None
        self._started, self._plant_time = time.monotonic(), 0.0
        self._expiry = math.inf  # of the input in force; infinite while that is the fail-safe one
        self._failures, self._failing_since = 0, 0.0
        self._manual, self._watching = False, orders.watching or orders.read_only  # on the class's word, and the loop's
        self._knows_read_only = False

    def tell(self, **message: object) -> None:
        with contextlib.suppress(OSError):
            self._line.send(json.dumps(message).encode(), socket.MSG_DONTWAIT)

    def _clock(self) -> float:
        return self._plant_time if self._orders.lock_step else (time.monotonic() - self._started) * self._orders.speed

    def make(self, kind: Any) -> None:
        """The class is given those of these keywords that it names."""
        orders = self._orders
        offered = {
            "states": orders.states,
            "inputs": orders.inputs,
            "loads": orders.loads,
            "read_only": orders.read_only,
            "sample_time": orders.sample_time,
            "clock": self._clock,
        }
        wanted = inspect.signature(kind).parameters
        keywords = {key: value for key, value in (offered | orders.options).items() if key in wanted}
        self._knows_read_only = "read_only" in keywords
        self._rig = _call(f"{orders.name}()", START_TIME, lambda: kind(**keywords))

    def _method(self, name: str, *arguments: object) -> Any:
        return _call(f"{name}()", self._orders.call_time, lambda: getattr(self._rig, name)(*arguments))

    @property
    def reads_back(self) -> bool:
        return hasattr(self._rig, "read_back")

    def _numbers(self, method: str, needed: tuple[str, ...], optional: tuple[str, ...] = ()) -> list[float]:
        """An optional one may be None, or missing from a dict."""
        found, names = self._method(method), needed + optional
        try:
            values: Any = found
            if isinstance(found, Mapping):
                values = [*(found[name] for name in needed), *map(found.get, optional)]
            values = list(values) if hasattr(values, "__len__") else [values]
            numbers = [float(value) for value in values[: len(needed)]]
            numbers += [math.nan if value is None else float(value) for value in values[len(needed) :]]
        except Exception:  # whatever the user's object raises
            numbers = []
        if len(numbers) != len(names) or isinstance(found, str | bytes):
            raise _Failed(f"{method}() gave a {type(found).__name__}, not one number for each of {', '.join(names)}")
        return numbers

    def _ask_manual(self) -> None:
        if hasattr(self._rig, "in_manual"):
            self._manual = _call("in_manual()", self._orders.call_time, lambda: bool(self._rig.in_manual()))

    def _is_left_alone(self) -> bool:
        with contextlib.suppress(_Failed):
            self._ask_manual()
        return self._manual or self._watching

    def fall_back(self) -> None:
        if self._is_left_alone():
            self._expiry = math.inf
            return
        self._expiry = time.monotonic() + self._orders.timeout  # so that it is tried again if it fails
        try:
            self._method("write", list(self._orders.failsafe))
            self._expiry = math.inf
            self.tell(failsafe=True)
        except _Failed as failure:
            self._fail(f"the fail-safe input could NOT be applied: {failure}")

    def _fail(self, trouble: str, **more: object) -> None:
        self._failing_since = self._failing_since if self._failures else time.monotonic()
        self._failures += 1
        self.tell(trouble=trouble, **more)

    def _obey(self, request: dict[str, Any]) -> None:
        number, action, orders = request["number"], request["action"], self._orders
        writes = action in ("command", "stop")
        try:
            if action == "watch":
                self._watching, self._expiry = True, math.inf
                self._show_life(request)
            elif time.monotonic() > request["until"]:  # it waited behind a slow call
                self.tell(number=number, lost=writes)
            elif action == "read":
                self._plant_time = request["sequence"] * orders.sample_time
                self._ask_manual()
                x = self._numbers("read", orders.states, orders.loads)
                self.tell(number=number, x=x, **self._news())
                if self._watching or self._manual:
                    self._failures = 0
            elif action == "read back":
                self.tell(number=number, held=self._numbers("read_back", orders.inputs))
            else:
                self._write(request)
                self.tell(number=number)
                if action == "command":
                    self._show_life(request)
        except _Failed as failure:
            self.tell(
                trouble=str(failure), refused=isinstance(failure, _Refused)
            )  # first, since the fail-safe write may hang too
            if writes or (action == "read" and not orders.bridges):
                self.fall_back()
            self._fail(str(failure), number=number, lost=writes, **self._news())

    def _news(self) -> dict[str, object]:
        return {"manual": self._manual, "facts": self._rig.facts if self._orders.is_session else None}

    def _write(self, request: dict[str, Any]) -> None:
        orders, self._watching = self._orders, False
        if self._manual or (request["action"] == "stop" and self._is_left_alone()):  # the loop may not have heard
            return
        self._plant_time = request["sequence"] * orders.sample_time + orders.input_delay
        self._expiry = time.monotonic() + orders.timeout
        self._method("write", request["u"])
        if request["action"] == "stop":
            self._expiry = math.inf
        else:
            self._failures = 0

    def _show_life(self, request: dict[str, Any]) -> None:
        if self._orders.is_session and not self._orders.read_only and time.monotonic() <= request["until"]:
            try:
                self._method("beat")
            except _Failed as failure:
                self.tell(trouble=str(failure))

    def _keeps_failing(self) -> bool:
        return self._failures >= _REMAKE_FAILURES and time.monotonic() - self._failing_since >= _REMAKE_AFTER

    def serve(self) -> None:
        """Until the loop has gone, or the class keeps failing."""
        while self._orders.is_session or not self._keeps_failing():
            left = self._expiry - time.monotonic()
            if not select.select([self._line], [], [], None if left == math.inf else max(left, 0))[0]:
                self.fall_back()
            elif data := self._line.recv(LONGEST_MESSAGE):
                self._obey(json.loads(data))
            else:
                return

    def _may_close(self) -> bool:
        """A class's close() may well switch its outputs off."""
        if self._orders.read_only:
            return self._knows_read_only
        return self._orders.is_session or not self._is_left_alone()

    def finish(self) -> None:
        if self._expiry != math.inf:
            self.fall_back()
        if hasattr(self._rig, "close") and self._may_close():
            with contextlib.suppress(_Failed):
                self._method("close")


def main() -> None:
    become_helper()
    signal.signal(signal.SIGALRM, _ring)
    orders: Orders = pickle.load(sys.stdin.buffer)  # from the loop, over a private descriptor
    host, kind = _Host(orders, socket.socket(fileno=int(sys.argv[1]))), None
    try:
        kind = _call(f"loading {orders.source}", START_TIME, lambda: _load(orders))
        if orders.read_only and inspect.isclass(kind) and not hasattr(kind, "read_back"):
            host.tell(ready=True, reads_back=False)  # before it is made, which might move the plant
            return
        host.make(kind)
    except _Failed as failure:
        host.tell(trouble=str(failure), unusable=kind is None, refused=isinstance(failure, _Refused))
        return
    try:
        if orders.make_safe:
            host.fall_back()
        host.tell(ready=True, reads_back=host.reads_back)
        with contextlib.suppress(OSError):  # the loop was killed
            host.serve()
    finally:
        host.finish()
