"""A PLC or remote I/O as the rig."""

import math
import secrets
import time
from collections.abc import Sequence

import numpy as np

from ...core.design import Array
from ...errors import LinkError
from ...events import Event
from ..rigs.interface import BEATS, Reporter, RigAbsent, RigSpec, cannot_watch, command_life, next_beat, no_heartbeat
from ..rigs.line import RETRY
from ..rigs.rounding import InputRounder, check_precision
from .adapter import WRITE_ONE, Refusal
from .client import Client, Unanswered
from .map_file import RegisterMap
from .registers import TABLES, Block, Register, blocks

_PATIENT_REQUEST = 1.0  # seconds for a request outside the loop: a first one, or the last fail-safe
_WRONG_MAP = (Refusal.ILLEGAL_FUNCTION, Refusal.ILLEGAL_ADDRESS, Refusal.ILLEGAL_VALUE)  # waiting cures none of these


Tables = dict[str, dict[int, int]]


def _read(client: Client, wanted: Sequence[Block], deadline: float) -> Tables:
    tables: Tables = {table: {} for table in TABLES}
    for block in wanted:
        tables[block.table] |= client.read(block, deadline)
    return tables


def _absence(url: str, trouble: object) -> str:
    return f"No rig answers on {url}: {trouble}. Check the address, the cable, the unit, and for RTU --baud and parity."


def _read_patiently(client: Client, url: str, wanted: Sequence[Block], end: float) -> Tables:
    while True:
        try:
            return _read(client, wanted, time.monotonic() + _PATIENT_REQUEST * len(wanted))
        except Unanswered as error:
            if error.refusal in _WRONG_MAP:
                raise LinkError(f"The map does not fit the device on {url}: {error}.") from None
            if time.monotonic() >= end:
                raise RigAbsent(_absence(url, error)) from None
            time.sleep(RETRY)


def probe(url: str, baud: int, mapped: RegisterMap, patience: float) -> list[tuple[Register, float]]:
    """Each mapped register, with its raw number. It writes nothing."""
    registers = mapped.registers
    client = Client(url, baud, _PATIENT_REQUEST, mapped.unit, blocks(registers))
    try:
        tables = _read_patiently(client, url, blocks(registers), time.monotonic() + patience)
    finally:
        client.line.close()
    return [(register, register.raw(tables[register.table])) for register in registers]


