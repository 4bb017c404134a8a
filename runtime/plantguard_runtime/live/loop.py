"""Set up the real-time loop, and run it. Only a mistake in the options stops it from guarding."""

import contextlib
import errno
import os
import time
from dataclasses import dataclass
from pathlib import Path

from ..core.design import Design, History
from ..errors import ToolchainError
from ..files import MEGABYTE
from ..guard import Guard
from ..links.controllers import open_controller
from ..links.datagrams import Address
from ..links.rigs import open_rig, spec_for
from ..records.incidents import Words
from ..records.recording import Record
from ..records.tally import Tally as Tally
from .cycle import Cycle
from .latch import Latch, read_trip
from .pacer import Pacer, Timing, default_window, delay_of, timing_for
from .status_process import StatusFeed
from .system import frozen_garbage, ignore_stop_signals, tune, until_stopped
from .writer_process import Scribe


@dataclass(frozen=True)
class RunOptions:
    port: str
    controller: Address  # its host may be a name
    timing: Timing
    baud: int = 115200
    patience: float = 10.0  # for the rig; with 0, the loop starts without it and takes it when it comes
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
    on_fault: str | None = None
    coast: int | None = None
    map_file: Path | None = None
    serve_modbus: str | None = None  # HOST:PORT, in place of `controller`
    status: Address | None = None
    latch: Path | None = None  # the file that keeps a trip across restarts
    reset_command: str = ""  # how the operator clears it


def design_timing(design: Design, speed: float = 1.0, window: float | None = None, lock_step: bool = False) -> Timing:
    """The design's own period and window. A window that it does not cover is refused."""
    return timing_for(design.sample_time, speed, window, lock_step, design.input_delay, design.history != History())


def delay_warnings(design: Design, timing: Timing) -> list[str]:
    if design.input_delay is not None:
        return []
    delay = default_window(design.sample_time) if timing.lock_step else delay_of(timing, design.sample_time)
    return [
        f"This design states no input_delay, but {'in real time ' * timing.lock_step}each input goes out {delay:.3g} s "
        f"after its reading, {100 * delay / design.sample_time:.3g}% of the period. Unless its logs had that delay "
        f"too, a limit can be broken. Add input_delay = {delay:.3g} to the plant file, and design again."
    ]


class _Outlets:
    """The recorder and the status page. The loop waits for neither."""

    def __init__(self, guard: Guard, options: RunOptions, tally: Tally, stack: contextlib.ExitStack) -> None:
        design, timing, self._tally = guard.design, options.timing, tally
        doubts = design.caveats + delay_warnings(design, timing)
        facts = {
            "started": time.time(),
            "interval": timing.window if timing.lock_step else timing.period,
            "doubts": doubts,
            "reset_command": options.reset_command,
        }
        self._status = StatusFeed(design, options.status, facts) if options.status else None
        delay = (design.input_delay or 0.0) if timing.lock_step else delay_of(timing, design.sample_time)
        self._scribe = Scribe(
            design=design,
            engine=guard.engine,
            folder=options.record,
            limit=options.record_limit,
            settings={"coast": guard.coast, "on_fault": guard.on_fault, "input_delay": delay},
            reset_command=options.reset_command,
            trouble=self._show,
        )
        stack.callback(self._scribe.close)
        for doubt in doubts:
            self._scribe.say(f"Warning: {doubt}")
        if self._status:
            self._status.start(self._scribe.say)
            stack.callback(self._status.close)

    def wait_until_started(self) -> None:
        self._scribe.wait_until_started()
        if self._status:
            self._status.wait_until_started()

    def _show(self, text: str) -> None:
        if self._status:
            self._status.warn(text)

    def say(self, text: str) -> None:
        self._scribe.say(text)

    def warn(self, text: str) -> None:
        self._scribe.say(f"Warning: {text}")
        self._show(text)

    def publish(self, record: Record, words: Words) -> bool:
        if self._status:
            self._status.record(record, words, self._tally)
        return self._scribe.record(record, words)


def _make_guard(design: Design, options: RunOptions) -> tuple[Guard, list[str]]:
    """The guard, and any warning. The C engine may need compiling, which a full disk prevents."""
    try:
        return Guard(design, options.engine, options.on_fault, options.coast), []
    except (ToolchainError, OSError) as error:
        if not any(sign in str(error) for sign in (os.strerror(errno.ENOSPC), "No usable temporary directory")):
            raise
    warning = "There is no room to compile the C engine, so the slower Python one guards. Free some space, and restart."
    return Guard(design, "osqp", options.on_fault, options.coast), [warning]


def _open_latch(guard: Guard, path: Path, outlets: _Outlets) -> Latch | None:
    if guard.on_fault != "failsafe":
        if trip := read_trip(path):
            outlets.warn(f'A trip is on record ({trip}). It stays there, but on_fault = "report" does not obey it.')
        return None
    latch = Latch(path, outlets.warn)
    if latch.found:
        outlets.warn(f"The guard starts tripped, by a trip from before the restart ({latch.found}).")
    return latch


def run(design: Design, options: RunOptions) -> Tally:
    """Guard the rig until stopped. However it ends, the last thing sent is the fail-safe input."""
    tally, timing = Tally(), options.timing
    if design.input_delay is not None:
        design_timing(design, design.sample_time / timing.period, timing.window, timing.lock_step)
    with until_stopped(), contextlib.ExitStack() as stack:
        guard, warnings = _make_guard(design, options)
        spec = spec_for(design, timing)
        rig = open_rig(options.port, spec, baud=options.baud, map_file=options.map_file)
        stack.callback(rig.close)
        network = open_controller(
            spec,
            options.controller,
            local=options.local,
            key=options.key,
            insecure=options.insecure,
            serve_modbus=options.serve_modbus,
            map_file=options.map_file,
        )
        stack.callback(network.close)
        if options.patience:
            rig.connect(options.patience)
        # Every thread and process is started before the tuning, which it must not inherit.
        outlets = _Outlets(guard, options, tally, stack)
        outlets.say(network.description)
        if latch := _open_latch(guard, options.latch, outlets) if options.latch else None:
            stack.callback(latch.close)
        stack.callback(rig.stop, design.failsafe)
        stack.callback(ignore_stop_signals)
        if timing.lock_step:  # nothing moves meanwhile, and with no clock the loop would soon fill their queues
            outlets.wait_until_started()
        for warning in warnings + rig.take_warnings() + tune(options.cpu, options.priority, options.lock_memory):
            outlets.warn(warning)
        cycle = Cycle(
            guard=guard,
            rig=rig,
            network=network,
            timing=timing,
            latch=latch,
            tally=tally,
            publish=outlets.publish,
            warn=outlets.warn,
        )
        stack.enter_context(frozen_garbage())
        pacer = Pacer(timing)
        while tally.samples != options.samples:
            cycle.run(pacer)
    return tally
