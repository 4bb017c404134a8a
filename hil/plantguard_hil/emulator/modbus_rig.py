"""The emulated plant as a Modbus device: a TCP server on loopback, or an RTU device on a pty."""

import contextlib
import os
import select
import time
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from plantguard_runtime.errors import InputError
from plantguard_runtime.links.datagrams import Address, is_loopback
from plantguard_runtime.links.modbus.adapter import Codec, Garbled, Refusal
from plantguard_runtime.links.modbus.map_file import RegisterMap
from plantguard_runtime.links.modbus.registers import TABLES, Register
from plantguard_runtime.links.modbus.server import Refused, Server, answer, listen, touched

from .device import Device
from .program import Program
from .pty_line import PtyLine, flipped, poll_time

_RTU_GAP = 0.005  # seconds of silence that end a frame; a pty delivers each frame whole


class Plc:
    """Registers around a simulated plant."""

    def __init__(self, device: Device, mapped: RegisterMap) -> None:
        self._device, self._program = device, Program(device, mapped.heartbeat is not None)
        self.map = mapped.ordered(self._program.states, self._program.inputs, self._program.loads)
        self._first_state = min(self.map.states, key=lambda register: (register.table, register.address))

    def _held(self) -> dict[str, dict[int, int]]:
        """What a guard may write, by table."""
        held: dict[str, dict[int, int]] = {table: {} for table in TABLES}
        if heartbeat := self.map.heartbeat:
            held[heartbeat.table] |= heartbeat.words(self._program.beat)
        for register, value in zip(self.map.inputs, self._device.u.tolist(), strict=True):
            held[register.table] |= register.words(value)
        return held

    def words(self, table: str, addresses: range) -> Mapping[int, int]:
        mapped, device, program = self.map, self._device, self._program
        shown: list[tuple[Register, float]] = []
        if touched(mapped.states, table, addresses) or (program.reading is None and mapped.loads):
            program.sample(touched((self._first_state,), table, addresses))
        if program.reading is not None:
            shown += zip(mapped.readings, np.nan_to_num(program.reading).tolist(), strict=True)
        shown += zip(mapped.feedback, device.position.tolist(), strict=False)
        if mapped.manual:
            shown.append((mapped.manual, mapped.manual.raw_for(device.manual)))
        words: dict[int, int] = {}
        for register, value in shown:
            words |= register.words(value) if register.table == table else {}
        return words | self._held()[table]

    def take(self, words: Mapping[int, int], table: str = "holding") -> None:
        held, heartbeat = self._held(), self.map.heartbeat
        if not words.keys() <= held[table].keys():
            raise Refused(Refusal.ILLEGAL_ADDRESS)
        held[table] |= words
        u = np.array([register.value(held[register.table]) for register in self.map.inputs])
        if not np.isfinite(u).all():
            raise Refused(Refusal.ILLEGAL_VALUE)
        has_input = touched(self.map.inputs, table, range(min(words), max(words) + 1))
        self._program.take(u if has_input else None, int(heartbeat.raw(held[heartbeat.table])) if heartbeat else 0)

    def take_coils(self, bits: Mapping[int, int]) -> None:
        self.take(bits, "coil")


class TcpRig:
    def __init__(self, device: Device, mapped: RegisterMap, address: Address) -> None:
        if not is_loopback(address):
            raise InputError(f"The emulator serves only on loopback, not on {address[0]}. Use 127.0.0.1.")
        plc = Plc(device, mapped)
        try:
            listener = listen(address, insecure=False)
        except OSError as error:
            raise InputError(f"Cannot listen on port {address[1]}: {error.strerror}. Choose another.") from None
        host, port = listener.getsockname()[:2]
        self.port = f"modbus://[{host}]:{port}" if ":" in host else f"modbus://{host}:{port}"
        self._device, self._server = device, Server(listener, plc.map, plc)

    def poll(self, wait: float) -> None:
        self._server.poll(wait)
        self._device.tick(time.monotonic())

    def serve(self) -> None:
        try:
            while True:
                self.poll(poll_time(self._device))
        finally:
            self.poll(0.0)

    def close(self) -> None:
        self._server.close()


class RtuRig(PtyLine):
    """With a `baud`, the line is half duplex: a request sent into a reply is lost, and spoils the reply."""

    def __init__(self, device: Device, mapped: RegisterMap, link: Path | None, baud: int) -> None:
        self._plc, self._codec = Plc(device, mapped), Codec(rtu=True, server=True)
        self._pending, self._heard_at = b"", 0.0
        self.turnaround, self.collisions = _RTU_GAP, 0  # seconds from a request to its reply, with a `baud`
        super().__init__(device, link, baud)
        self.port = f"modbus-rtu://{self.port}"

    def _transmit(self, data: bytes) -> None:
        if not self._byte_time:
            super()._transmit(data)
            return
        start, collided = time.monotonic() + self.turnaround, False
        for count, byte in enumerate(data, 1):
            time.sleep(max(start + count * self._byte_time - time.monotonic(), 0.0))
            if select.select([self._near], [], [], 0)[0]:
                collided = bool(os.read(self._near, 4096))
            with contextlib.suppress(BlockingIOError):
                os.write(self._near, bytes([byte ^ 0x55 if collided else byte]))
        self.collisions += collided

    def _hear(self, data: bytes) -> None:
        now = time.monotonic()
        self._pending, self._heard_at = (self._pending if now - self._heard_at < _RTU_GAP else b"") + data, now
        try:
            request, self._pending = self._codec.take(self._pending)
            while request is not None:
                if request.unit == self._plc.map.unit and not self._damaged():
                    reply = self._codec.pack(answer(request, self._plc.map, self._plc))
                    self._transmit(flipped(reply) if self._damaged() else reply)
                request, self._pending = self._codec.take(self._pending)
        except Garbled:
            self._pending = b""
