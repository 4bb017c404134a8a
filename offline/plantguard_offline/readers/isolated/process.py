"""Both ends of a reader's process. It loads little, because it starts once for each file."""

import contextlib
import json
import os
import subprocess
import sys
from collections.abc import Callable, Iterable

_MEMORY, _SECONDS = 3 << 30, 120  # several times what the largest file allowed needs
_PATIENCE = 600  # seconds on the wall, for systems that limit neither


def run_isolated(module: str, raw: bytes, *arguments: str) -> bytes:
    """What `module`, which calls `serve`, makes of the file. Raises ValueError with the cause if it fails."""
    try:
        done = subprocess.run(
            [
                sys.executable,
                "-P",
                "-X",
                "utf8",
                "-W",
                "ignore",
                "-m",
                module,
                json.dumps(arguments),
            ],  # ASCII, which any system passes on
            input=raw,
            capture_output=True,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "PYTHONIOENCODING": "utf-8", "RUST_BACKTRACE": "0"},
            timeout=_PATIENCE,
            check=False,
        )
    except subprocess.TimeoutExpired:
        raise ValueError(f"its reader did not finish in {_PATIENCE} s") from None
    if done.returncode:
        raise ValueError(" ".join(done.stderr.decode(errors="replace").split())[-300:] or "its reader crashed")
    return done.stdout


def _limit_resources() -> None:
    """As far as the system allows: Windows has no such limits, and macOS refuses the one on memory."""
    try:
        import resource
    except ImportError:
        return
    for name, most in ("RLIMIT_AS", _MEMORY), ("RLIMIT_CPU", _SECONDS), ("RLIMIT_CORE", 0):
        with contextlib.suppress(AttributeError, OSError, ValueError):
            limit = getattr(resource, name)
            if not 0 <= resource.getrlimit(limit)[1] < most:
                resource.setrlimit(limit, (most, most))


def serve(convert: Callable[..., Iterable[bytes]]) -> None:
    """Give `convert` the file and the arguments, and send back what it yields."""
    _limit_resources()
    try:
        sys.stdout.buffer.writelines(convert(sys.stdin.buffer.read(), *json.loads(sys.argv[1])))
    except BaseException as error:  # these libraries have no error type of their own, and Rust's panic is no Exception
        sys.exit(str(error) or type(error).__name__)
