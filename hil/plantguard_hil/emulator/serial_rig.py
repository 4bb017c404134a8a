"""The rig emulator: a simulated device on a pty, with wire time, boot text and faults."""

import contextlib
import math
import os
import select
import time
import tty
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from plantguard_runtime.core.design import Design
from plantguard_runtime.errors import InputError
from plantguard_runtime.links.frames import Frame, FrameReader, Hello, Kind, encode
from plantguard_runtime.links.rigs.interface import command_timeout
from plantguard_runtime.records.replay import as_text, csv_line

from ..simulate.plants import PAPER, PAPER_DISTURBANCE, PAPER_START, LinearPlant, Physics, TankRig
from ..simulate.scenario import Scenario
from .device import Device
from .heater import LaggingHeater

FAULTS = ("corrupt", "half", "corrupt-request", "corrupt-command", "reboot", "unplug")
_BOOT_TEXT = b"\r\nets Jan  8 2013,rst cause:2, boot mode:(3,6)\r\n\xff\xfe\x00load 0x4010f000, len 1384\r\n12."
_PERCENT = (0.0, 100.0)
_UNPLUGGED = 0.3  # seconds


def _device(
    physics: Physics,
    names: Sequence[str],
    failsafe: Sequence[float],
    period: float,
    lock_step: bool,
    limits: tuple[float, float] = (-math.inf, math.inf),  # a linear model takes any input
) -> Device:
    hello = Hello(
        states=len(physics.x),
        inputs=len(failsafe),
        lock_step=lock_step,
        period=period,
        timeout=command_timeout(period, lock_step),
        failsafe=tuple(failsafe),
        names=tuple(names),
        lower=(limits[0],) * len(failsafe),
        upper=(limits[1],) * len(failsafe),
    )
    return Device(physics, hello)


def built_in_device(kind: str, seed: int, speed: float, lock_step: bool) -> Device:
    if kind == "nonlinear":
        names = "h1", "h2", "pump1", "pump2"
        return _device(TankRig(seed), names, (0.0, 0.0), TankRig.PERIOD / speed, lock_step, _PERCENT)
    if kind == "heater":
        period = LaggingHeater.PERIOD / speed
        return _device(LaggingHeater(seed), ("temp", "heater"), (0.0,), period, lock_step, _PERCENT)
    plant = LinearPlant(PAPER, PAPER_START, PAPER_DISTURBANCE, "random", seed)
    return _device(plant, ("h1", "h2", "u1", "u2", "u3"), (0.0, 0.0, 0.0), 1.0 / speed, lock_step)


def scenario_device(design: Design, scenario: Scenario, speed: float, lock_step: bool) -> Device:
    names = design.states.names + design.inputs.names
    device = _device(scenario.plant(design), names, design.failsafe.tolist(), design.sample_time / speed, lock_step)
    device.delay = None if design.input_delay is None else design.input_delay / design.sample_time
    return device


def parse_faults(specs: Sequence[str]) -> dict[int, str]:
    faults = {}
    for kind, _, sample in (spec.partition("@") for spec in specs):
        if kind not in FAULTS or not sample.isdecimal():
            raise InputError(f"Write a fault as KIND@SAMPLE, such as reboot@50. The kinds are {', '.join(FAULTS)}.")
        faults[int(sample)] = kind
    return faults


def trace_lines(device: Device) -> Iterator[str]:
    """The true states and inputs as CSV, ending with the state now."""
    hello = device.hello
    names = hello.names or [f"x{i + 1}" for i in range(hello.states)] + [f"u{i + 1}" for i in range(hello.inputs)]
    yield csv_line(["k", *map(as_text, names)])
    for k, row in enumerate([*(device.path or ()), np.concatenate([device.physics.x, device.u])]):
        yield csv_line([k, *row.tolist()])


def _flipped(data: bytes) -> bytes:
    return data[:7] + bytes([data[7] ^ 0x10 or 0x01]) + data[8:]


