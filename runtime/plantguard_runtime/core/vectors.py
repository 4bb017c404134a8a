"""The one door through which untrusted vectors enter the arithmetic."""

import math

import numpy as np

from .design import Array, Channels, Design, Ranges
from .tolerances import ABSURD

_FLOAT = np.dtype(np.float64)
_FLOAT32_ROUNDING = 2.0**-22  # two units in the last place: a product and a sum, each rounded
_FLOAT32_MAX = float(np.finfo(np.float32).max)


def as_vector(value: object, shape: tuple[int]) -> Array | None:
    """`value` as real numbers of exactly this shape, or None. Never raises, and never broadcasts.

    A plain number stands for a vector of one.
    """
    if type(value) is np.ndarray and value.shape == shape and value.dtype == _FLOAT:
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


def _readable(channels: Channels, valid: Ranges) -> tuple[Array, Array]:
    lower, upper = plausible(channels)
    for i, ends in enumerate(valid):
        if ends is not None:
            lower[i], upper[i] = max(lower[i], ends[0]), min(upper[i], ends[1])
    return lower, upper


def readable(design: Design) -> tuple[Array, Array]:
    """The range outside which a state's reading is no reading."""
    return _readable(design.states, design.valid)


def readable_loads(design: Design) -> tuple[Array, Array]:
    return _readable(design.loads, design.load_valid)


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
        columns = (column.tolist() for column in (lower, upper, channels.origin, channels.scale))
        curves = channels.curves or (None,) * len(channels)
        self._channels = list(zip(range(len(channels)), curves, *columns, strict=True))

    def load(self, vector: Array | None) -> bool:
        # For a handful of channels, plain floats are several times quicker than NumPy calls.
        if vector is None:
            self.values = None
            return False
        values = self.values = vector.tolist()
        for i, curve, lower, upper, origin, scale in self._channels:
            value = values[i]
            if not lower <= value <= upper:  # also false for NaN
                return False
            self._buffer[i] = ((value if curve is None else curve.effect.at(value)) - origin) / scale
        return True


class Membership:
    """Whether a point lies in a polytope. Searching bytes is quicker than any NumPy reduction. NaN is outside."""

    def __init__(self, H: Array, h: Array) -> None:
        self._H, self._h, self._values, self._bytes = H, h, np.zeros(len(h)), bytearray(len(h))
        self._passes = np.frombuffer(self._bytes, np.bool_)

    def holds(self, point: Array) -> bool:
        np.less_equal(self._H.dot(point, self._values), self._h, self._passes)
        return 0 not in self._bytes


class Sensors:
    """Writes a reading, which is the states and then the loads, into two buffers. An unread load keeps its value."""

    def __init__(
        self, design: Design, states: Array, loads: Array, state_range: tuple[Array, Array] | None = None
    ) -> None:
        self.range, self._design, self._loads = state_range or readable(design), design, loads
        self._states, self._shape = Port(states, design.states, *self.range), (len(design.readings),)
        self._load_range, self._given = readable_loads(design), design.loads.operating.copy()
        self.unread = np.zeros(len(loads))  # 1 for each load that the last reading lacked

    @property
    def values(self) -> list[float] | None:
        """The states that it was last given."""
        return self._states.values

    def read(self, x: object) -> bool:
        """Whether every state was read."""
        if not len(self._loads):
            return self._states.load(as_vector(x, self._shape))
        reading, count = as_vector(x, self._shape), self._states.shape[0]
        self._given[:] = np.nan if reading is None else reading[count:]
        usable = (self._load_range[0] <= self._given) & (self._given <= self._load_range[1])
        self._given[~usable], self.unread[:] = np.nan, ~usable
        self._loads[usable] = self._design.loads.scaled(self._given)[usable]
        return self._states.load(as_vector(x, self._states.shape) if reading is None else reading[:count])

    def stray_load(self) -> tuple[int, float] | None:
        """The first load that is unread or outside its range: its place in a reading, and by how much."""
        loads = self._design.loads
        excess = self._given - np.clip(self._given, loads.lower, loads.upper)
        strays = np.flatnonzero(excess)
        return (self._states.shape[0] + int(strays[0]), float(excess[strays[0]])) if len(strays) else None


def new_point(design: Design) -> tuple[Array, Array, Array]:
    """A buffer z, with views of its present reading and its present input."""
    layout = design.layout
    z = layout.point(np.zeros(layout.size), np.zeros(layout.inputs))
    return z, z[layout.reading], z[layout.input]
