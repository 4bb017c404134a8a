"""Bounded reads and atomic writes."""

import io
import os
import secrets
import stat
import time
import zipfile
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from .errors import InputError

PathLike = str | os.PathLike[str]
MEGABYTE = 1_000_000
_MOST_MEMBERS = 1000  # far more than a design or a workbook holds
_PAUSES = (0.02, 0.1, 0.3, 0.6)  # seconds: Windows' virus scanner and indexer hold a new file for about this long


def read_bytes(path: PathLike, limit: int) -> bytes:
    """The whole of a regular file of at most `limit` bytes."""
    try:
        status = os.stat(path)
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{path} is not a regular file. Give the path of a file.")
        if status.st_size > limit:
            raise InputError(
                f"{path} holds {status.st_size / MEGABYTE:.1f} MB, past the limit of {limit / MEGABYTE:g} MB "
                "for this kind of file. Check the path, or shorten the file."
            )
        return Path(path).read_bytes()
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {path}: {cause}. Check the path and its permissions.") from None


def _replace(scratch: Path, target: Path) -> None:
    """Windows refuses while any program has either file open."""
    for pause in (*_PAUSES, None):
        try:
            os.replace(scratch, target)
        except PermissionError as error:
            if pause is None:
                raise InputError(
                    f"Cannot replace {target}: {error.strerror or error}. Close any program that has it open, and "
                    "check that it is not read-only."
                ) from None
            time.sleep(pause)
        else:
            return


def write_atomically(path: PathLike, content: bytes | str | Iterable[str]) -> None:
    """Replace `path` in one step, so that a failure leaves what was there."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise InputError(f"Cannot write {path}: it is not a regular file. Give the path of a file.")
    scratch = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with open(scratch, "xb") as file:
                for part in [content] if isinstance(content, bytes | str) else content:
                    file.write(part.encode() if isinstance(part, str) else part)
                file.flush()
                os.fsync(file.fileno())
            _replace(scratch, target)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}. Check the folder and its space.") from None


def open_archive(content: bytes, limit: int) -> zipfile.ZipFile:
    """A zip archive that unpacks to at most `limit` bytes. Raises ValueError or BadZipFile otherwise."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    members = archive.infolist()
    if len(members) > _MOST_MEMBERS or sum(member.file_size for member in members) > limit:
        raise ValueError(f"it unpacks to more than {limit // MEGABYTE} MB or {_MOST_MEMBERS} parts")
    if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in members):
        raise ValueError("it uses an unusual compression")
    return archive


def unpack_arrays(content: bytes, limit: int) -> dict[str, NDArray[np.generic]]:
    """The arrays of an npz file, with no pickle. Raises ValueError for any damage.

    `np.load` allocates whatever a header claims. Here an array is only ever a view of real bytes.
    """
    arrays = {}
    try:
        with open_archive(content, limit) as archive:
            for member in archive.infolist():
                with archive.open(member) as packed:
                    stream = io.BytesIO(packed.read(member.file_size))
                first = np.lib.format.read_magic(stream) == (1, 0)
                read = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
                shape, fortran, dtype = read(stream)
                flat = np.frombuffer(stream.read(), dtype)
                arrays[member.filename.removesuffix(".npy")] = flat.reshape(shape, order="F" if fortran else "C")
    except Exception as error:  # zipfile, zlib and NumPy's header parser each have errors of their own
        raise ValueError(str(error) or type(error).__name__) from None
    return arrays
