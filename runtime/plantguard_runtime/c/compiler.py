"""Compile C into a shared library once, and keep it in the user's cache."""

import ctypes
import hashlib
import os
import platform
import shlex
import subprocess
import tempfile
from pathlib import Path

from ..errors import InputError, ToolchainError
from ..files import write_atomically

FLAGS = ("-std=c99", "-O3", "-ffp-contract=off", "-shared", "-fPIC")


def compile_library(output: Path, *arguments: str | Path) -> None:
    compiler = shlex.split(os.environ.get("CC") or "cc")
    cure = 'Install one (apt install gcc), name one in CC, or use the "osqp" engine.'
    try:
        done = subprocess.run(
            [*compiler, *FLAGS, "-o", output, *arguments], capture_output=True, text=True, check=False
        )
    except OSError as error:
        raise ToolchainError(
            f"The C engine needs a C compiler, and {shlex.join(compiler)} cannot be run ({error.strerror}). {cure}"
        ) from None
    if done.returncode or not output.exists():
        raise ToolchainError(
            f"The C compiler {shlex.join(compiler)} failed: "
            f"{done.stderr.strip()[-800:]}\nIt needs a working one. {cure}"
        )


def _private_cache() -> Path | None:
    """Code is loaded from here, so nobody else may be able to write to it."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "plantguard"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return None
    return folder if status.st_uid == os.getuid() and not status.st_mode & 0o022 else None


def _digest(content: bytes) -> bytes:
    return hashlib.sha256(content).digest()


def load_library(sources: dict[str, str], main: str) -> ctypes.PyDLL:
    """A cached library ends with the digest of the rest, so a damaged one is rebuilt rather than run."""
    key = _digest(repr((sorted(sources.items()), FLAGS, platform.machine())).encode()).hex()
    cache = _private_cache()
    cached = cache / f"{key[:32]}.so" if cache else None
    try:
        if cached and _digest((content := cached.read_bytes())[:-32]) == content[-32:]:
            return ctypes.PyDLL(str(cached))
    except OSError:
        pass
    with tempfile.TemporaryDirectory() as scratch:
        built = Path(scratch, "kernel.so")
        for name, text in sources.items():
            Path(scratch, name).write_text(text)
        compile_library(built, Path(scratch, main))
        try:
            if cached:
                write_atomically(cached, built.read_bytes() + _digest(built.read_bytes()))
                built = cached
        except InputError:
            pass  # a read-only cache costs only a compilation at each start
        try:
            return ctypes.PyDLL(str(built))
        except OSError as error:
            raise ToolchainError(
                f'The compiled kernel cannot be loaded ({error}). Check CC, or use the "osqp" engine.'
            ) from None
