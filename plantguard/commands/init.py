"""The command that drafts a plant file from logs."""

import argparse
import math
from pathlib import Path
from typing import TYPE_CHECKING

from plantguard_runtime.errors import InputError

from .options import Commands, add_reading, between, command, data_table
from .output import check_output, emit, table

if TYPE_CHECKING:
    from plantguard_offline.spec.draft.choices import Draft


def _limits(text: str) -> tuple[str, tuple[float, float]]:
    """An end that is left out is infinite."""
    name, _, values = text.rpartition("=")
    lower, colon, upper = values.partition(":")
    number = between(-1e30, 1e30)
    ends = number(lower) if lower else -math.inf, number(upper) if upper else math.inf
    if not (name and colon and (lower or upper) and ends[0] < ends[1]):
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=MIN:MAX, with MIN below MAX")
    return name, ends


def _range(text: str) -> tuple[str, tuple[float, float]]:
    name, ends = _limits(text)
    if not all(map(math.isfinite, ends)):
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=MIN:MAX, with both ends")
    return name, ends


def _setting(text: str) -> tuple[str, float]:
    name, _, value = text.rpartition("=")
    if not name:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=VALUE")
    return name, between(-1e30, 1e30)(value)


def register(commands: Commands) -> None:
    parser = command(commands, init)
    parser.add_argument(
        "logs",
        nargs="+",
        type=Path,
        metavar="LOG",
        help="CSV, TSV, spaced text, xlsx, MAT, npz, a recording, or a folder of them",
    )
    parser.add_argument(
        "-o", "--output", type=Path, default=Path("plant.toml"), metavar="FILE", help="default: plant.toml"
    )
    parser.add_argument("--force", action="store_true", help="replace the output if it exists")
    for kind in "states", "inputs":
        parser.add_argument(
            f"--{kind}", nargs="+", default=[], metavar="NAME", help=f"the columns that are {kind} (default: a guess)"
        )
    parser.add_argument(
        "--loads",
        nargs="+",
        default=[],
        metavar="NAME",
        help="measured things that nobody commands, such as the weather",
    )
    parser.add_argument(
        "--sample-time",
        type=between(1e-6, 1e7),
        metavar="SECONDS",
        help="the control period (default: the row interval)",
    )
    parser.add_argument(
        "--input-delay",
        type=between(0, 1e7),
        metavar="SECONDS",
        help="from a reading to its input (default: as the logs record it, else what run takes)",
    )
    parser.add_argument(
        "--limits",
        nargs="+",
        type=_limits,
        default=[],
        metavar="NAME=MIN:MAX",
        help="safety limits; for a state with one, NAME=:MAX or NAME=MIN:",
    )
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
        help="inputs for when nothing can be trusted; a fault then latches them",
    )
    parser.add_argument(
        "--on-fault",
        choices=("report", "failsafe"),
        help="failsafe latches when the plant contradicts the design (default: failsafe if --failsafe is given)",
    )
    parser.add_argument(
        "--valid", nargs="+", type=_range, default=[], metavar="NAME=MIN:MAX", help="what each sensor can truly read"
    )
    add_reading(parser)


def _as_flags(message: str) -> str:
    """The readers point to the plant file, which does not exist yet."""
    message = message.replace("name it as time_column", "give --time-column")
    return f"{message} (Here, give such a key as --data KEY=VALUE.)" if "[data]" in message else message


def _reading(draft: "Draft") -> list[str]:
    """What was read, and every guess."""
    period, basis = draft.timing.sample_time, draft.timing.basis
    rows = [
        [
            f"  {c.name}",
            c.role,
            c.unit,
            f"a guess: {c.guess}" if c.guess else "as given",
            f"{c.lowest:.6g}",
            f"{c.highest:.6g}",
        ]
        for c in draft.channels
    ]
    return [
        f"Read {', '.join(f'{source} ({count:,} rows)' for source, count in draft.rows.items())}.",
        f"Period: {period:g} s, {basis}." if period else f"Period: NOT KNOWN, because {basis}.",
        *([] if draft.input_delay is None else [f"Input delay: {draft.input_delay:g} s."]),
        table([["  column", "role", "unit", "", "lowest", "highest"], *rows], text_columns=4),
        *(f"Left out: {name}, because {why}." for name, why in draft.left_out.items()),
        *(
            f"{'Proposed' if one.likely else 'Left as a comment'} for {name}: {one.key} = {one.value}, {one.why}."
            for name, shown in draft.proposed.items()
            for one in shown
        ),
        *(f"Note: {note}" for note in draft.notes),
    ]


def _advice(draft: "Draft", checked: bool) -> list[str]:
    lines = []
    if any(channel.guess for channel in draft.channels):
        lines.append("If a role is wrong, run this again with --force, --states, --loads and --inputs.")
    if draft.timing.sample_time is None:
        lines.append("There is no design until you give the period: set sample_time in it, or add --sample-time.")
    if '\non_fault = "failsafe"' in draft.text:
        lines.append(
            "A fault trips the plant to its fail-safe, and so does a lasting load that is larger than the reserve. "
            "To ride such loads out, state a reserve, or add --on-fault report."
        )
    if not checked:
        lines.append("Its min and max are only the ranges observed in the logs, NOT safety limits. Set them.")
    return [*lines, "Check it, then run plantguard collect or design."]


def init(arguments: argparse.Namespace) -> int:
    """Write a commented plant file from the columns of some logs, and say what was read and guessed."""
    from plantguard_offline.draft_advice import amended
    from plantguard_offline.spec.data_section import data_options
    from plantguard_offline.spec.first_draft import Choices, first_draft
    from plantguard_runtime.files import write_atomically

    check_output(arguments.output, *arguments.logs, replace=arguments.force)
    choices = Choices(
        states=arguments.states,
        inputs=arguments.inputs,
        sample_time=arguments.sample_time,
        limits=dict(arguments.limits),
        operating=dict(arguments.operating),
        failsafe=dict(arguments.failsafe),
        data=data_options(data_table(arguments.data), "--data"),
        time_column=arguments.time_column,
        input_delay=arguments.input_delay,
        valid=dict(arguments.valid),
        loads=arguments.loads,
        on_fault=arguments.on_fault,
        input_row_given="input_row" in data_table(arguments.data),
    )
    try:
        draft = first_draft(arguments.logs, arguments.output, choices, arguments.progress, amended)
    except InputError as error:
        raise InputError(_as_flags(str(error))) from None
    write_atomically(arguments.output, draft.text)
    checked = "\nlimits_checked = false" not in draft.text
    result = {
        "plant": str(arguments.output),
        "limits_checked": checked,
        "sample_time": draft.timing.sample_time,
        "sample_time_basis": draft.timing.basis,
        "time_column": draft.timing.time_column,
        "input_delay": draft.input_delay,
        **{
            f"{role}s": [
                {
                    "name": c.name,
                    "unit": c.unit,
                    "column": c.column,
                    "guess": c.guess or None,
                    "min": c.lowest,
                    "max": c.highest,
                }
                for c in draft.channels
                if c.role == role
            ]
            for role in ("state", "load", "input")
        },
        "proposed": [
            {"input": name, "key": one.key, "value": one.value, "written": one.likely, "why": one.why}
            for name, shown in draft.proposed.items()
            for one in shown
        ],
        "left_out": draft.left_out,
        "rows": draft.rows,
        "notes": draft.notes,
    }
    emit(arguments, result, "\n".join([*_reading(draft), f"Wrote {arguments.output}.", *_advice(draft, checked)]))
    return 0
