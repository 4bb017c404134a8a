"""The emulated plant as a Modbus device: a TCP server on loopback, or an RTU device on a pty."""

import math
import time
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from plantguard_runtime.errors import InputError
from plantguard_runtime.links.datagrams import Address, is_loopback
from plantguard_runtime.links.modbus.adapter import Codec, Garbled, Refusal
from plantguard_runtime.links.modbus.map_file import RegisterMap
from plantguard_runtime.links.modbus.server import Refused, Server, answer, listen, touched

from .device import Device
from .pty_line import PtyLine, flipped, poll_time

_RTU_GAP = 0.005  # seconds of silence that end a frame; a pty delivers each frame whole


class Plc:
    """Registers around a simulated plant. They keep their values, unless a heartbeat is mapped and stands still.

    A read of the states is a sample, if half a period has passed since the last. In lock step it is a sample if an
    input has been written since.
    """

    def __init__(self, device: Device, mapped: RegisterMap) -> None:
        names, n = device.hello.names, device.hello.states
        self.map, self._device = mapped.ordered(names[:n], names[n:]), device
        self._reading, self._written, self._beat = device.physics.x, False, 0
        self._expiry = -math.inf

    def _held(self) -> dict[int, int]:
        held = {self.map.heartbeat.address: self._beat} if self.map.heartbeat else {}
        for register, value in zip(self.map.inputs, self._device.u.tolist(), strict=True):
            held |= register.words(value)
        return held

    def words(self, table: str, addresses: range) -> Mapping[int, int]:
        device, now = self._device, time.monotonic()
        if touched(self.map.states, table, addresses):
            since = 1 if device.sampled_at is None else round((now - device.sampled_at) / device.hello.period)
            if steps := int(self._written or device.sampled_at is None) if device.hello.lock_step else since:
                self._reading, self._written = device.read(steps, now), False
        words = self._held() if table == "holding" else {}
        for register, value in zip(self.map.states, np.nan_to_num(self._reading).tolist(), strict=True):
            words |= register.words(value) if register.table == table else {}
        return words

    def take(self, words: Mapping[int, int]) -> None:
        held, now, heartbeat = self._held(), time.monotonic(), self.map.heartbeat
        if not words.keys() <= held.keys():
            raise Refused(Refusal.ILLEGAL_ADDRESS)
        held |= words
        u = np.array([register.value(held) for register in self.map.inputs])
        if not np.isfinite(u).all():
            raise Refused(Refusal.ILLEGAL_VALUE)
        beats = heartbeat is not None and held[heartbeat.address] != self._beat
        # An input that comes with no heartbeat is not kept for longer than one that does.
        if heartbeat and (beats or now > self._expiry):
            self._beat, self._expiry = held[heartbeat.address], now + self._device.hello.timeout
            self._device.feed_watchdog(now)
        if heartbeat is None or words.keys() != {heartbeat.address}:
            self._device.apply(u, now)
            self._written = True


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
    def __init__(self, device: Device, mapped: RegisterMap, link: Path | None, baud: int) -> None:
        self._plc, self._codec = Plc(device, mapped), Codec(rtu=True, server=True)
        self._pending, self._heard_at = b"", 0.0
        super().__init__(device, link, baud)
        self.port = f"modbus-rtu://{self.port}"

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
