"""Options that several commands share."""

import argparse
import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

Handler = Callable[[argparse.Namespace], int]
Commands = Any  # argparse's type for sub-commands is private


def command(commands: Commands, handler: Handler, takes_design: bool = False) -> argparse.ArgumentParser:
    """The handler's name and docstring become the command's name and help."""
    about = handler.__doc__ or ""
    parser: argparse.ArgumentParser = commands.add_parser(
        handler.__name__, help=about.split("\n")[0], description=about
    )
    parser.set_defaults(handler=handler)
    if takes_design:
        parser.add_argument("design", type=Path, metavar="FILE.npz", help="the design")
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    return parser


def between(least: float, most: float, kind: Callable[[str], float] = float) -> Callable[[str], float]:
    def convert(text: str) -> float:
        try:
            if least <= kind(text) <= most:
                return kind(text)
        except ValueError:
            pass
        wanted = (
            f"a whole number from {least:,.0f} to {most:,.0f}"
            if kind is int
            else f"a number from {least:g} to {most:g}"
        )
        raise argparse.ArgumentTypeError(f"{text!r} is not {wanted}")

    return convert


def add_engine(parser: argparse.ArgumentParser, default: str | None = "python") -> None:
    parser.add_argument(
        "--engine",
        choices=("python", "osqp", "c"),
        default=default,
        help=f"the guard's engine (default: {default or 'as recorded'})",
    )


def add_reading(parser: argparse.ArgumentParser) -> None:
    """How to read logs, with no plant file."""
    parser.add_argument(
        "--time-column",
        type=lambda text: int(text) if text.isdecimal() and 0 < int(text) <= 10_000 else text,
        metavar="NAME",
        help="the clock, by its name or its number (default: found)",
    )
    parser.add_argument(
        "--data",
        nargs="+",
        default=[],
        metavar="KEY=TEXT",
        help="[data] options for reading the logs, such as decimal=,",
    )


def _number(text: str) -> object:
    """Text that is no number stays text, for the section's own check to name."""
    with contextlib.suppress(ValueError):
        return int(text) if text.isdecimal() else float(text)
    return text


def data_table(options: list[str]) -> dict[str, object]:
    from plantguard_offline.spec.data_section import NUMERIC_KEYS

    found: dict[str, object] = {}
    for key, _, text in (option.partition("=") for option in options):
        if key == "words":
            found[key] = {
                word: _number(number) for word, _, number in (pair.partition(":") for pair in text.split(","))
            }
        else:
            found[key] = _number(text) if key in NUMERIC_KEYS else text
    return found


def add_seed(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=between(0, 2**32, int), default=0, help="for the random numbers (default: 0)")


def add_function(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--function",
        metavar="FILE.py:NAME",
        help="your own controller(x, reference, k), in place of the built-in tracker",
    )


def add_pace(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--speed",
        type=between(1e-3, 1e6),
        default=1.0,
        help="with the emulator: run this many times faster, at both ends",
    )
    parser.add_argument(
        "--lock-step",
        action="store_true",
        help="with the emulator: no clock, one plant step for each sample, at both ends",
    )


def add_port(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--port",
        required=True,
        help="the rig: a device such as /dev/serial/by-id/..., socket://HOST:PORT, rfc2217://HOST:PORT, "
        "modbus://HOST:PORT, modbus-rtu://DEVICE, your own class as FILE.py:NAME, tclab:// or tclab://model",
    )
    parser.add_argument("--map", type=Path, metavar="MAP.toml", help="which Modbus register holds each channel")
    parser.add_argument("--baud", type=between(50, 12_000_000, int), default=115200, help="default: 115200")
    parser.add_argument(
        "--wait", type=between(0, 3600), default=10.0, metavar="SECONDS", help="for the rig to answer (default: 10)"
    )


def add_serial(parser: argparse.ArgumentParser) -> None:
    """The rig, of any kind, and the timing of its samples."""
    add_port(parser)
    parser.add_argument(
        "--window",
        type=between(1e-5, 3600),
        metavar="SECONDS",
        help="from each sample to its input (default: input_delay, or else 40%% of the period and at most 0.05)",
    )
    add_pace(parser)


def add_security(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--key-file", type=Path, metavar="FILE", help="a shared key, to authenticate datagrams")
    parser.add_argument("--insecure", action="store_true", help="allow listening beyond loopback with no key")
