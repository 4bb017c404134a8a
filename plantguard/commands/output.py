"""Results go to standard output, and progress to standard error."""

import argparse
import json
import os
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from plantguard_runtime.errors import InputError

_QUIET = 2.0  # seconds between updates in a log, where each is a new line


class Progress:
    """One line that rewrites itself on a terminal. Elsewhere, each new stage and an update now and then."""

    def __init__(self) -> None:
        self._live, self._stage, self._next, self._drawn = sys.stderr.isatty(), "", 0.0, False

    def __call__(self, message: str) -> None:
        stage, now = message.split()[0], time.monotonic()
        if self._live:
            print(f"\r\x1b[K{message}", end="", file=sys.stderr, flush=True)
            self._drawn = True
        elif stage != self._stage or now >= self._next:
            print(message, file=sys.stderr, flush=True)
            self._stage, self._next = stage, now + _QUIET

    def clear(self) -> None:
        if self._drawn:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
            self._drawn = False


def emit(arguments: argparse.Namespace, result: object, text: str) -> None:
    arguments.progress.clear()
    print(json.dumps(result) if arguments.json else text, flush=True)


def table(rows: Sequence[Sequence[str]], text_columns: int = 1) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    aligned = (
        [
            cell.ljust(width) if i < text_columns else cell.rjust(width)
            for i, (cell, width) in enumerate(zip(row, widths, strict=True))
        ]
        for row in rows
    )
    return "\n".join("  ".join(row).rstrip() for row in aligned)


def check_output(path: Path, *sources: Path, replace: bool = True) -> None:
    """Refuse a bad destination before the work, not after it."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file.")
    if path.exists() and any(source.exists() and path.samefile(source) for source in sources):
        raise InputError(f"{path} is also an input, and would be lost. Choose another output.")
    if path.exists() and not replace:
        raise InputError(f"{path} exists. Choose another name, or replace it with --force.")
    folder = next(parent for parent in path.resolve().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"Cannot write {path}: {folder} is not a writable folder. Choose another output.")


def listed(counts: dict[str, object]) -> str:
    return ", ".join(f"{name.replace('_', ' ')}: {value}" for name, value in counts.items() if value is not None)
