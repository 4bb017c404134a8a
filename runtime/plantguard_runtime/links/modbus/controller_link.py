"""The loop's end of `--serve-modbus`. It reads and writes shared memory only, so no client can delay it."""

import math
import mmap
import os
import pickle
import socket
import subprocess
import time
from collections.abc import Sequence

import numpy as np

from ...core.design import Array
from ...files import PathLike
from ..datagrams import Datagram, Message, parse_address, show_address
from ..rigs.helpers import start_helper
from ..rigs.interface import Reporter, RigSpec
from . import controller_server
from .map_file import read_map
from .noticeboard import SIZE
from .server import listen

_WAITED = 0.6  # of what is left of the window: time for a prompt controller, and the rest for the guard's step
_LOOK = 0.001  # seconds between looks for a command, in lock step
_RETRY = 1.0  # seconds between checks that the server is there


class ModbusLink(Reporter):
    """Shows each reading to the controller, and takes whatever it has written lately. There is no alarm flag."""

    def __init__(self, address: str, map_file: PathLike, spec: RigSpec, insecure: bool = False) -> None:
        super().__init__()
        self._spec, self._insecure = spec, insecure
        self._map = read_map(map_file).fitted(spec.states, spec.inputs, spec.loads)
        self.address = parse_address(address if address.rpartition(":")[0] else f"127.0.0.1:{address.lstrip(':')}")
        inputs = spec.inputs
        limits = zip(self._map.inputs, inputs.lower.tolist(), inputs.upper.tolist(), strict=True)
        self._rounding = np.array([register.step(lower, upper) for register, lower, upper in limits]) * (0.5 + 1e-6)
        self._listener: socket.socket | None = None
        self._process: subprocess.Popen[bytes] | None = None
        self._next_check = 0.0
        self._listen()
        self.description = f"Serving Modbus on {show_address(self.address)}"
        self._memory = os.memfd_create("plantguard-modbus")
        os.ftruncate(self._memory, SIZE)
        self._board = mmap.mmap(self._memory, SIZE)
        self._reading, self._status, self._command = controller_server.notices(self._board, self._map)
        if not controller_server.status_registers(self._map):
            self.warn(
                f"The guard's status registers do not fit at {self._map.status_address}, so they are not served. "
                f"Give {self._map.where} a status_address that is free."
            )
        self.drain()

    def drain(self, deadline: float = math.inf) -> None:
        """There is nothing to drain. Now and then, this starts a server that is not running."""
        if (now := time.monotonic()) < self._next_check:
            return
        self._next_check = now + _RETRY
        if self._process is not None and self._process.poll() is not None:
            self.warn(f"The Modbus server ended with status {self._process.returncode}, and is being started again.")
            self._process = None
        if self._process is None and (listener := self._listener or self._listen()):
            self._start(listener)

    def exchange(
        self, sequence: int, x: Array, emergency: bool, deadline: float, echo: object = None
    ) -> Datagram | None:
        """The controller's command, or None if some input has not been written for `stale_after` periods."""
        now, count = time.monotonic(), len(self._map.inputs)
        if np.isfinite(x[: len(self._map.states)]).all():
            self._reading.post([sequence, now, *x.tolist()])
        end = now + _WAITED * (deadline - now)
        while (left := end - time.monotonic()) > 0:
            if (posted := self._command.read()) and min(posted[count:]) == sequence:
                break
            time.sleep(min(left, _LOOK) if self._spec.lock_step else left)
        posted = self._command.read()
        if posted is None or sequence - min(posted[count:]) > self._map.stale_after:
            return None
        u, inputs = np.array(posted[:count]), self._spec.inputs
        within = np.clip(u, inputs.lower, inputs.upper)  # a limit, rounded to the register, still means the limit
        return Datagram(
            Message.COMMAND, False, 0, 0, sequence, np.where(np.abs(u - within) <= self._rounding, within, u)
        )

    def show(self, standing: int, mode: int, overridden: bool, applied: Sequence[float]) -> None:
        self._status.post([time.monotonic(), standing == 0, standing, mode, overridden, *applied])

    def close(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.wait()
        if self._listener is not None:
            self._listener.close()
        if not self._board.closed:
            self._board.close()
            os.close(self._memory)

    def _listen(self) -> socket.socket | None:
        try:
            self._listener = listen(self.address, self._insecure)
            self.address = self._listener.getsockname()[:2]
        except OSError as error:  # the plant is guarded meanwhile, with every command missing
            self.warn(
                f"Cannot serve Modbus on {self.address[0]}:{self.address[1]} yet: {os.strerror(error.errno or 0)}. "
                "Check the address. A port below 1024 needs CAP_NET_BIND_SERVICE."
            )
        return self._listener

    def _start(self, listener: socket.socket) -> None:
        spec = self._spec
        life = math.inf if spec.lock_step else (self._map.stale_after + 0.5) * spec.period
        orders = controller_server.Orders(self._map, spec.failsafe.tolist(), life, os.getpid())
        try:
            self._process = start_helper(
                controller_server.__name__, pickle.dumps(orders), listener.fileno(), self._memory
            )
        except OSError as error:
            self.warn(f"The Modbus server did not start: {error}.")
