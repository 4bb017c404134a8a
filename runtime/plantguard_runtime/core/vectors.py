"""The one door through which untrusted vectors enter the arithmetic."""

import math

import numpy as np

from .design import Array, Channels, Design
from .tolerances import ABSURD

_FLOAT = np.dtype(np.float64)
_FLOAT32_ROUNDING = 2.0**-22  # two units in the last place: a product and a sum, each rounded
_FLOAT32_MAX = float(np.finfo(np.float32).max)


def as_vector(value: object, shape: tuple[int]) -> Array | None:
    """`value` as real numbers of exactly this shape, or None. Never raises, and never broadcasts.

    A plain number stands for a vector of one.
    """
    if type(value) is np.ndarray and value.dtype is _FLOAT and value.shape == shape:
        return value
    try:
        array = np.asarray(value)
        array = array.reshape(1) if array.ndim == 0 else array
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


def readable(design: Design) -> tuple[Array, Array]:
    """The range outside which a reading is no reading."""
    lower, upper = plausible(design.states)
    for i, ends in enumerate(design.valid):
        if ends is not None:
            lower[i], upper[i] = max(lower[i], ends[0]), min(upper[i], ends[1])
    return lower, upper


def rounded_limits(inputs: Channels) -> tuple[Array, Array]:
    """How far a limit can stray in a controller that computes with 32-bit floats."""
    stray = _FLOAT32_ROUNDING * np.maximum(np.abs(inputs.lower), np.abs(inputs.upper))
    return inputs.lower - stray, inputs.upper + stray


def without_rounding(command: Array, inputs: Channels) -> Array | None:
    """The command clipped to its limits, if only the rounding of 32-bit floats has taken it past them."""
    lower, upper = rounded_limits(inputs)
    if not ((lower <= command) & (command <= upper) & (np.abs(command) <= _FLOAT32_MAX)).all():
        return None
    clipped = np.clip(command, inputs.lower, inputs.upper)
    return clipped if ((clipped == command) | (command.astype(np.float32) == command)).all() else None


class Port:
    """Writes a vector into a buffer in scaled units, if it lies in a range given in the user's units."""

    def __init__(self, buffer: Array, channels: Channels, lower: Array, upper: Array) -> None:
        self.shape = (len(channels),)
        self.values: list[float] | None = None  # what it was last given
        self._buffer = buffer.data
        columns = lower, upper, channels.operating, channels.scale
        self._channels = list(zip(range(len(channels)), *(column.tolist() for column in columns), strict=True))

    def load(self, vector: Array | None) -> bool:
        # For a handful of channels, plain floats are several times quicker than NumPy calls.
        if vector is None:
            self.values = None
            return False
        values = self.values = vector.tolist()
        for i, lower, upper, operating, scale in self._channels:
            value = values[i]
            if not lower <= value <= upper:  # also false for NaN
                return False
            self._buffer[i] = (value - operating) / scale
        return True


def new_point(design: Design) -> tuple[Array, Array, Array]:
    """A buffer `z = [x; u; 1]`, with views of its present reading and its present input."""
    z = np.zeros(design.memory_size + len(design.inputs) + 1)
    z[-1] = 1.0
    return z, z[: len(design.states)], z[design.memory_size : -1]
