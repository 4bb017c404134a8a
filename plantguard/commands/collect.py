"""The command that excites a rig, and logs it."""

import argparse
import contextlib
import math
import sys
from pathlib import Path

from plantguard_runtime.errors import InputError

from .options import Commands, add_seed, add_serial, between, command
from .output import check_output, emit

_BRIEF_WAIT = 1.0  # seconds, for --wait 0: an experiment cannot start without its rig


def register(commands: Commands) -> None:
    parser = command(commands, collect)
    parser.add_argument("plant", type=Path, metavar="PLANT.toml", help="gives the channels, the limits and the period")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="LOG.csv", help="the log to write")
    parser.add_argument("--force", action="store_true", help="replace the output if it exists")
    parser.add_argument("--samples", type=between(2, 1_000_000, int), default=600, help="default: 600")
    parser.add_argument(
        "--amplitude", type=between(0.01, 1), default=0.8, help="the share of each input's range to use (default: 0.8)"
    )
    parser.add_argument(
        "--hold",
        type=between(1, 1000, int),
        help="the most samples for which an input is held (default: 6 to 14, to suit the plant)",
    )
    parser.add_argument("--design", type=Path, metavar="FILE.npz", help="run behind this design's guard")
    add_seed(parser)
    add_serial(parser)


def collect(arguments: argparse.Namespace) -> int:
    """Excite the rig, and write a log for `design`.

    Without --design no guard protects the plant: stay with it. The experiment stops before the state limits.
    """
    from plantguard_hil.commission import collect as experiments
    from plantguard_hil.commission.excite import Exciter
    from plantguard_hil.commission.log_writer import Layout, LogWriter
    from plantguard_offline.spec.plant_file import read_plant
    from plantguard_runtime.core.design import Array, History
    from plantguard_runtime.design_file import load
    from plantguard_runtime.guard import Guard
    from plantguard_runtime.links.rigs import open_rig
    from plantguard_runtime.live.pacer import delay_of, timing_for

    plant = read_plant(arguments.plant)
    if not plant.limits_checked:
        raise InputError(
            f"{arguments.plant} has limits_checked = false. "
            "Set true safety limits and delete that line before moving the plant."
        )
    sources = filter(None, (arguments.plant, arguments.design, arguments.map))
    check_output(arguments.output, *sources, replace=arguments.force)
    design, guard, delay = None, None, plant.input_delay
    if arguments.design:
        design = load(arguments.design)
        experiments.check_guard(plant, design)
        guard, delay = Guard(design), design.input_delay if delay is None else delay
    caveats, exact = design.caveats if design else [], design is not None and design.history != History()
    timing = timing_for(plant.sample_time, arguments.speed, arguments.window, arguments.lock_step, delay, exact)
    exciter = Exciter(plant, arguments.amplitude, arguments.hold, arguments.seed, guarded=guard is not None)
    spec = experiments.spec_of(plant, timing, delay, design)
    with contextlib.ExitStack() as stack:
        rig = open_rig(arguments.port, spec, baud=arguments.baud, map_file=arguments.map)
        stack.callback(lambda: _warn(arguments, rig.take_warnings()))
        stack.callback(rig.close)
        rig.connect(arguments.wait or _BRIEF_WAIT)
        _warn(arguments, caveats + rig.take_warnings())
        logged_delay = rig.lock_step_delay if timing.lock_step else delay_of(timing, plant.sample_time)
        log = stack.enter_context(contextlib.closing(LogWriter(arguments.output, Layout(plant, logged_delay))))

        def on_row(k: int, row: Array) -> None:
            log.put(k, row)
            _warn(arguments, rig.take_warnings())
            arguments.progress(f"Collecting: {len(experiment.rows):,} of {arguments.samples:,} samples")

        experiment = experiments.Experiment(input_delay=logged_delay, on_row=on_row)
        duration = "" if timing.lock_step else f", for {arguments.samples * timing.period:.0f} s"
        print(
            f"Collecting {arguments.samples} samples{duration}. Ctrl-C stops, and keeps what is there.", file=sys.stderr
        )
        arguments.progress(
            f"Collecting: 0 of {arguments.samples:,} samples"
        )  # the bar is loaded before the clock starts
        experiments.collect(plant, rig, timing, exciter, arguments.samples, experiment, guard)
    rows = len(experiment.rows)
    result = {"log": str(arguments.output), "rows": rows, "input_delay": logged_delay}
    result |= {"ended": experiment.ended, "complete": experiment.complete}
    lines = [
        f"Wrote {rows} rows to {arguments.output}. Add it to `logs` in {arguments.plant}."
        if rows
        else "Nothing was logged."
    ]
    if uncertain := sum(math.isnan(row[-1]) for row in list(experiment.rows.values())[:-1]):
        lines += [f"{uncertain} rows have no input, since it was late or lost. `design` skips those steps."]
    if guard:
        result |= {"changed": experiment.changed, "misfits": experiment.misfits, "caveats": caveats}
        lines += [
            f"The guard changed {experiment.changed} inputs, and {experiment.misfits} samples did not fit its design."
        ]
    emit(arguments, result, "\n".join(lines + caveats))
    if not experiment.complete:
        raise InputError(f"the experiment ended early: {experiment.ended}.")
    return 0


def _warn(arguments: argparse.Namespace, warnings: list[str]) -> None:
    for warning in warnings:
        arguments.progress.clear()
        print(f"Warning: {warning}", file=sys.stderr)
