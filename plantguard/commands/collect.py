"""The command that excites a rig, and logs it."""

import argparse
import contextlib
import math
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from plantguard_runtime.errors import InputError

from .options import Commands, add_security, add_seed, add_serial, between, command
from .output import check_output, emit

if TYPE_CHECKING:
    from plantguard_hil.commission.enough import Verdict
    from plantguard_runtime.links.controllers import ControllerLink
    from plantguard_runtime.links.rigs import RigSpec

_BRIEF_WAIT = 1.0  # seconds, for --wait 0: an experiment cannot start without its rig
_DITHER = 0.05  # of an input's range: well above most valves' stiction, and no more than a controller moves anyway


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
        help="the most samples that an input is held (default: 6 to 14 to suit the plant, or 60 with a controller)",
    )
    parser.add_argument("--design", type=Path, metavar="FILE.npz", help="run behind this design's guard")
    remote = parser.add_mutually_exclusive_group()
    remote.add_argument("--controller", metavar="HOST:PORT", help="pass on this controller's commands, with a dither")
    remote.add_argument("--serve-modbus", metavar="HOST:PORT", help="the same for a Modbus TCP controller, with --map")
    parser.add_argument(
        "--dither",
        type=between(0, 0.5),
        metavar="SHARE",
        help=f"with a controller: the share of each input's range to add, either way (default: {_DITHER})",
    )
    parser.add_argument("--listen", metavar="HOST:PORT", help="with --controller: our address (default: any free port)")
    add_security(parser)
    parser.add_argument("--until-enough", action="store_true", help="end before --samples once the log gives a design")
    add_seed(parser)
    add_serial(parser)


def _controller(arguments: argparse.Namespace, spec: "RigSpec") -> "ControllerLink | None":
    from plantguard_runtime.links.controllers import open_controller
    from plantguard_runtime.links.datagrams import parse_address, read_key, split_address

    if not (arguments.controller or arguments.serve_modbus):
        if arguments.dither is not None or arguments.listen or arguments.key_file:
            raise InputError("--dither, --listen and --key-file need --controller or --serve-modbus.")
        return None
    return open_controller(
        spec,
        split_address(arguments.controller) if arguments.controller else ("", 0),
        local=arguments.listen and parse_address(arguments.listen),
        key=read_key(arguments.key_file),
        insecure=arguments.insecure,
        serve_modbus=arguments.serve_modbus,
        map_file=arguments.map,
    )


def _in_words(verdict: "Verdict") -> str:
    if verdict.lack:
        return f"{verdict.rows:,} rows are not enough. {verdict.lack}"
    return f"{verdict.rows:,} rows are enough: they give a design with no caveat."


def collect(arguments: argparse.Namespace) -> int:
    """Excite the rig, and write a log for `design`.

    Without --design no guard protects the plant: stay with it. The experiment stops before the state limits.
    With a controller, that runs the plant, and only a small dither is added to its commands.
    """
    from plantguard_hil.commission import collect as experiments
    from plantguard_hil.commission.enough import Judge
    from plantguard_hil.commission.excite import Exciter
    from plantguard_hil.commission.log_writer import Layout, LogWriter
    from plantguard_hil.commission.overlay import Dither, Overlay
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
    caveats, exact = (
        design.caveats if design else [],
        design is not None and (design.history != History() or design.layout.errors > 0),
    )
    timing = timing_for(plant.sample_time, arguments.speed, arguments.window, arguments.lock_step, delay, exact)
    exciter: Exciter | Overlay = Exciter(
        plant, arguments.amplitude, arguments.hold, arguments.seed, guarded=guard is not None
    )
    spec = experiments.spec_of(plant, timing, delay, design)
    with contextlib.ExitStack() as stack:
        rig = open_rig(arguments.port, spec, baud=arguments.baud, map_file=arguments.map, insecure=arguments.insecure)
        stack.callback(lambda: _warn(arguments, rig.take_warnings()))
        stack.callback(rig.close)
        if link := _controller(arguments, spec):
            stack.callback(link.close)
            share = _DITHER if arguments.dither is None else arguments.dither
            exciter = Overlay(plant, link, Dither(plant, share, arguments.hold, arguments.seed))
            print(link.description, file=sys.stderr)
        judge = Judge(plant, arguments.output) if link or arguments.until_enough else None
        if judge:
            stack.callback(judge.close)
        rig.connect(arguments.wait or _BRIEF_WAIT)
        _warn(arguments, caveats + rig.take_warnings())
        logged_delay = rig.lock_step_delay if timing.lock_step else delay_of(timing, plant.sample_time)
        log = stack.enter_context(contextlib.closing(LogWriter(arguments.output, Layout(plant, logged_delay))))

        def on_row(k: int, row: Array) -> None:
            log.put(k, row)
            arguments.progress(f"Collecting: {len(experiment.rows):,} of {arguments.samples:,} samples")

        pause = _BRIEF_WAIT if timing.lock_step and arguments.until_enough else 0.0  # or a trial would never keep up

        def is_enough() -> bool:
            _warn(arguments, rig.take_warnings() + (link.take_warnings() if link else []))
            if judge and (verdict := judge.poll(len(experiment.rows), pause)):
                arguments.progress.clear()
                print(_in_words(verdict), file=sys.stderr)
            return bool(arguments.until_enough and judge and judge.is_satisfied)

        experiment = experiments.Experiment(
            input_delay=logged_delay, on_row=on_row, is_enough=is_enough, patience=arguments.wait
        )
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
    if judge and rows:
        arguments.progress("Trying a design from the log")
        with contextlib.closing(judge):
            verdict = judge.conclude(rows)
        result |= {"enough": not verdict.lack, "lack": verdict.lack}
        lines += [_in_words(verdict)]
    emit(arguments, result, "\n".join(lines + caveats))
    if not experiment.complete:
        raise InputError(f"the experiment ended early: {experiment.ended}.")
    return 0


def _warn(arguments: argparse.Namespace, warnings: list[str]) -> None:
    for warning in warnings:
        arguments.progress.clear()
        print(f"Warning: {warning}", file=sys.stderr)
