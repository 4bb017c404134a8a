"""Set up the real-time loop, and run it. Only a mistake in the options stops it from guarding."""

import contextlib
import errno
import os
from dataclasses import dataclass
from pathlib import Path

from ..core.design import Design, History
from ..errors import InputError, ToolchainError
from ..files import MEGABYTE
from ..guard import Guard
from ..links.controllers import ControllerLink, NoController, open_controller
from ..links.datagrams import Address
from ..links.rigs import Rig, RigAbsent, RigSpec, open_rig, spec_for
from ..records.tally import Tally as Tally
from .cycle import Cycle
from .latch import Latch, read_trip
from .manual import ManualSwitch, manual_path
from .outlets import Outlets
from .pacer import Pacer, Timing, default_window, delay_of, timing_for
from .saved_past import OLDEST, PastFile, past_path
from .system import frozen_garbage, ignore_stop_signals, tune, until_stopped

# Seconds for a rig that is not waited for. A connection that is still being made would cost the first reading, and
# the fail-safe input would then bump a plant that is running.
_LEAST_PATIENCE = 1.0
_QUICKEST_RESTART = 0.3  # seconds: Python does not start sooner, so a past that is stale by then is not worth saving


@dataclass(frozen=True)
class RunOptions:
    port: str
    controller: Address  # its host may be a name
    timing: Timing
    baud: int = 115200
    patience: float = 10.0  # for the rig; with 0, the loop starts without it and takes it when it comes
    engine: str = "python"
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
    latch: Path | None = None  # the file that keeps a trip. The switch to manual and the saved past lie beside it.
    reset_command: str = ""  # how the operator clears a trip
    manual_command: str = ""  # how the operator takes the plant
    shadow: bool = False  # only watch, and write nothing to the rig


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


def _make_guard(design: Design, options: RunOptions) -> tuple[Guard, list[str]]:
    """The guard, and any warning. The C engine may need compiling, which a full disk prevents."""
    on_fault = options.on_fault or ("report" if options.shadow else None)  # after a trip, a shadow would show nothing
    try:
        return Guard(design, options.engine, on_fault, options.coast), []
    except (ToolchainError, OSError) as error:
        if not any(sign in str(error) for sign in (os.strerror(errno.ENOSPC), "No usable temporary directory")):
            raise
    warning = "There is no room to compile the C engine, so the slower Python one guards. Free some space, and restart."
    return Guard(design, "python", on_fault, options.coast), [warning]


def _open_latch(guard: Guard, path: Path, outlets: Outlets) -> Latch | None:
    if guard.on_fault != "failsafe":
        if trip := read_trip(path):
            outlets.warn(f'A trip is on record ({trip}). It stays there, but on_fault = "report" does not obey it.')
        return None
    latch = Latch(path, outlets.warn)
    if latch.found:
        outlets.warn(f"The guard starts tripped, by a trip from before the restart ({latch.found}).")
    return latch


def _open_network(spec: RigSpec, options: RunOptions) -> ControllerLink:
    if options.shadow and options.serve_modbus:
        raise InputError("--shadow applies no command, so it serves no controller. Leave --serve-modbus out.")
    if options.shadow:
        return NoController()
    return open_controller(
        spec,
        options.controller,
        local=options.local,
        key=options.key,
        insecure=options.insecure,
        serve_modbus=options.serve_modbus,
        map_file=options.map_file,
    )


def _connect(rig: Rig, patience: float) -> None:
    try:
        rig.connect(patience or _LEAST_PATIENCE)
    except RigAbsent:
        if patience:
            raise


def _open_switch(path: Path, command: str, outlets: Outlets) -> ManualSwitch:
    if command:
        outlets.say(f"To take the plant by hand, run this on the board: {command}")
    return ManualSwitch(path, outlets.warn)


def _past_file(guard: Guard, latch: Path | None, timing: Timing) -> PastFile | None:
    """In lock step no clock tells how old a past is."""
    if latch is None or timing.lock_step or OLDEST * timing.period < _QUICKEST_RESTART:
        return None
    return PastFile(past_path(latch), guard, timing.period)


def run(design: Design, options: RunOptions) -> Tally:
    """Guard the rig until stopped. However it ends, the fail-safe input is sent last, except in shadow or manual."""
    tally, timing = Tally(), options.timing
    if design.input_delay is not None:
        design_timing(design, design.sample_time / timing.period, timing.window, timing.lock_step)
    latch_file = None if options.shadow else options.latch  # a shadow leaves alone the files of a guard beside it
    with until_stopped(), contextlib.ExitStack() as stack:
        guard, warnings = _make_guard(design, options)
        spec = spec_for(design, timing, read_only=options.shadow)
        rig = open_rig(options.port, spec, baud=options.baud, map_file=options.map_file, insecure=options.insecure)
        stack.callback(rig.close)
        network = stack.enter_context(contextlib.closing(_open_network(spec, options)))
        _connect(rig, options.patience)
        past_file = _past_file(guard, latch_file, timing)
        # Every thread and process is started before the tuning, which it must not inherit.
        outlets = Outlets(
            guard,
            network,
            tally,
            timing,
            stack,
            doubts=design.caveats + ([] if options.shadow else delay_warnings(design, timing)),
            status=options.status,
            folder=options.record,
            limit=options.record_limit,
            reset_command=options.reset_command,
            past_file=past_file,
            shadow=options.shadow,
        )
        outlets.say(network.description)
        if past_file and past_file.refusal:
            outlets.say(past_file.refusal)
        latch = switch = None
        if latch_file:
            if latch := _open_latch(guard, latch_file, outlets):
                stack.callback(latch.close)
            switch = _open_switch(manual_path(latch_file), options.manual_command, outlets)
            stack.callback(switch.close)
        cycle = Cycle(
            guard=guard,
            rig=rig,
            network=network,
            timing=timing,
            latch=latch,
            tally=tally,
            publish=outlets.publish,
            warn=outlets.warn,
            say=outlets.say,
            shadow=options.shadow,
            switch=switch,
            saved=past_file.found if past_file else None,
        )
        stack.callback(lambda: outlets.left_with(cycle.stop()))
        stack.callback(ignore_stop_signals)
        if timing.lock_step:  # nothing moves meanwhile, and with no clock the loop would soon fill their queues
            outlets.wait_until_started()
        for warning in warnings + rig.take_warnings() + tune(options.cpu, options.priority, options.lock_memory):
            outlets.warn(warning)
        stack.enter_context(frozen_garbage())
        pacer = Pacer(timing)
        while tally.samples != options.samples:
            cycle.run(pacer)
    return tally
