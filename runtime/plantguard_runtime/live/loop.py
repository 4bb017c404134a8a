"""The real-time loop: read the rig, ask the controller, decide, act."""

import contextlib
import math
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..core.decision import REASONS, Reason
from ..core.design import Design
from ..errors import LinkError
from ..events import Event
from ..files import MEGABYTE
from ..guard import Guard
from ..links.datagrams import Address
from ..links.frames import Hello
from ..links.network_link import NetworkLink
from ..links.serial_link import SerialLink
from ..records.recording import Record
from .pacer import Pacer, Slot, Timing
from .system import frozen_garbage, ignore_stop_signals, tune, until_stopped
from .writer_process import Scribe

_COARSE = 0.05  # of the disturbance bound: the most that the wire's 32-bit floats may round a state


@dataclass(frozen=True)
class RunOptions:
    port: str
    controller: Address
    timing: Timing
    baud: int = 115200
    patience: float = 10.0
    engine: str = "osqp"
    local: Address | None = None
    key: bytes | None = None
    insecure: bool = False
    samples: int | None = None
    record: Path | None = None
    record_limit: int = 200 * MEGABYTE
    cpu: int | None = None
    priority: int | None = None
    lock_memory: bool = False


@dataclass
class Tally:
    samples: int = 0
    emergency_samples: int = 0
    missing_commands: int = 0
    missing_readings: int = 0
    overruns: int = 0
    dropped_records: int = 0


class _Loop:
    def __init__(self, guard: Guard, rig: SerialLink, network: NetworkLink, scribe: Scribe, tally: Tally) -> None:
        self._guard, self._rig, self._network, self._scribe, self._tally = guard, rig, network, scribe, tally
        self._no_state, self._no_input = [math.nan] * len(guard.design.states), [math.nan] * len(guard.design.inputs)
        self._emergency, self._carried = False, 0

    def cycle(self, pacer: Pacer) -> None:
        slot = pacer.next_slot()
        self._network.drain()
        x = self._rig.sample(slot.number, slot.deadline)
        reply = None if x is None else self._network.exchange(slot.number, x, self._emergency, slot.deadline)
        command = reply.values if reply is not None and len(reply.values) else None
        flag = reply is not None and reply.flag

        began = time.perf_counter()
        u, emergency, reason, level = self._guard.step(x, command, flag)
        step_time = time.perf_counter() - began

        if reason == Reason.BAD_READING:
            self._rig.stop(u)
        else:
            pacer.wait_to_act(slot)
            self._rig.command(slot.number, u)

        reading = self._no_state if x is None else x.tolist()
        asked = self._no_input if command is None or len(command) != len(u) else command.tolist()
        values = (*reading, *asked, *u.tolist())
        record = Record(
            index_in_run=self._tally.samples,
            slot=slot.number,
            time=slot.time,
            lateness=slot.lateness,
            step_time=step_time,
            events=self._events(slot),
            level=level,
            reason=REASONS.index(reason),
            has_command=command is not None,
            flag=flag,
            was_emergency=self._emergency,
            values=values,
        )
        self._carried = 0 if self._scribe.record(record) else Event.RECORDS_DROPPED
        self._emergency = self._emergency if reason == Reason.BAD_READING else emergency
        tally = self._tally
        tally.samples += 1
        tally.emergency_samples += emergency
        tally.missing_readings += x is None
        tally.missing_commands += x is not None and command is None
        tally.overruns += slot.missed
        tally.dropped_records += bool(self._carried)

    def _events(self, slot: Slot) -> int:
        return (
            self._rig.take_events()
            | self._network.take_events()
            | self._carried
            | (Event.OVERRUN if slot.missed else 0)
        )


def _check_wire_precision(design: Design) -> None:
    states = design.states
    rounding = np.maximum(np.abs(states.lower), np.abs(states.upper)) * 2.0**-24
    allowed = np.maximum(_COARSE * np.ptp(design.model.disturbance, axis=0) / 2, 2.0**-22) * states.scale
    for name in np.array(states.names)[rounding > allowed]:
        raise LinkError(
            f'The serial link carries 32-bit floats, too coarse for "{name}" this far from zero. '
            "Log and send its deviation from a fixed value."
        )


def _rig_warnings(design: Design, hello: Hello, timing: Timing) -> list[str]:
    warnings = []
    if not (np.abs(np.array(hello.failsafe) - design.failsafe) <= 1e-4 * design.inputs.scale).all():
        warnings.append(
            f"The rig's own fail-safe outputs {list(hello.failsafe)} differ from the design's "
            f"{design.failsafe.tolist()}."
        )
    if not timing.lock_step and not hello.timeout > timing.period:
        warnings.append(
            f"The rig's command timeout ({hello.timeout:g} s) is no longer than the period, "
            "so it will keep going fail-safe."
        )
    return warnings


def run(design: Design, options: RunOptions) -> Tally:
    """Guard the rig until stopped. However it ends, the last thing sent is the fail-safe input."""
    _check_wire_precision(design)
    tally, timing = Tally(), options.timing
    with until_stopped(), contextlib.ExitStack() as stack:
        guard = Guard(design, options.engine)
        network = stack.enter_context(
            contextlib.closing(NetworkLink(options.controller, options.local, options.key, options.insecure))
        )
        rig = SerialLink(options.port, options.baud, design.states, design.inputs, timing.period, timing.lock_step)
        stack.callback(rig.close)
        hello = rig.connect(options.patience)
        # Started before the tuning, which it must not inherit.
        scribe = stack.enter_context(
            contextlib.closing(Scribe(design, options.engine, options.record, options.record_limit))
        )
        stack.callback(rig.stop, design.failsafe)
        stack.callback(ignore_stop_signals)
        for warning in _rig_warnings(design, hello, timing) + tune(options.cpu, options.priority, options.lock_memory):
            scribe.say(f"Warning: {warning}")
        loop = _Loop(guard, rig, network, scribe, tally)
        stack.enter_context(frozen_garbage())
        pacer = Pacer(timing)
        while tally.samples != options.samples:
            loop.cycle(pacer)
    return tally
