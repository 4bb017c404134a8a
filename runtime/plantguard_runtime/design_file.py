"""The design file: one checksummed npz with no pickle. docs/formats.md lists its arrays."""

import hashlib
import io

import numpy as np

from .core.design import Design
from .errors import DesignFileError, InputError
from .files import MEGABYTE, PathLike, read_bytes, unpack_arrays, write_atomically
from .stored.checks import Arrays, require
from .stored.limits import MOST_LAGS as MOST_LAGS
from .stored.limits import MOST_MARGIN as MOST_MARGIN
from .stored.limits import MOST_MEMORY as MOST_MEMORY
from .stored.limits import MOST_PLAN as MOST_PLAN
from .stored.limits import MOST_PLAN_ROWS as MOST_PLAN_ROWS
from .stored.reading import assemble
from .stored.writing import flatten

FORMAT_VERSION = 3
SIZE_LIMIT = 64 * MEGABYTE  # what a small board can load beside its own copy of the sets


def load(path: PathLike) -> Design:
    """Read a design, and check its version, checksum and shapes. `plantguard.verify` re-proves it."""
    try:
        content = read_bytes(path, SIZE_LIMIT)
    except InputError as error:
        raise DesignFileError(str(error)) from None
    return from_bytes(content, str(path))


def save(design: Design, path: PathLike) -> None:
    write_atomically(path, to_bytes(design))


def checksum(design: Design) -> str:
    return _digest(flatten(design)).hex()


def to_bytes(design: Design) -> bytes:
    arrays = flatten(design)
    arrays["checksum"] = np.frombuffer(_digest(arrays), np.uint8)
    stream = io.BytesIO()
    np.savez_compressed(stream, **arrays)
    if max(stream.tell(), sum(array.nbytes + 128 for array in arrays.values())) > SIZE_LIMIT:
        raise DesignFileError(f"The design needs more than {SIZE_LIMIT // MEGABYTE} MB. Ask for fewer levels.")
    return stream.getvalue()


def from_bytes(content: bytes, source: str) -> Design:
    try:
        arrays = unpack_arrays(content, SIZE_LIMIT)
        version = int(arrays["format_version"].item())
        if version > FORMAT_VERSION:
            raise DesignFileError(
                f"{source} has format version {version}, newer than version {FORMAT_VERSION} which this "
                "plantguard reads. Upgrade plantguard, or design again with this one."
            )
        require(version >= 1, f"there is no format version {version}")
        require(arrays.pop("checksum").tobytes() == _digest(arrays), "the checksum does not match")
        return assemble(arrays, version)
    except (KeyError, ValueError, TypeError, OverflowError, RecursionError, IndexError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise DesignFileError(
            f"{source} is damaged or is not a plantguard design: {cause}. "
            "Copy it again, or make it again with plantguard design."
        ) from None


def _digest(arrays: Arrays) -> bytes:
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        digest.update(f"{name}|{array.dtype.str}|{','.join(map(str, array.shape))}|".encode())
        digest.update(array.tobytes())
    return digest.digest()
