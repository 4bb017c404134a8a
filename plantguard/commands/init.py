"""The command that drafts a plant file from logs."""

import argparse
from pathlib import Path

from .options import Commands, between, command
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


def init(arguments: argparse.Namespace) -> int:
    """Write a commented plant file from the columns of some logs."""
    from plantguard_offline.spec.data_section import data_options
    from plantguard_offline.spec.first_draft import Choices, starter_file
    from plantguard_runtime.files import write_atomically

    check_output(arguments.output, *arguments.logs, replace=arguments.force)
    choices = Choices(
        states=arguments.states,
        inputs=arguments.inputs,
        sample_time=arguments.sample_time,
        limits=dict(arguments.limits),
        operating=dict(arguments.operating),
        failsafe=dict(arguments.failsafe),
        data=data_options(dict(option.partition("=")[::2] for option in arguments.data), "--data"),
    )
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
