"""The process that serves the controller. It holds no rig, and shares only a noticeboard with the loop."""

import contextlib
import math
import mmap
import os
import pickle
import socket
import sys
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from ..rigs.helpers import become_helper
from .adapter import Refusal
from .map_file import RegisterMap
from .noticeboard import SIZE, Notice
from .registers import Register
from .server import Refused, Server, touched

_STATUS = ("promised", "standing", "mode", "overridden")  # in the order of their addresses
_LOOK_UP = 0.1  # seconds between checks that the loop is still there
_REST = 0.5  # of the time that a turn took: under a flood, the server leaves a third of its CPU to the loop


class Orders(NamedTuple):
    map: RegisterMap
    resting: list[float]  # what the inputs' registers hold before any write
    reading_life: float  # seconds for which a reading is shown
    parent: int


class Notices(NamedTuple):
    reading: Notice  # the loop posts `[sample, time, *x]`
    status: Notice  # the loop posts `[time, *a number for each of the status registers]`
    command: Notice  # the server posts `[*u, *the sample in which each was written]`


def notices(board: mmap.mmap, mapped: RegisterMap) -> Notices:
    counts = 2 + len(mapped.readings), 1 + len(_STATUS) + len(mapped.inputs), 2 * len(mapped.inputs)
    return Notices(*(Notice(board, slot, count) for slot, count in enumerate(counts)))


def status_registers(mapped: RegisterMap) -> tuple[Register, ...]:
    """Holding registers that cannot be written: the guard's words, then each applied input as the map has that input.

    There are none if they would cover one of the map's own, or run past the last address.
    """
    address = mapped.status_address
    registers = [Register(name=name, address=address + i, type="uint16") for i, name in enumerate(_STATUS)]
    for register in mapped.inputs:
        kind = "uint16" if register.type == "bit" else register.type
        registers.append(replace(register, table="holding", address=registers[-1].addresses.stop, type=kind))
    block = range(address, registers[-1].addresses.stop)
    return () if block[-1] > 0xFFFF or touched(mapped.registers, "holding", block) else tuple(registers)


class Shown:
    """The registers as the controller sees them."""

    def __init__(self, orders: Orders, board: mmap.mmap) -> None:
        self._orders, self._map = orders, orders.map
        self._reading, self._status, self._command = notices(board, orders.map)
        self.status_registers = status_registers(orders.map)
        self._held: dict[str, dict[int, int]] = {"holding": {}, "coil": {}}
        for register, value in zip(orders.map.inputs, orders.resting, strict=True):
            self._held[register.table] |= register.words(value)
        self._written_in = [-math.inf] * len(orders.map.inputs)

    def words(self, table: str, addresses: range) -> Mapping[int, int]:
        words = dict(self._held.get(table, {}))
        if touched(self._map.readings, table, addresses):
            words |= self._fresh_words(self._map.readings, self._reading, table, addresses)
        if touched(self.status_registers, table, addresses):
            words |= self._fresh_words(self.status_registers, self._status, table, addresses)
        return words

    def _fresh_words(self, shown: Sequence[Register], notice: Notice, table: str, addresses: range) -> dict[int, int]:
        """An old reading must not pass for a steady plant, nor an old promise for one that holds.

        The notice ends with its time, and then a number for each register.
        """
        posted, words = notice.read(), dict[int, int]()
        if posted is None or time.monotonic() - posted[-len(shown) - 1] > self._orders.reading_life:
            raise Refused(Refusal.GATEWAY_TARGET_SILENT)
        for register, value in zip(shown, posted[-len(shown) :], strict=True):
            if touched((register,), table, addresses):
                if not math.isfinite(value):
                    raise Refused(Refusal.GATEWAY_TARGET_SILENT)
                words |= register.words(value)
        return words

    def take(self, words: Mapping[int, int], table: str = "holding") -> None:
        """Only whole inputs may be written: half of a 32-bit value would be a command that nobody meant."""
        inputs = self._map.inputs
        whole = [
            i
            for i, register in enumerate(inputs)
            if register.table == table and words.keys() >= set(register.addresses)
        ]
        if sum(len(inputs[i].addresses) for i in whole) != len(words):
            raise Refused(Refusal.ILLEGAL_ADDRESS)
        self._held[table] |= words
        reading = self._reading.read()
        for i in whole:
            self._written_in[i] = reading[0] if reading else -1
        self._command.post([*(register.value(self._held[register.table]) for register in inputs), *self._written_in])

    def take_coils(self, bits: Mapping[int, int]) -> None:
        self.take(bits, "coil")


def main() -> None:
    become_helper(niceness=5)
    orders: Orders = pickle.load(sys.stdin.buffer)  # from the loop, over a private pipe
    listener, board = socket.socket(fileno=int(sys.argv[1])), mmap.mmap(int(sys.argv[2]), SIZE)
    shown = Shown(orders, board)
    readable = replace(orders.map, states=orders.map.states + shown.status_registers)
    with contextlib.closing(Server(listener, readable, shown)) as server:
        while os.getppid() == orders.parent:
            began = time.process_time()
            if server.poll(_LOOK_UP):
                time.sleep(_REST * (time.process_time() - began))
