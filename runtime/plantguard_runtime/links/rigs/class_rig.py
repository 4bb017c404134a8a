"""The user's Python class as the rig. It runs in a process of its own, so whatever it does, the loop goes on."""

import contextlib
import json
import math
import pickle
import select
import socket
import subprocess
import time
from typing import Any

import numpy as np

from ...core.design import Array
from ...errors import LinkError
from ...events import Event
from . import class_host
from .helpers import start_helper
from .interface import Reporter, RigAbsent, RigSpec, cannot_watch, command_life, command_timeout

_SHORTEST_CALL = 0.25  # seconds before a call has hung, however short the period: an I2C retry takes less
_GRACE = 1.0  # seconds past the host's own limits, after which it is stuck where no signal reaches, and is killed
_RETRY = 1.0  # seconds between starts of a host that keeps ending
_FORGETTING = 0.95  # of the time that read_back() took, kept for each sample that goes without it


class ClassRig(Reporter):
    _what = "A class"

    def __init__(self, source: str, name: str, spec: RigSpec, **options: object) -> None:
        super().__init__()
        self._spec, self._label = spec, f"{source}:{name}"
        self._orders = class_host.Orders(
            source=source,
            name=name,
            states=spec.states.names,
            inputs=spec.inputs.names,
            failsafe=spec.failsafe.tolist(),
            sample_time=spec.sample_time,
            speed=spec.speed,
            lock_step=spec.lock_step,
            input_delay=spec.input_delay or 0.0,
            timeout=command_timeout(spec.period, spec.lock_step),
            call_time=max(spec.window if spec.lock_step else spec.period, _SHORTEST_CALL),
            options=options,
            make_safe=False,
            loads=spec.loads.names,
            read_only=spec.read_only,
            bridges=spec.design is not None and spec.design.bridge > 0,
        )
        self._process: subprocess.Popen[bytes] | None = None
        self._killed: list[subprocess.Popen[bytes]] = []  # until they have been reaped
        self._line: socket.socket | None = None
        self._ready = self._ever_ready = self._ever_answered = self._driven = self._watching = self.manual = False
        self._reads_back, self._read_back_time = False, 0.0
        self._trouble, self._next_try, self._heard_by = "it is still starting", 0.0, math.inf
        self._number, self._sequence, self._sampled_at = 0, 0, -math.inf
        if (spec.lock_step or not math.isclose(spec.speed, 1)) and options.get("device") != "model":
            self.warn(f"{self._what} cannot tell its period. --speed and --lock-step are only for one that simulates.")

    @property
    def lock_step_delay(self) -> float | None:
        return self._orders.input_delay

    def nearest(self, u: Array) -> Array:
        return np.minimum(np.maximum(u, self._spec.inputs.lower), self._spec.inputs.upper)

    def connect(self, patience: float) -> None:
        end = time.monotonic() + patience
        while not self._await_host(end):
            if time.monotonic() >= end:
                raise RigAbsent(f"No rig answers on {self._label}: {self._trouble}. Correct it, or raise --wait.")
            time.sleep(min(_RETRY, patience) / 10)
        self.take_events()

    def sample(self, sequence: int, deadline: float) -> Array | None:
        self._sequence, self._sampled_at = sequence, time.monotonic()
        reply = self._ask("read", deadline, deadline) if self._await_host(deadline) else None
        if reply is not None and "x" in reply:
            return np.array(reply["x"])
        if reply is None and self._ready:
            self.warn(f"{self._label}: read() did not return within the window.")
        self._events |= Event.NO_READING
        return None

    def read_back(self, deadline: float) -> Array | None:
        """A slow one is left out, since the input would have to wait behind it."""
        began = time.monotonic()
        if not (self._ready and self._reads_back) or began + self._read_back_time > deadline:
            self._read_back_time *= _FORGETTING
            return None
        reply = self._ask("read back", deadline, deadline)
        self._read_back_time = (time.monotonic() - began) * (1 if reply else 2)
        held = None if reply is None else reply.get("held")
        return np.array(held) if held is not None and np.isfinite(held).all() else None

    def command(self, sequence: int, u: Array) -> None:
        spec = self._spec
        self._apply("command", u, self._sampled_at + command_life(spec.period, spec.lock_step))

    def watch(self, sequence: int) -> None:
        self._watching, self._driven = True, False
        self._tell("watch", time.monotonic() + command_life(self._spec.period, self._spec.lock_step))

    def stop(self, failsafe: Array) -> None:
        self._sampled_at = -math.inf
        self._apply("stop", failsafe, math.inf)

    def close(self) -> None:
        """The host applies the fail-safe input as it ends. If it is stuck, or has died, a fresh one does."""
        if not self._end_host() and self._driven:
            self._next_try = 0.0
            with contextlib.suppress(LinkError):
                self._await_host(time.monotonic() + class_host.START_TIME)
            self._end_host()
        self._driven = False

    def _end_host(self) -> bool:
        """Whether it ended in good order."""
        process, line, orderly = self._process, self._line, False
        if process is not None and line is not None and self._ready:
            with contextlib.suppress(subprocess.TimeoutExpired, OSError):
                line.shutdown(socket.SHUT_WR)
                orderly = process.wait(3 * self._orders.call_time + _GRACE) == 0  # a call, the write, and close()
        self._kill()
        return orderly

    def _apply(self, action: str, u: Array, until: float) -> None:
        if self._spec.read_only or self.manual:
            self.watch(self._sequence)
            return
        # A host that has never started has left nothing on, and need not begin with the fail-safe input.
        now, self._driven, self._watching = time.monotonic(), self._ever_ready, False
        if (
            not self._ready
            or now > until
            or self._ask(action, until, now + self._spec.write_time, self._sent(u)) is None
        ):
            self._events |= Event.INPUT_LOST

    def _sent(self, u: Array) -> list[float]:
        sent: list[float] = self.nearest(u).tolist()
        return sent

    def _learn(self, facts: dict[str, Any]) -> None:
        """What a class of plantguard's own tells with each reading."""

    def _await_host(self, deadline: float) -> bool:
        if self._process is None and time.monotonic() >= self._next_try:
            self._start()
        while not self._ready and self._hear(deadline) is not None:
            pass
        return self._ready

    def _start(self) -> None:
        self._next_try = time.monotonic() + _RETRY
        self._killed = [process for process in self._killed if process.poll() is None]
        near, far = socket.socketpair(type=socket.SOCK_SEQPACKET)
        orders = pickle.dumps(self._orders._replace(make_safe=self._driven, watching=self._watching))
        with far:
            try:
                self._process, self._line = start_helper(class_host.__name__, orders, far.fileno()), near
                self._heard_by = time.monotonic() + 2 * class_host.START_TIME + _GRACE
            except OSError as error:
                near.close()
                self._report(f"its process did not start: {error}")

    def _kill(self) -> None:
        if self._process is not None and self._line is not None:
            self._process.kill()
            self._killed.append(self._process)
            self._line.close()
        self._process, self._line, self._ready = None, None, False

    def _report(self, trouble: str) -> None:
        self._trouble = trouble
        self.warn(f"{self._label}: {trouble}.")

    def _lose(self, trouble: str) -> None:
        if self._ready or self._trouble == "it is still starting":
            self._report(f"{trouble}. It is being started again, to apply the fail-safe input first")
        self._events |= Event.PORT_LOST if self._ready else 0
        self._kill()

    def _tell(self, action: str, until: float, u: list[float] | None = None) -> None:
        """The host leaves it undone after `until`."""
        self._number += 1
        request = {"number": self._number, "sequence": self._sequence, "action": action, "u": u, "until": until}
        if self._line is not None:
            with contextlib.suppress(OSError):  # a host that has died or is stuck is found out by its silence
                self._line.send(json.dumps(request).encode(), socket.MSG_DONTWAIT)

    def _ask(self, action: str, until: float, deadline: float, u: list[float] | None = None) -> dict[str, Any] | None:
        self._tell(action, until, u)
        self._heard_by = min(self._heard_by, time.monotonic() + self._orders.call_time + _GRACE)
        while (message := self._hear(deadline)) is not None:
            if message.get("number") == self._number:
                return message
        return None

    def _hear(self, deadline: float) -> dict[str, Any] | None:
        if self._line is None:
            return None
        if not select.select([self._line], [], [], max(deadline - time.monotonic(), 0.0))[0]:
            if time.monotonic() > self._heard_by:
                self._lose("it hung where it could not be interrupted, and was killed")
            return None
        try:
            message: dict[str, Any] = json.loads(self._line.recv(class_host.LONGEST_MESSAGE))
        except (OSError, ValueError):
            self._lose("its process ended")
            return None
        self._heard_by = math.inf
        if message.get("unusable") and not self._ever_ready:
            self._kill()
            raise LinkError(f"Cannot use the rig {self._label}: {message['trouble']}. Write --port FILE.py:NAME.")
        if message.get("refused") and not self._ever_answered:
            self._kill()
            raise LinkError(f"Cannot use the rig {self._label}: {message['trouble']}.")
        if facts := message.get("facts"):
            self._ever_answered = True
            self._learn(facts)
        self._ever_answered |= "x" in message
        self.manual = message.get("manual", self.manual)
        if "trouble" in message:
            self._report(message["trouble"])
        if message.get("ready"):
            self._reads_back = message["reads_back"]
            if self._spec.read_only and not self._reads_back:
                self._kill()
                raise cannot_watch(self._label, "the class has no method read_back(self)")
            self._ready = self._ever_ready = True
            self._events |= Event.RECONNECTED
        self._events |= Event.RIG_WENT_FAILSAFE if message.get("failsafe") else 0
        self._events |= Event.INPUT_LOST if message.get("lost") else 0
        return message
