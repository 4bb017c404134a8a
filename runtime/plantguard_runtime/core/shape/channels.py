"""The states, loads or inputs of a plant, and the change between the user's units and scaled ones."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .arrays import Array, Polytope
from .curves import Curve, Line


@dataclass(frozen=True, eq=False)
class Channels:
    """In the user's units. A scaled value is the effect, less that of `operating`, in units of `scale`."""

    names: tuple[str, ...]
    units: tuple[str, ...]
    lower: Array
    upper: Array
    operating: Array
    curves: tuple[Curve | None, ...] = ()  # empty, or one for each channel; with none, the effect is the value
    half_range: Array | None = None  # of the whole, if these are part of a range

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def scale(self) -> Array:
        return (self.upper - self.lower) / 2 if self.half_range is None else self.half_range

    @property
    def labels(self) -> list[str]:
        return [f"{name} ({unit})" if unit else name for name, unit in zip(self.names, self.units, strict=True)]

    def curve(self, i: int) -> Curve | None:
        return self.curves[i] if i < len(self.curves) else None

    def with_curves(self, curves: Sequence[Array | None]) -> "Channels":
        """Each is None, or rows of `[value, effect]` in which the values rise."""
        given = zip(curves, self.lower.tolist(), self.upper.tolist(), strict=True)
        pinned = tuple(None if rows is None else Curve.pinned(rows, lower, upper) for rows, lower, upper in given)
        return replace(self, curves=pinned if any(pinned) else ())

    def within(self, lower: Array, upper: Array, operating: Array) -> "Channels":
        """Part of the range, on the same scale."""
        return replace(self, lower=lower, upper=upper, operating=operating, half_range=self.scale)

    def _along(self, numbers: Array, line: Callable[[Curve], Line]) -> Array:
        if not self.curves:
            return numbers
        numbers = numbers + np.zeros(len(self))
        for i, curve in enumerate(self.curves):
            if curve:
                numbers[..., i] = line(curve).over(numbers[..., i])
        return numbers

    def effects(self, values: Array) -> Array:
        return self._along(values, lambda curve: curve.effect)

    def values(self, effects: Array) -> Array:
        return self._along(effects, lambda curve: curve.value)

    @cached_property
    def origin(self) -> Array:
        """The effect of `operating`."""
        return self.effects(self.operating)

    def scaled(self, values: Array) -> Array:
        return (self.effects(values) - self.origin) / self.scale

    def unscaled(self, values: Array) -> Array:
        return self.values(self.origin + values * self.scale)

    def scales(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """The least and the most of the user's units that make one scaled unit, between these values."""
        least, most = self.scale.copy(), self.scale.copy()
        for i, curve in enumerate(self.curves):
            if curve:
                slopes = curve.effect.slopes(lower[i], upper[i])
                least[i], most[i] = self.scale[i] / slopes.max(), self.scale[i] / slopes.min()
        return least, most

    @cached_property
    def least_scale(self) -> Array:
        """An error in the user's units, divided by this, is a scaled one that is large enough within the limits."""
        return self.scales(self.lower, self.upper)[0]

    def unscaled_set(self, scaled: Polytope) -> Polytope:
        """A row that involves a channel with a curve must involve no other."""
        H = scaled.H / self.scale
        h = scaled.h + H @ self.origin
        for i, curve in enumerate(self.curves):
            if curve:
                rows = np.flatnonzero(H[:, i])
                h[rows] = H[rows, i] * curve.value.over(h[rows] / H[rows, i])
        return Polytope(H, h)


NO_CHANNELS = Channels((), (), np.zeros(0), np.zeros(0), np.zeros(0))