class ModbusRig(Reporter):
    lock_step_delay = None

    def __init__(self, url: str, baud: int, spec: RigSpec, mapped: RegisterMap) -> None:
        super().__init__()
        self._url, self._spec = url, spec
        self._map = mapped = mapped.fitted(spec.states, spec.inputs, spec.loads)
        self._feedback, self._inputs = blocks(mapped.feedback), blocks(mapped.inputs)
        if spec.read_only and not self._feedback:
            raise cannot_watch(url, f"an input in {mapped.where} has feedback = false")
        cure = "Give it a finer scale or a 32-bit type, in the device and in the map"
        self._round = InputRounder(spec, mapped.inputs)
        if not spec.read_only:
            self.warn(*check_precision(spec.design, [*mapped.readings, *self._round.grids], "The Modbus map", cure))
        needed = [*mapped.states, *filter(None, [mapped.manual])]
        sampled = blocks([*needed, *mapped.loads])
        self._needed = [block for block in sampled if any(map(block.holds, needed))]
        self._only_loads = [block for block in sampled if block not in self._needed]
        self._client = Client(url, baud, spec.period, mapped.unit, sampled + self._feedback + self._inputs)
        self._beat = secrets.randbelow(BEATS)  # so that a restart does not repeat the last run's count
        self._sampled_at, self._answering, self.manual = -math.inf, False, False
        self._unconfirmed: Array | None = None  # a fail-safe input that the device has not acknowledged
        self._written: Tables | None = None
        self._may_be_manual = mapped.manual is not None  # until the flag has been read
        self.warn(*self._doubts(baud))

    def _doubts(self, baud: int) -> list[str]:
        spec, doubts = self._spec, []
        if self._map.heartbeat is None and not spec.read_only:
            doubts.append(no_heartbeat(self._map.where))
        if spec.lock_step or not math.isclose(spec.speed, 1):
            doubts.append(
                "A Modbus device cannot tell its period. --speed and --lock-step are only for an emulated one."
            )
        if (needed := self._client.read_time(self._needed + self._only_loads)) > spec.window:
            doubts.append(
                f"At {baud} baud a reading takes {needed:.2g} s on the wire, and the window is {spec.window:.2g} s. "
                "Put the registers side by side, raise the rate, or design again with a longer input_delay."
            )
        return doubts

    def nearest(self, u: Array) -> Array:
        return self._round(u)

    def connect(self, patience: float) -> None:
        wanted = self._needed + self._only_loads + (self._feedback if self._spec.read_only else [])
        self._note_manual(_read_patiently(self._client, self._url, wanted, time.monotonic() + patience))
        self._answering, self._client.line.lost = True, False
        self._client.take_damage()

    def sample(self, sequence: int, deadline: float) -> Array | None:
        self._sampled_at = time.monotonic()
        try:
            tables = _read(self._client, self._needed, deadline)
            self._note_manual(tables)
            self._read_loads(tables, deadline)
            if self._client.line.lost and self._answering:
                self._client.line.lost = not self._still_held(deadline)
        except Unanswered as error:
            self._events |= Event.NO_READING
            self._answering = False
            self.warn(_absence(self._url, error))
            return None
        finally:
            self._note_line()
        if not self._answering:
            self._events |= Event.RECONNECTED
        self._answering = True
        return _values(self._map.readings, tables)

    def read_back(self, deadline: float) -> Array | None:
        client = self._client
        if not (self._feedback and self._answering) or time.monotonic() + client.read_time(self._feedback) > deadline:
            return None
        try:
            held = _values(self._map.feedback, _read(client, self._feedback, deadline))
        except Unanswered as error:
            if error.refusal in _WRONG_MAP:
                if self._spec.read_only:
                    raise cannot_watch(self._url, str(error)) from None
                self._feedback = []
                self.warn(f"The inputs cannot be read back from {self._url}: {error}.")
            return None
        return self._round.found(held)

    def command(self, sequence: int, u: Array) -> None:
        if self._spec.read_only or self.manual or self._may_be_manual:
            self.watch(sequence)
        elif time.monotonic() - self._sampled_at > command_life(self._spec.period, self._spec.lock_step):
            self._events |= Event.INPUT_LOST
        else:
            deadline, self._unconfirmed = self._write_deadline(), None
            if self._write(u, deadline):
                self._answering = True  # a reading that was lost before this is no reconnection
                self._send_beat(deadline)
            self._rest(deadline)

    def watch(self, sequence: int) -> None:
        """The heartbeat goes on, or a device would go fail-safe as it left manual."""
        deadline, self._unconfirmed, self._written = self._write_deadline(), None, None
        if not self._spec.read_only:
            self._send_beat(deadline)
        self._rest(deadline)

    def stop(self, failsafe: Array) -> None:
        """The heartbeat stands still, so the device may also do whatever it does without a guard."""
        deadline, self._unconfirmed, self._sampled_at = self._write_deadline(), None, -math.inf
        if not (self._spec.read_only or self.manual or self._may_be_manual or self._write(failsafe, deadline)):
            self._unconfirmed = failsafe
        self._rest(deadline)

    def close(self) -> None:
        if self._unconfirmed is not None and not self.manual:
            self._write(self._unconfirmed, time.monotonic() + _PATIENT_REQUEST)
        self._unconfirmed = None
        self._client.line.close()

    def _note_manual(self, tables: Tables) -> None:
        if flag := self._map.manual:
            self.manual, self._may_be_manual = flag.is_set(flag.raw(tables[flag.table])), False

    def _read_loads(self, tables: Tables, deadline: float) -> None:
        for block in self._only_loads:
            try:
                tables[block.table] |= self._client.read(block, deadline)
            except Unanswered as error:
                self.warn(f"A load on {self._url} has no reading: {error}.")

    def _still_held(self, deadline: float) -> bool:
        """Whether the inputs are as last written: the device only closed an idle connection, and did not restart."""
        if self._spec.read_only or self.manual:
            return True
        try:
            return _read(self._client, self._inputs, deadline) == self._written
        except Unanswered:
            return False

    def _write_deadline(self) -> float:
        """A slow line may take more than a window, with room for one repeat, but never the next sample's time."""
        spec, mapped = self._spec, self._map
        written = self._requests([*self._inputs, *blocks(filter(None, [mapped.heartbeat]))])
        needed = 2 * self._client.write_time(written, mapped.write_function)
        return time.monotonic() + max(spec.write_time, min(needed, (spec.period - spec.window) / 2))

    def _requests(self, written: list[Block]) -> list[Block]:
        if self._map.write_function != WRITE_ONE:
            return written
        return [Block(block.table, address, 1) for block in written for address in block.addresses]

    def _write(self, u: Array, deadline: float) -> bool:
        """Every input is tried, whatever became of the others. Returns whether all were taken."""
        tables: Tables = {table: {} for table in TABLES}
        for register, value in zip(self._map.inputs, self._round.send(u), strict=True):
            tables[register.table] |= register.words(value)
        taken, self._written = True, tables
        for block in self._requests(self._inputs):
            taken &= self._put(block, tables[block.table], deadline)
        if not taken:
            self._events |= Event.INPUT_LOST
        return taken

    def _send_beat(self, deadline: float) -> None:
        if heartbeat := self._map.heartbeat:
            self._beat = next_beat(self._beat, heartbeat.span[1])
            self._put(blocks([heartbeat])[0], heartbeat.words(self._beat), deadline)

    def _put(self, block: Block, words: dict[int, int], deadline: float) -> bool:
        values = [words[address] for address in block.addresses]
        try:
            self._client.write(block.address, values, self._map.write_function, deadline, block.table)
        except Unanswered as error:
            if self._answering:
                self.warn(f"A write to {self._url} failed: {error}.")
            return False
        return True

    def _rest(self, deadline: float) -> None:
        if time.monotonic() < deadline:
            self._client.settle(deadline)
        self._note_line()

    def _note_line(self) -> None:
        line = self._client.line
        self._events |= Event.PORT_LOST if line.lost else 0
        self._events |= Event.DAMAGED_FRAME if self._client.take_damage() else 0
        line.lost = False


def _values(registers: Sequence[Register], tables: Tables) -> Array:
    """NaN for one that was not read."""
    return np.array([one.value(tables[one.table]) if one.address in tables[one.table] else np.nan for one in registers])
