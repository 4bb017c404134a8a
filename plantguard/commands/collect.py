"""The command that excites a rig, and logs it."""

import argparse
import contextlib
from pathlib import Path

from plantguard_runtime.errors import InputError

from .options import Commands, add_seed, add_serial, between, command
from .output import check_output, emit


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
        "--hold", type=between(1, 1000, int), default=6, help="the most samples for which an input is held (default: 6)"
    )
    add_seed(parser)
    add_serial(parser)


def collect(arguments: argparse.Namespace) -> int:
    """Excite the rig over the serial link, and write a log for `design`.

    No guard protects the plant yet: stay with it. The experiment stops at the state limits.
    """
    from plantguard_hil.commission import collect as experiments
    from plantguard_hil.commission.excite import Exciter
    from plantguard_offline.spec.plant_file import read_plant
    from plantguard_runtime.files import write_atomically
    from plantguard_runtime.links.serial_link import SerialLink
    from plantguard_runtime.live.pacer import timing_for

    plant = read_plant(arguments.plant)
    if not plant.limits_checked:
        raise InputError(
            f"{arguments.plant} has limits_checked = false. "
            "Set true safety limits and delete that line before moving the plant."
        )
    check_output(arguments.output, arguments.plant, replace=arguments.force)
    timing = timing_for(plant.sample_time, arguments.speed, arguments.window, arguments.lock_step)
    exciter, experiment = Exciter(plant, arguments.amplitude, arguments.hold, arguments.seed), experiments.Experiment()
    rig = SerialLink(arguments.port, arguments.baud, plant.states, plant.inputs, timing.period, timing.lock_step)
    with contextlib.closing(rig):
        rig.connect(arguments.wait)
        duration = "" if timing.lock_step else f", for {arguments.samples * timing.period:.0f} s"
        arguments.progress(f"Collecting {arguments.samples} samples{duration}. Ctrl-C stops, and keeps what is there.")
        try:
            experiments.collect(plant, rig, timing, exciter, arguments.samples, experiment)
        finally:
            if experiment.rows:
                write_atomically(arguments.output, experiments.log_lines(plant, experiment))
    rows = len(experiment.rows)
    written = (
        f"Wrote {rows} rows to {arguments.output}. Add it to `logs` in {arguments.plant}."
        if rows
        else "Nothing was logged."
    )
    emit(
        arguments,
        {"log": str(arguments.output), "rows": rows, "ended": experiment.ended, "complete": experiment.complete},
        written,
    )
    if not experiment.complete:
        raise InputError(f"the experiment ended early: {experiment.ended}.")
    return 0
