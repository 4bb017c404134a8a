"""The one door through which untrusted vectors enter the arithmetic."""

import math

import numpy as np

from .design import Array, Channels, Design
from .tolerances import ABSURD

_FLOAT = np.dtype(np.float64)


def as_vector(value: object, shape: tuple[int]) -> Array | None:
    """`value` as real numbers of exactly this shape, or None. Never raises, and never broadcasts."""
    if type(value) is np.ndarray and value.dtype is _FLOAT:
        return value if value.shape == shape else None
    try:
        array = np.asarray(value)
        if array.shape != shape or array.dtype.kind not in "fiu" or np.any(getattr(value, "mask", False)):
            return None
        with np.errstate(all="ignore"):
            return array.astype(_FLOAT)
    except Exception:  # whatever a foreign object raises, it is not a vector
        return None


def as_flag(flag: object) -> bool:
    """A flag with no truth value counts as raised."""
    try:
        return bool(flag)
    except Exception:
        return True


def is_finite(vector: Array) -> bool:
    return all(map(math.isfinite, vector.tolist()))


def plausible(channels: Channels) -> tuple[Array, Array]:
    """The range outside which a value is taken for a fault."""
    return channels.operating - ABSURD * channels.scale, channels.operating + ABSURD * channels.scale


class Port:
    """Writes a vector into a buffer in scaled units, if it lies in a range given in the user's units."""

    def __init__(self, buffer: Array, channels: Channels, lower: Array, upper: Array) -> None:
        self.shape = (len(channels),)
        self._buffer = buffer.data
        columns = lower, upper, channels.operating, channels.scale
        self._channels = list(zip(range(len(channels)), *(column.tolist() for column in columns), strict=True))

    def load(self, vector: Array | None) -> bool:
        # For a handful of channels, plain floats are several times quicker than NumPy calls.
        if vector is None:
            return False
        values = vector.tolist()
        for i, lower, upper, operating, scale in self._channels:
            value = values[i]
            if not lower <= value <= upper:  # also false for NaN
                return False
            self._buffer[i] = (value - operating) / scale
        return True


def new_point(design: Design) -> tuple[Array, Array, Array]:
    """A buffer `z = [x; u; 1]`, with views of its x and its u."""
    n = len(design.states)
    z = np.zeros(n + len(design.inputs) + 1)
    z[-1] = 1.0
    return z, z[:n], z[n:-1]