class Rig:
    """`faults` maps the count of a sample to the fault that strikes it. `link` is a path that follows the pty."""

    def __init__(self, device: Device, link: Path | None, baud: int, boot_text: bool, faults: dict[int, str]) -> None:
        if link is None and "unplug" in faults.values():
            raise InputError("An unplugged pty comes back under another name. Add --link PATH, and connect to that.")
        if link is not None and link.exists() and not link.is_char_device():
            raise InputError(f"{link} exists and is not a link to a pty. Choose another path for --link.")
        self._device, self._link, self._faults = device, link, faults
        self._byte_time, self._boot_text = 10 / baud if baud else 0.0, boot_text
        self._samples, self._spoil_command = 0, False
        self.damage, self._random = 0.0, np.random.default_rng(0)  # the share of frames that are damaged, each way
        self._plug_in()

    def _plug_in(self) -> None:
        # The far end stays open here too, so that the pty outlives each guard.
        self._near, self._far = os.openpty()
        tty.setraw(self._far)
        os.set_blocking(self._near, False)
        self.port, self._reader = os.ttyname(self._far), FrameReader()
        if self._link is not None:
            self._link.unlink(missing_ok=True)
            self._link.symlink_to(self.port)
            self.port = str(self._link)

    def close(self) -> None:
        if self._link is not None:
            self._link.unlink(missing_ok=True)
        near, far, self._near, self._far = self._near, self._far, -1, -1
        for descriptor in near, far:
            if descriptor >= 0:
                os.close(descriptor)

    def _transmit(self, data: bytes) -> None:
        if self._byte_time:
            time.sleep(len(data) * self._byte_time)
        with contextlib.suppress(BlockingIOError):  # like a UART, it does not wait for a listener
            os.write(self._near, data)

    def _damaged(self) -> bool:
        return self.damage > 0 and self._random.random() < self.damage

    def _strike(self, fault: str | None, reply: bytes) -> bytes:
        self._spoil_command = fault == "corrupt-command"
        if fault == "corrupt":
            return _flipped(reply)
        if fault == "half":
            return reply[: len(reply) // 2]
        if fault == "unplug":
            self.close()
            self._device.reboot()  # the board is powered over the same cable
            time.sleep(_UNPLUGGED)
            self._plug_in()
        elif fault == "reboot":
            self._device.reboot()
        else:
            return reply
        return _BOOT_TEXT + encode(Frame(Kind.BOOTED, 0))

    def _answer(self, frame: Frame | None) -> None:
        if frame is not None and frame.kind == Kind.COMMAND and self._spoil_command:
            frame, self._spoil_command = None, False
        elif frame is not None and frame.kind == Kind.SAMPLE and self._faults.get(self._samples) == "corrupt-request":
            frame, self._faults = None, {**self._faults, self._samples: ""}
        elif self._damaged():
            frame = None
        reply = self._device.handle(frame, time.monotonic())
        if reply is None:
            return
        data = encode(reply)
        if self._damaged():
            data = _flipped(data)
        if reply.kind == Kind.STATE and self._samples < self._device.samples:
            data = self._strike(self._faults.get(self._samples), data)
            self._samples += 1
        elif reply.kind == Kind.HELLO and self._boot_text:
            data = _BOOT_TEXT + data
        self._transmit(data)

    def _poll(self, wait: float) -> None:
        if self._near >= 0 and select.select([self._near], [], [], wait)[0]:
            data = os.read(self._near, 4096)
            if self._byte_time:
                time.sleep(len(data) * self._byte_time)
            for frame in self._reader.feed(data):
                self._answer(frame)
        self._device.tick(time.monotonic())

    def serve(self) -> None:
        """Until a signal ends it. What is already on the wire is still heard."""
        try:
            while True:
                self._poll(min(self._device.hello.timeout / 10, 0.05))
        finally:
            self._poll(0.0)
