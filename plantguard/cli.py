"""The command line. Each command imports what it needs only when it runs."""

import argparse
import io
import os
import sys
from collections.abc import Sequence

from plantguard_runtime.errors import PlantguardError

from . import __version__
from .commands import designing, evidence, running
from .commands.output import Progress


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="plantguard",
        description="Turn a plant's logs into a checked safety design, and run it beside the plant.",
        epilog="Start with: plantguard demo",
    )
    parser.add_argument("--version", action="version", version=f"plantguard {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for group in designing, running, evidence:
        group.register(commands)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    # BLAS starts spinning threads as NumPy is imported, and they only disturb problems this small.
    for variable in "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS":
        os.environ.setdefault(variable, "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    arguments = build_parser().parse_args(argv)
    arguments.progress = Progress()
    try:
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
