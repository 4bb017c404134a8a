"""From a rig to a verified design: init, collect, design, verify, codegen."""

import argparse
import contextlib
from pathlib import Path

from plantguard_runtime.errors import InputError

from .options import Commands, add_seed, add_serial, between, command
from .output import check_output, emit


def _limits(text: str) -> tuple[str, tuple[float, float]]:
    name, _, values = text.rpartition("=")
    lower, _, upper = values.partition(":")
    number = between(-1e30, 1e30)
    if not name or not upper or not number(lower) < number(upper):
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=MIN:MAX, with MIN below MAX")
    return name, (number(lower), number(upper))


def _setting(text: str) -> tuple[str, float]:
    name, _, value = text.rpartition("=")
    if not name:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=VALUE")
    return name, between(-1e30, 1e30)(value)


def register(commands: Commands) -> None:
    parser = command(commands, init)
    parser.add_argument("logs", nargs="+", type=Path, metavar="LOG", help="CSV, TSV, spaced text, xlsx, MAT or npz")
    parser.add_argument(
        "-o", "--output", type=Path, default=Path("plant.toml"), metavar="FILE", help="default: plant.toml"
    )
    parser.add_argument("--force", action="store_true", help="replace the output if it exists")
    for kind in "states", "inputs":
        parser.add_argument(
            f"--{kind}", nargs="+", default=[], metavar="NAME", help=f"the columns that are {kind} (default: a guess)"
        )
    parser.add_argument(
        "--sample-time",
        type=between(1e-6, 1e7),
        metavar="SECONDS",
        help="the control period (default: the row interval)",
    )
    parser.add_argument("--limits", nargs="+", type=_limits, default=[], metavar="NAME=MIN:MAX", help="safety limits")
    parser.add_argument(
        "--operating",
        nargs="+",
        type=_setting,
        default=[],
        metavar="NAME=VALUE",
        help="the operating point (default: the mean)",
    )
    parser.add_argument(
        "--failsafe",
        nargs="+",
        type=_setting,
        default=[],
        metavar="NAME=VALUE",
        help="inputs for when nothing can be trusted",
    )
    parser.add_argument(
        "--data",
        nargs="+",
        default=[],
        metavar="KEY=TEXT",
        help="[data] options for reading the logs, such as decimal=,",
    )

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

    parser = command(commands, design)
    parser.add_argument("plant", type=Path, metavar="PLANT.toml", help="the plant file")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="FILE.npz", help="the design to write")
    parser.add_argument(
        "--logs", nargs="+", type=Path, metavar="LOG", help="use these in place of the plant file's logs"
    )

    command(commands, verify, takes_design=True)

    parser = command(commands, codegen, takes_design=True)
    parser.add_argument("-o", "--out", type=Path, default=Path("out/c"), metavar="DIR", help="default: out/c")
    parser.add_argument("--prefix", default="pg", help="starts every file name and public name (default: pg)")


def init(arguments: argparse.Namespace) -> int:
    """Write a commented plant file from the columns of some logs."""
    from plantguard_offline.plant_file import data_options
    from plantguard_offline.starter import Choices, starter_file
    from plantguard_runtime.files import write_atomically

    check_output(arguments.output, *arguments.logs, replace=arguments.force)
    choices = Choices(
        arguments.states, arguments.inputs, arguments.sample_time, dict(arguments.limits), dict(arguments.operating),
        dict(arguments.failsafe), data_options(dict(option.partition("=")[::2] for option in arguments.data), "--data"),
    )  # fmt: skip
    text = starter_file(arguments.logs, arguments.output, choices)
    write_atomically(arguments.output, text)
    checked = "\nlimits_checked = false" not in text
    advice = (
        "Check it"
        if checked
        else "Its min and max are only the ranges observed in the logs, NOT safety limits. Set them"
    )
    emit(
        arguments,
        {"plant": str(arguments.output), "limits_checked": checked},
        f"Wrote {arguments.output}. {advice}, then run plantguard collect or design.",
    )
    return 0


def collect(arguments: argparse.Namespace) -> int:
    """Excite the rig over the serial link, and write a log for `design`.

    No guard protects the plant yet: stay with it. The experiment stops at the state limits.
    """
    from plantguard_hil import collect as experiments
    from plantguard_hil.excite import Exciter
    from plantguard_offline.plant_file import read_plant
    from plantguard_runtime.files import write_atomically
    from plantguard_runtime.pacer import timing_for
    from plantguard_runtime.serial_link import SerialLink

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


def design(arguments: argparse.Namespace) -> int:
    """Design from a plant file and its logs. Only a verified design is saved."""
    from plantguard_offline.designer import design_plant
    from plantguard_offline.plant_file import read_plant
    from plantguard_offline.summary import describe, summarise
    from plantguard_runtime.design_file import save

    plant = read_plant(arguments.plant)
    check_output(arguments.output, arguments.plant, *plant.logs, *(arguments.logs or ()))
    made = design_plant(plant, arguments.logs, arguments.progress)
    summary = summarise(made)
    save(made, arguments.output)
    emit(arguments, summary, f"{describe(summary)}\nVerified, and saved as {arguments.output}")
    return 0


def verify(arguments: argparse.Namespace) -> int:
    """Prove a design's claims again, from the file alone."""
    from plantguard_offline.verify import verify as prove
    from plantguard_runtime.design_file import checksum, load

    loaded = load(arguments.design)
    claims = prove(loaded)
    text = "\n".join(
        [f"{arguments.design} is verified (checksum {checksum(loaded)[:16]}):", *(f"  - {claim}" for claim in claims)]
    )
    emit(arguments, {"verified": True, "checksum": checksum(loaded), "claims": claims}, text)
    return 0


def codegen(arguments: argparse.Namespace) -> int:
    """Verify a design, and write it as self-contained C99, with an example and a self-test."""
    from plantguard_offline.verify import verify as prove
    from plantguard_runtime.codegen import generate
    from plantguard_runtime.design_file import load
    from plantguard_runtime.files import write_atomically

    loaded, prefix = load(arguments.design), arguments.prefix
    prove(loaded)
    sources = generate(loaded, prefix)
    for name, text in sources.items():
        write_atomically(arguments.out / name, text)
    text = (
        f"Wrote {', '.join(sources)} to {arguments.out}\nTest them there with: "
        f"cc -std=c99 {prefix}.c {prefix}_selftest.c && ./a.out"
    )
    emit(arguments, {"files": [str(arguments.out / name) for name in sources]}, text)
    return 0
