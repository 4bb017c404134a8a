"""Look back without touching the plant: audit its logs, and compare two designs."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from plantguard_runtime.errors import InputError

from .options import Commands, add_reading, command, data_table
from .output import check_output, emit

if TYPE_CHECKING:
    from plantguard_offline.audit.auditor import Audit
    from plantguard_runtime.core.design import Design

_KINDS = (
    "past_limit",
    "outside",
    "misfit",
    "drift",
    "bad_reading",
    "changed",
)  # named here, so that help loads no NumPy
_MOST_PRINTED = 10  # findings of each kind


def register(commands: Commands) -> None:
    parser = command(commands, audit, takes_design=True)
    parser.add_argument("logs", nargs="+", type=Path, metavar="LOG", help="any log that design reads, or a recording")
    parser.add_argument("-o", "--output", type=Path, metavar="PAGE.html", help="a page with the trends and findings")
    parser.add_argument(
        "--ignore", nargs="+", choices=_KINDS, default=[], metavar="KIND",
        help=f"findings that are reported, but leave the exit status 0: {', '.join(_KINDS)}",
    )  # fmt: skip
    parser.add_argument(
        "--plant", type=Path, metavar="PLANT.toml", help="read the logs as this says (default: as the design's were)"
    )
    add_reading(parser)
    parser.add_argument("--engine", choices=("python", "osqp", "c"), help="default: c for long logs, if it compiles")

    parser = command(commands, compare)
    parser.add_argument("old", type=Path, metavar="OLD.npz", help="the design in use")
    parser.add_argument("new", type=Path, metavar="NEW.npz", help="another design of the same plant")


def _reading(arguments: argparse.Namespace, design: "Design") -> dict[str, Any]:
    from plantguard_offline.spec.plant_file import read_plant
    from plantguard_offline.spec.plant_logs import how_read

    reading: dict[str, Any] = {"data": {}}
    if arguments.plant:
        plant, names = read_plant(arguments.plant), design.readings.names + design.inputs.names
        if plant.names != names:
            raise InputError(
                f"{arguments.plant} has the channels {', '.join(plant.names)}, and the design has {', '.join(names)}. "
                "Give the plant file of this design."
            )
        reading = how_read(plant)
    if arguments.time_column is not None:
        reading["time_column"] = arguments.time_column
    return reading | {"data": reading["data"] | data_table(arguments.data)}


def _text(result: "Audit", page: Path | None) -> str:
    from plantguard_offline.audit.page import TITLES, headline, longest, moment

    findings, lines = result.findings, []
    shown = longest(findings, _MOST_PRINTED)
    for found in shown:
        where = f"{found.log}, " if len(result.logs) > 1 else ""
        lines.append(f"{where}{moment(found)}. {TITLES[found.kind]}. {found.text}")
    if len(shown) < len(findings):
        lines.append(f"These are the {_MOST_PRINTED} longest of each kind. --json gives them all.")
    lines += [*(f"Note: {note}" for note in result.notes), *result.design.caveats, f"{headline(result)}."]
    if result.new_design_due:
        lines.append(f"A new design is due. {result.new_design_due}")
    return "\n".join(lines + ([f"Wrote {page}."] if page else []))


def audit(arguments: argparse.Namespace) -> int:
    """Play logs through the guard, and report what it would have done and where the plant left the design.

    The exit status is 0 if there is no finding, and 1 if there is one or the logs cannot be read.
    """
    from plantguard_offline.audit.auditor import audit_logs
    from plantguard_offline.audit.page import render
    from plantguard_runtime.design_file import load
    from plantguard_runtime.files import write_atomically

    design = load(arguments.design)
    if arguments.output:
        check_output(arguments.output, arguments.design, *arguments.logs, *filter(None, [arguments.plant]))
    try:
        result = audit_logs(design, arguments.logs, arguments.engine, _reading(arguments, design), arguments.progress)
    except InputError as error:
        message = str(error)
        if "[data]" in message or "column" in message:
            message += " (Here, use --data KEY=VALUE, --time-column NAME, or --plant PLANT.toml.)"
        raise InputError(message) from None
    if arguments.output:
        write_atomically(arguments.output, render(result))
    emit(arguments, result.as_json(), _text(result, arguments.output))
    return int(any(found.kind not in arguments.ignore for found in result.findings))


def compare(arguments: argparse.Namespace) -> int:
    """Show what changed from one design to another: the model, the bound and the covered range."""
    from plantguard_offline.comparison import compare_designs
    from plantguard_runtime.design_file import load

    emit(arguments, *compare_designs(load(arguments.old), load(arguments.new)))
    return 0
