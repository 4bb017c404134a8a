"""Start plantguard's own commands as child processes, and make sure that they end."""

import contextlib
import ctypes
import json
import select
import signal
import subprocess
import sys
import tempfile
from typing import IO, Any

from plantguard_runtime.errors import LinkError

_PATIENCE = 60.0  # seconds: it only bounds a failure, so it is generous
_PR_SET_PDEATHSIG = 1
_LIBC = ctypes.CDLL(None)


def _end_with_parent() -> None:
    """If the parent is killed outright, the kernel stops the child."""
    _LIBC.prctl(_PR_SET_PDEATHSIG, int(signal.SIGTERM))


class Child:
    """One command, run with `--json`. Use it in a `with` block."""

    def __init__(self, *arguments: object, stderr: int | None = None) -> None:
        self._name = f"plantguard {arguments[0]}"
        self._log: IO[bytes] = tempfile.TemporaryFile()  # noqa: SIM115
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", "plantguard", *map(str, arguments), "--json"],
            stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=self._log if stderr is None else stderr, bufsize=0,
            preexec_fn=_end_with_parent if sys.platform == "linux" else None,
        )  # fmt: skip

    def __enter__(self) -> "Child":
        return self

    def __exit__(self, *_: object) -> None:
        self.process.terminate()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self.process.wait(15)
        self.process.kill()
        self.process.communicate()
        self._log.close()

    def log(self) -> str:
        """What it has written to standard error."""
        self._log.seek(0)
        return self._log.read().decode(errors="replace")

    def read(self, patience: float = _PATIENCE) -> dict[str, Any]:
        """Its next line of output."""
        output = self.process.stdout
        line = output.readline() if output and select.select([output], [], [], patience)[0] else b""
        if not line:
            raise LinkError(f"{self._name} gave no answer. It said: {self.log().strip()[-1000:] or 'nothing'}")
        answer: dict[str, Any] = json.loads(line)
        return answer

    def stop(self) -> dict[str, Any]:
        """End it, and return its summary."""
        self.process.terminate()
        return self.read()
