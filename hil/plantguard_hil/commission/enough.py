"""Whether a log is enough: whether `design` gives it a design with no caveat. Another process tries that."""

import contextlib
import json
import os
import pickle
import select
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from plantguard_offline.spec.plant import Plant
from plantguard_runtime.errors import PlantguardError
from plantguard_runtime.links.rigs.helpers import become_helper, start_helper

_FIRST_TRY, _GROWTH = 300, 1.4  # rows: fewer seldom do, and each try costs a whole design
_LONGEST_TEXT = 1000  # characters: a verdict must fit a pipe's buffer
_UNFINISHED = "The trial design did not finish."


class Verdict(NamedTuple):
    rows: int
    lack: str  # empty if the log is enough


class Judge:
    """Tries the log at `path` as it grows, until it is enough."""

    def __init__(self, plant: Plant, path: Path) -> None:
        self._plant, self._path, self._due = plant, path, _FIRST_TRY
        self._trial: tuple[subprocess.Popen[bytes], int, int] | None = None  # its process, its pipe and its rows
        self._folder = ""  # where it keeps its copy of the log
        self.verdict: Verdict | None = None  # the latest

    @property
    def is_satisfied(self) -> bool:
        return self.verdict is not None and not self.verdict.lack

    def poll(self, rows: int, wait: float | None) -> Verdict | None:
        """A new verdict, if there is one within `wait` seconds. None waits for as long as a trial takes."""
        if self._trial is None and rows >= self._due and not self.is_satisfied:
            (near, far), self._folder = os.pipe(), tempfile.mkdtemp(prefix="plantguard-")
            orders = pickle.dumps((self._plant, self._path, self._folder))
            self._trial = start_helper(__name__, orders, far), near, rows
            os.close(far)
        if self._trial is None or not select.select([self._trial[1]], [], [], wait)[0]:
            return None
        _, pipe, tried = self._trial
        answer = os.read(pipe, 8 * _LONGEST_TEXT)
        self.close()
        self.verdict = Verdict(tried, json.loads(answer) if answer else _UNFINISHED)
        self._due = max(round(_GROWTH * tried), rows)
        return self.verdict

    def conclude(self, rows: int) -> Verdict:
        """Try the whole log, since that is what `design` will be given."""
        if self.verdict is None or self.verdict.rows != rows:
            self.close()
            self._due, self.verdict = 0, None
            self.poll(rows, wait=None)
        return self.verdict or Verdict(rows, _UNFINISHED)

    def close(self) -> None:
        if self._trial is not None:
            (process, pipe, _), self._trial = self._trial, None
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)  # its own group, with any workers of the design
            process.wait()
            os.close(pipe)
            shutil.rmtree(self._folder, ignore_errors=True)


def lack_of(plant: Plant, log: Path) -> str:
    """Why the log is not enough, or nothing."""
    from plantguard_offline.designer import design_plant

    try:
        return " ".join(design_plant(plant, [log]).caveats)
    except PlantguardError as refusal:
        return str(refusal)


def main() -> None:
    become_helper(niceness=19)
    plant, path, folder = pickle.load(sys.stdin.buffer)  # from the experiment, over a private descriptor
    copy, content = Path(folder, path.name), path.read_bytes()
    copy.write_bytes(content[: content.rfind(b"\n") + 1])  # the last row may be half written
    lack = lack_of(plant, copy).replace(f"{folder}{os.sep}", "")
    with contextlib.suppress(OSError):
        os.write(int(sys.argv[1]), json.dumps(lack[:_LONGEST_TEXT]).encode())
