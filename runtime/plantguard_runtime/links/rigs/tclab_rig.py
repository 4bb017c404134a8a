"""The Temperature Control Lab, through the `tclab` package. It is also a pattern for a class of your own."""

from collections.abc import Callable, Sequence
from typing import Any

import tclab

from .usb_ports import find_port

_QUIET = 0.05  # seconds: a board that has begun to answer what it owes has finished by then
_ECHO_ERROR = 1.0  # %: old firmware echoes a heater's power as a whole number


class _Exchange:
    """The board's replies are bare numbers, so after a late one, each would pass for the next.

    After any call that did not end well, this asks for the version, and drops all that comes before that answer.
    """

    def __init__(self, lab: Any) -> None:
        self._lab, self._in_step, self._versions_owed = lab, False, 0
        if not any(map(str.isalpha, lab.version)):
            raise OSError(f"the board gave {lab.version!r} as its version")

    def __call__(self, request: str, convert: Callable[[str], Any] = str) -> Any:
        if not self._in_step or self._lab.sp.in_waiting:
            self._catch_up()
        self._in_step = False
        self._lab.send(request)
        reply = convert(self._line())
        name, _, power = request.partition(" ")
        if name in ("Q1", "Q2") and not abs(reply - float(power)) <= _ECHO_ERROR:
            raise OSError(f"the board answered {reply} to {request!r}")
        self._in_step = True
        return reply

    def _line(self) -> str:
        line: bytes = self._lab.sp.readline()
        if not line.endswith(b"\n"):  # half a number is another number
            raise TimeoutError("the board did not answer")
        return line.decode(errors="replace").strip()

    def _catch_up(self) -> None:
        port, self._in_step = self._lab.sp, False
        self._versions_owed += 1
        self._lab.send("VER")
        while not self._line().endswith(self._lab.version.strip()):
            pass
        if self._versions_owed > 1:  # that may have been the answer to an earlier try
            usual, port.timeout = port.timeout, _QUIET
            try:
                while port.readline():
                    pass
            finally:
                port.timeout = usual
        self._versions_owed = 0


class Lab:
    """The states and loads are any of T1 and T2, in °C. The inputs are any of Q1 and Q2, in %."""

    def __init__(
        self, states: Sequence[str], inputs: Sequence[str], device: str = "", loads: Sequence[str] = ()
    ) -> None:
        self._sensors, self._heaters = [name.upper() for name in (*states, *loads)], [name.upper() for name in inputs]
        if not (set(self._sensors) <= {"T1", "T2"} and set(self._heaters) <= {"Q1", "Q2"}):
            raise ValueError("name the states T1 or T2, and the inputs Q1 or Q2")
        self._lab = self._open(device)

    def _open(self, device: str) -> Any:
        if (port := find_port(device)) is None:
            raise OSError(f"there is no port {device}" if device else "there is no USB serial port")
        # The package would take the first adapter whose name holds this text, and none at all for a link.
        search, tclab.tclab.find_arduino = tclab.tclab.find_arduino, lambda _: (port, "The lab")
        try:
            lab = tclab.TCLab(port)
        finally:
            tclab.tclab.find_arduino = search
        lab.send_and_receive = _Exchange(lab)
        return lab

    def read(self) -> list[float]:
        return [getattr(self._lab, sensor) for sensor in self._sensors]

    def read_back(self) -> list[float]:
        return [getattr(self._lab, heater)() for heater in self._heaters]

    def write(self, u: Sequence[float]) -> None:
        for heater, power in zip(self._heaters, u, strict=True):
            getattr(self._lab, heater)(power)

    def close(self) -> None:
        self._lab.close()


class Model(Lab):
    """The package's simulated lab. It starts at 21 °C, and runs on the loop's clock."""

    def __init__(
        self, states: Sequence[str], inputs: Sequence[str], clock: Callable[[], float], loads: Sequence[str] = ()
    ) -> None:
        super().__init__(states, inputs, loads=loads)
        self._clock, self._lab.tlast = clock, clock()

    def _open(self, device: str) -> Any:
        return tclab.TCLabModel(synced=False)

    def read(self) -> list[float]:
        self._lab.update(self._clock())
        return super().read()

    def write(self, u: Sequence[float]) -> None:
        self._lab.update(self._clock())
        super().write(u)
