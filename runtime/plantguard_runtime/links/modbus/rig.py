"""A PLC or remote I/O as the rig."""

import math
import secrets
import time
from collections.abc import Sequence

import numpy as np

from ...core.design import Array
from ...errors import LinkError
from ...events import Event
from ..rigs.interface import Reporter, RigAbsent, RigSpec, command_life
from ..rigs.line import RETRY
from ..rigs.rounding import InputRounder, check_precision
from .adapter import WRITE_ONE, Refusal
from .client import Client, Unanswered
from .map_file import RegisterMap
from .registers import Register, blocks

_BEATS = 0x7FFF  # the heartbeat counts from 1 to this, which a signed register holds too
_PATIENT_REQUEST = 1.0  # seconds for a request outside the loop: a first one, or the last fail-safe
_WRONG_MAP = (Refusal.ILLEGAL_FUNCTION, Refusal.ILLEGAL_ADDRESS, Refusal.ILLEGAL_VALUE)  # waiting cures none of these


def _read(client: Client, registers: Sequence[Register], deadline: float) -> dict[str, dict[int, int]]:
    tables: dict[str, dict[int, int]] = {"holding": {}, "input": {}}
    for block in blocks(registers):
        tables[block.table] |= client.read(block, deadline)
    return tables


def _absence(url: str, trouble: object) -> str:
    return f"No rig answers on {url}: {trouble}. Check the address, the cable, the unit, and for RTU --baud and parity."


def _read_patiently(client: Client, url: str, registers: Sequence[Register], end: float) -> dict[str, dict[int, int]]:
    while True:
        try:
            return _read(client, registers, time.monotonic() + _PATIENT_REQUEST * len(blocks(registers)))
        except Unanswered as error:
            if error.refusal in _WRONG_MAP:
                raise LinkError(f"The map does not fit the device on {url}: {error}.") from None
            if time.monotonic() >= end:
                raise RigAbsent(_absence(url, error)) from None
            time.sleep(RETRY)


def probe(url: str, baud: int, mapped: RegisterMap, patience: float) -> list[tuple[Register, float]]:
    """Each mapped register, with its raw number. It writes nothing."""
    registers = [*mapped.states, *mapped.inputs, *filter(None, [mapped.heartbeat])]
    client = Client(url, baud, _PATIENT_REQUEST, mapped.unit, blocks(registers))
    try:
        tables = _read_patiently(client, url, registers, time.monotonic() + patience)
    finally:
        client.line.close()
    return [(register, register.raw(tables[register.table])) for register in registers]


class ModbusRig(Reporter):
    lock_step_delay = None

    def __init__(self, url: str, baud: int, spec: RigSpec, mapped: RegisterMap) -> None:
        super().__init__()
        self._url, self._spec = url, spec
        self._map = mapped = mapped.fitted(spec.states, spec.inputs)
        cure = "Give it a finer scale or a 32-bit type, in the device and in the map"
        self.warn(*check_precision(spec.design, mapped.states + mapped.inputs, "The Modbus map", cure))
        self._round = InputRounder(spec, mapped.inputs)
        self._client = Client(url, baud, spec.period, mapped.unit, blocks(mapped.states) + blocks(mapped.inputs))
        self._beat = secrets.randbelow(_BEATS)  # so that a restart does not repeat the last run's count
        self._sampled_at, self._answering = -math.inf, False
        self._unconfirmed: Array | None = None  # a fail-safe input that the device has not acknowledged
        self._written: dict[int, int] = {}
        if mapped.heartbeat is None:
            self.warn(
                f"{mapped.where} has no [heartbeat]. If the guard dies or the cable is cut, the device keeps its "
                "last input for ever, unless a watchdog of its own stops it."
            )
        if spec.lock_step or not math.isclose(spec.speed, 1):
            self.warn("A Modbus device cannot tell its period. --speed and --lock-step are only for an emulated one.")

    def nearest(self, u: Array) -> Array:
        return self._round(u)

    def connect(self, patience: float) -> None:
        _read_patiently(self._client, self._url, self._map.states, time.monotonic() + patience)
        self._answering, self._client.line.lost, self._client.damaged = True, False, False

    def sample(self, sequence: int, deadline: float) -> Array | None:
        began = time.monotonic()
        try:
            tables = _read(self._client, self._map.states, deadline)
            if self._client.line.lost and self._answering:
                self._client.line.lost = not self._still_held(deadline)
        except Unanswered as error:
            self._events |= Event.NO_READING
            self._answering, self._sampled_at = False, -math.inf
            self.warn(_absence(self._url, error))
            return None
        finally:
            self._note_line()
        if not self._answering:
            self._events |= Event.RECONNECTED
        self._answering, self._sampled_at = True, began
        return np.array([register.value(tables[register.table]) for register in self._map.states])

    def command(self, sequence: int, u: Array) -> None:
        now, spec = time.monotonic(), self._spec
        if now - self._sampled_at > command_life(spec.period, spec.lock_step):
            self._events |= Event.INPUT_LOST
        else:
            self._write(u, now + spec.write_time, beat=True)
            self._unconfirmed = None

    def stop(self, failsafe: Array) -> None:
        """The heartbeat stands still, so the device may also do whatever it does without a guard."""
        confirmed = self._write(failsafe, time.monotonic() + self._spec.write_time, beat=False)
        self._unconfirmed, self._sampled_at = None if confirmed else failsafe, -math.inf

    def close(self) -> None:
        if self._unconfirmed is not None:
            self._write(self._unconfirmed, time.monotonic() + _PATIENT_REQUEST, beat=False)
        self._unconfirmed = None
        self._client.line.close()

    def _still_held(self, deadline: float) -> bool:
        """Whether the inputs are as last written: the device only closed an idle connection, and did not restart."""
        try:
            return _read(self._client, self._map.inputs, deadline)["holding"] == self._written
        except Unanswered:
            return False

    def _write(self, u: Array, deadline: float, beat: bool) -> bool:
        """Every input is tried, whatever became of the others. The heartbeat moves only if all were taken."""
        mapped, taken = self._map, True
        words: dict[int, int] = {}
        for register, value in zip(mapped.inputs, self._round(u).tolist(), strict=True):
            words |= register.words(value)
        for block in blocks(mapped.inputs):
            taken &= self._put(block.address, [words[address] for address in block.addresses], deadline)
        self._written = words
        if not taken:
            self._events |= Event.INPUT_LOST
        elif beat and mapped.heartbeat:
            self._beat = self._beat % _BEATS + 1
            self._put(mapped.heartbeat.address, [self._beat], deadline)
        self._note_line()
        return taken

    def _put(self, address: int, words: list[int], deadline: float) -> bool:
        if self._map.write_function == WRITE_ONE and len(words) > 1:
            return all([self._put(address + i, [word], deadline) for i, word in enumerate(words)])  # noqa: C419
        try:
            self._client.write(address, words, self._map.write_function, deadline)
        except Unanswered as error:
            if self._answering:
                self.warn(f"A write to {self._url} failed: {error}.")
            return False
        return True

    def _note_line(self) -> None:
        client = self._client
        self._events |= (Event.PORT_LOST if client.line.lost else 0) | (Event.DAMAGED_FRAME if client.damaged else 0)
        client.line.lost = client.damaged = False
