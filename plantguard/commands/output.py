"""Results go to standard output, and progress to standard error."""

import argparse
import json
import os
import re
import shutil
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

from plantguard_runtime.errors import InputError

if TYPE_CHECKING:
    from tqdm import tqdm

_QUIET = 2.0  # seconds between updates in a log, where each is a new line
_COUNT = re.compile(r"(?P<task>.+): (?P<done>\d[\d,]*) of (?P<total>\d[\d,]*) (?P<unit>\w+)")
_BAR = "{desc}: {percentage:3.0f}%|{bar}| {n:,} of {total:,} {unit}, {remaining} left"


class Progress:
    """One line that rewrites itself on a terminal. Elsewhere, each new stage and an update now and then.

    A message such as `Campaign: 3 of 40 episodes` is drawn as a bar, with the time left.
    """

    def __init__(self) -> None:
        self._live, self._stage, self._next, self._drawn = sys.stderr.isatty(), "", 0.0, 0
        self._bar: tqdm[NoReturn] | None = None

    def __call__(self, message: str) -> None:
        stage, now = message.split()[0], time.monotonic()
        if self._live and (count := _COUNT.fullmatch(message)):
            done, total = (int(count[part].replace(",", "")) for part in ("done", "total"))
            self._count(count["task"], done, total, count["unit"])
        elif self._live:
            self.clear()
            line = message[: shutil.get_terminal_size().columns - 1]  # a wrapped line cannot be taken back
            print(line, end="", file=sys.stderr, flush=True)
            self._drawn = len(line)
        elif stage != self._stage or now >= self._next:
            print(message, file=sys.stderr, flush=True)
            self._stage, self._next = stage, now + _QUIET

    def _count(self, task: str, done: int, total: int, unit: str) -> None:
        if self._bar is None or (self._bar.desc, self._bar.total) != (task, total) or done < self._bar.n:
            from tqdm import tqdm  # only here, so that the live loop never loads it

            self.clear()
            tqdm.monitor_interval = 0  # no thread, which a command that starts workers would have to fork
            self._bar = tqdm(
                desc=task, total=total, initial=done, unit=unit, bar_format=_BAR, leave=False, dynamic_ncols=True
            )
        self._bar.update(done - self._bar.n)

    def clear(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
        if self._drawn:
            # Spaces, because an older Windows console prints the escape code that erases a line.
            print(f"\r{' ' * self._drawn}\r", end="", file=sys.stderr, flush=True)
            self._drawn = 0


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
