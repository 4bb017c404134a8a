"""Compile C into a shared library once, and keep it in the user's cache."""

import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from ..errors import InputError, ToolchainError
from ..files import write_atomically

FLAGS = ("-std=c99", "-O3", "-ffp-contract=off", "-shared", "-fPIC")
_WINDOWS = sys.platform == "win32"
_SUFFIX = ".dll" if _WINDOWS else ".so"


def _compiler() -> list[str]:
    named = os.environ.get("CC", "")
    if not named.strip():
        return [next(filter(shutil.which, ("cc", "gcc", "clang")), "cc")]
    # A backslash in a Windows path is no escape.
    return [named] if shutil.which(named) else shlex.split(named.replace("\\", "/") if _WINDOWS else named)


def _vector_flags() -> tuple[str, ...]:
    """AVX2 where this processor has it. Every x86-64 has SSE2 and every 64-bit Arm has NEON, so those need no flag.

    The kernel's results do not depend on the choice. MinGW cannot align AVX2's vectors on its stack.
    """
    extensions = np.show_config("dicts").get("SIMD Extensions", {})
    present = {*extensions.get("baseline", ()), *extensions.get("found", ())}
    return ("-mavx2",) if present & {"AVX2", "X86_V3"} and not _WINDOWS else ()


def compile_library(output: Path, *arguments: str | Path) -> None:
    compiler, flags = _compiler(), [flag for flag in FLAGS if not (_WINDOWS and flag == "-fPIC")]
    cure = (
        "Install one (apt install gcc; Xcode's tools on macOS, MinGW on Windows), "
        'name one in CC, or use the "osqp" engine.'
    )
    try:
        done = subprocess.run(
            [*compiler, *flags, *_vector_flags(), "-o", output, *arguments],
            capture_output=True,
            encoding="utf-8",
            errors="replace",
            check=False,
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
        if not hasattr(os, "getuid"):  # Windows has no such owners and modes, but keeps a user's home private
            return folder if folder.resolve().is_relative_to(Path.home().resolve()) else None
    except (OSError, RuntimeError):
        return None
    return folder if status.st_uid == os.getuid() and not status.st_mode & 0o022 else None


def _digest(content: bytes) -> bytes:
    return hashlib.sha256(content).digest()


def load_library(sources: dict[str, str], main: str) -> ctypes.PyDLL:
    """A cached library has its digest beside it, so a damaged one is rebuilt rather than run."""
    target = FLAGS, _vector_flags(), platform.machine(), sys.platform
    key = _digest(repr((sorted(sources.items()), target)).encode()).hex()
    cache = _private_cache()
    cached = cache / f"{key[:32]}{_SUFFIX}" if cache else None
    try:
        # Not at its end: macOS signs a library, and may refuse one that has grown since.
        if cached and _digest(cached.read_bytes()) == cached.with_suffix(".sha256").read_bytes():
            return ctypes.PyDLL(str(cached))
    except OSError:
        pass
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:  # Windows keeps a loaded library
        built = Path(scratch, f"kernel{_SUFFIX}")
        for name, text in sources.items():
            Path(scratch, name).write_text(text, encoding="utf-8")
        compile_library(built, Path(scratch, main))
        try:
            if cached:
                write_atomically(cached, built.read_bytes())
                write_atomically(cached.with_suffix(".sha256"), _digest(built.read_bytes()))
                built = cached
        except InputError:
            pass  # a read-only cache costs only a compilation at each start
        try:
            return ctypes.PyDLL(str(built))
        except OSError as error:
            raise ToolchainError(
                f'The compiled kernel cannot be loaded ({error}). Check CC, or use the "osqp" engine.'
            ) from None
