"""The rig emulator: a simulated device on a pty, with wire time, boot text and faults."""

import math
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from plantguard_runtime.core.design import Design
from plantguard_runtime.core.parts import Actuator
from plantguard_runtime.errors import InputError
from plantguard_runtime.links.frames import Frame, FrameReader, Hello, Kind, encode
from plantguard_runtime.links.rigs.interface import command_timeout
from plantguard_runtime.records.replay import as_text, csv_line

from ..simulate.plants import PAPER, PAPER_DISTURBANCE, PAPER_START, LinearPlant, Physics, TankRig
from ..simulate.scenario import Scenario
from ..simulate.tracker import Tracker
from ..simulate.truth import PLANTS, TruePlant
from .actuators import Actuators
from .device import Device
from .heater import LaggingHeater
from .pty_line import PtyLine, flipped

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
        states=len(names) - len(failsafe),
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


def _fit_actuators(device: Device, actuators: Sequence[Actuator], sample_time: float) -> None:
    if any(actuator != Actuator() for actuator in actuators):
        device.actuators = Actuators(actuators, sample_time, device.u)
        device.u = device.position


def true_device(plant: TruePlant, seed: int, speed: float, lock_step: bool, local: bool = False) -> Device:
    """With `local`, the plant's everyday controller drives it through its routine set-points."""
    failsafe = [float(keys.get("failsafe", keys["operating"])) for keys in plant.table["input"]]
    device = _device(
        plant.start(seed), plant.names("state", "load", "input"), failsafe, plant.period / speed, lock_step
    )
    actuators = [
        Actuator(tuple(keys.get("values", ())), keys.get("dwell", 0.0), keys.get("slew"))
        for keys in plant.table["input"]
    ]
    _fit_actuators(device, actuators, plant.period)
    if local:
        controller = plant.controller(plant.drive(device.u))
        device.local = lambda reading, k, held: np.asarray(controller(reading, plant.set_point(k), k, held), float)
    return device


def built_in_device(kind: str, seed: int, speed: float, lock_step: bool, local: bool = False) -> Device:
    if kind in PLANTS:
        return true_device(PLANTS[kind], seed, speed, lock_step, local)
    if kind not in ("linear", "nonlinear", "heater"):
        raise InputError(f'There is no plant "{kind}". Choose from linear, nonlinear, heater, {", ".join(PLANTS)}.')
    if local:
        raise InputError(f"--local needs --design, or a plant with a controller of its own: {', '.join(PLANTS)}.")
    if kind == "nonlinear":
        names = "h1", "h2", "pump1", "pump2"
        return _device(TankRig(seed), names, (0.0, 0.0), TankRig.PERIOD / speed, lock_step, _PERCENT)
    if kind == "heater":
        period = LaggingHeater.PERIOD / speed
        return _device(LaggingHeater(seed), ("temp", "heater"), (0.0,), period, lock_step, _PERCENT)
    plant = LinearPlant(PAPER, PAPER_START, PAPER_DISTURBANCE, "random", seed)
    return _device(plant, ("h1", "h2", "u1", "u2", "u3"), (0.0, 0.0, 0.0), 1.0 / speed, lock_step)


def scenario_device(design: Design, scenario: Scenario, speed: float, lock_step: bool, local: bool = False) -> Device:
    """With `local`, the built-in tracker follows the scenario's references."""
    names = design.readings.names + design.inputs.names
    device = _device(scenario.plant(design), names, design.failsafe.tolist(), design.sample_time / speed, lock_step)
    device.delay = None if design.input_delay is None else design.input_delay / design.sample_time
    _fit_actuators(device, design.actuators, design.sample_time)
    if local:
        tracker = Tracker(design)
        device.local = lambda reading, k, held: np.asarray(tracker(reading, scenario.reference(k), k), float)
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
    names = [*names[: len(device.physics.x)], *names[hello.states :]]
    yield csv_line(["k", *map(as_text, names)])
    for k, row in enumerate([*(device.path or ()), np.concatenate([device.physics.x, device.u])]):
        yield csv_line([k, *row.tolist()])


class Rig(PtyLine):
    """`faults` maps the count of a sample to the fault that strikes it."""

    def __init__(self, device: Device, link: Path | None, baud: int, boot_text: bool, faults: dict[int, str]) -> None:
        if link is None and "unplug" in faults.values():
            raise InputError("An unplugged pty comes back under another name. Add --link PATH, and connect to that.")
        super().__init__(device, link, baud)
        self._faults, self._boot_text, self._reader = faults, boot_text, FrameReader()
        self._samples, self._spoil_command = 0, False

    def _strike(self, fault: str | None, reply: bytes) -> bytes:
        self._spoil_command = fault == "corrupt-command"
        if fault == "corrupt":
            return flipped(reply)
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
            data = flipped(data)
        if reply.kind == Kind.STATE and self._samples < self._device.samples:
            data = self._strike(self._faults.get(self._samples), data)
            self._samples += 1
        elif reply.kind == Kind.HELLO and self._boot_text:
            data = _BOOT_TEXT + data
        self._transmit(data)

    def _hear(self, data: bytes) -> None:
        for frame in self._reader.feed(data):
            self._answer(frame)
