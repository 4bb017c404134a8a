"""The command line. Each command imports what it needs only when it runs."""

import argparse
import glob
import importlib
import io
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from plantguard_runtime.errors import PlantguardError

from . import __version__
from .commands import auditing, designing, evidence, running
from .commands.output import Progress

_ON_LINUX = ("collect", "probe", "rig", "run")  # they drive a rig or emulate one, through ptys, pipes and signals


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="plantguard",
        description="Turn a plant's logs into a checked safety design, and run it beside the plant.",
        epilog=f"Start with: plantguard demo. These need Linux: {', '.join(_ON_LINUX)} and demo --hil.",
    )
    parser.add_argument("--version", action="version", version=f"plantguard {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for group in designing, auditing, running, evidence:
        group.register(commands)
    for name in _ON_LINUX:
        commands.choices[name].epilog = f"{commands.choices[name].epilog or ''} This command needs Linux.".strip()
    return parser


def _is_linux() -> bool:
    try:
        for module in "fcntl", "termios":
            importlib.import_module(module)
    except ImportError:
        return False
    return sys.platform == "linux"


def _check_system(arguments: argparse.Namespace) -> None:
    name = arguments.handler.__name__ + " --hil" * bool(getattr(arguments, "hil", False))
    if (name in _ON_LINUX or name.endswith("--hil")) and not _is_linux():
        raise PlantguardError(
            f"{name} needs Linux. Use the board beside the plant, or WSL on Windows: a design that is made here runs "
            "there as it is."
        )


def _matching(log: Path) -> list[Path]:
    """The shells of Windows leave a pattern such as *.csv to the program."""
    return [log] if os.path.exists(log) else sorted(map(Path, glob.glob(str(log)))) or [log]


def main(argv: Sequence[str] | None = None) -> int:
    # BLAS starts spinning threads as NumPy is imported, and they only disturb problems this small.
    for variable in "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS":
        os.environ.setdefault(variable, "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    arguments = build_parser().parse_args(argv)
    arguments.progress = Progress()
    try:
        _check_system(arguments)
        if getattr(arguments, "logs", None):
            arguments.logs = [path for log in arguments.logs for path in _matching(log)]
        return int(arguments.handler(arguments))
    except KeyboardInterrupt:
        message, status = "interrupted.", 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (PlantguardError, OSError) as error:
        message, status = str(error), 1
    except Exception as error:
        if os.environ.get("PLANTGUARD_DEBUG"):
            raise
        message, status = f"internal error: {error!r}. Run again with PLANTGUARD_DEBUG=1, and report the traceback.", 70
    arguments.progress.clear()
    print(f"plantguard: {message}", file=sys.stderr)
    return status
