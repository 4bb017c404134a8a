"""Local designs that overlap along one state or load. They share their units, limits and layout."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..parts import Array, ErrorSums, Evidence, ModelSet, Plans
from ..tolerances import MARGIN
from .layout import Layout

MOST_REGIONS = 16  # each is a kernel of its own in the C
HANDOVER = 2 / 3  # of the way through an overlap: noise cannot then take the plant back and forth
# An observer gathers errors while the plant is outside its band, and they go on growing for a while. So a region takes
# over only once they are within this share of its bound. A load shows in the active region too, and widens the share.
SETTLED = 0.5


class Band(NamedTuple):
    """Where a model is trusted: a scaled box on `[states; loads; inputs]`."""

    lower: Array
    upper: Array

    def on(self, part: slice) -> tuple[Array, Array]:
        return self.lower[part], self.upper[part]


class Region(NamedTuple):
    """The fields of a `Design` that differ from one region to the next."""

    band: Band
    model: ModelSet
    model_kind: str
    evidence: Evidence
    own_disturbance: Array | None
    margin: float
    reserve: Array
    sums: ErrorSums | None
    plans: Plans


class Atlas:
    """Which region serves a point z. c/regions.c is its twin."""

    def __init__(self, regions: tuple[Region, ...], along: int, layout: Layout) -> None:
        self.along = along
        self.entry = along if along < layout.states else layout.load.start + along - layout.states  # of z
        self.ends = [(float(band.lower[along]), float(band.upper[along])) for band, *_ in regions]
        overlaps = [(above[0], below[1]) for below, above in pairwise(self.ends)]
        self.ups = [start + HANDOVER * (end - start) for start, end in overlaps]
        self.downs = [end - HANDOVER * (end - start) for start, end in overlaps]
        self._inputs = [band.on(slice(-layout.inputs, None)) for band, *_ in regions]
        self._input = layout.input

    def home(self, at: float, region: int) -> int:
        """For a plant that was in `region`, and is now `at` this scaled value."""
        while region < len(self.ups) and at > self.ups[region]:
            region += 1
        while region > 0 and at < self.downs[region - 1]:
            region -= 1
        return region

    def holding(self, at: float) -> list[int]:
        return [region for region, (lower, upper) in enumerate(self.ends) if lower <= at <= upper]

    def predicting(self, z: Array, region: int) -> int:
        """The home of z, unless only another region is trusted with its input."""
        at, u = float(z[self.entry]), z[self._input]
        home = self.home(at, region)
        for other in home, *self.holding(at):
            lower, upper = self._inputs[other]
            if ((lower <= u) & (u <= upper)).all():
                return other
        return home


class Observers:
    """Every region's remembered errors. Each observer always runs, so none has to start when it takes over."""

    def __init__(self, regions: tuple[Region, ...], layout: Layout) -> None:
        self._in_z, centres = layout.past_errors, np.array([region.model.centre for region in regions])
        self._on_errors = centres[:, :, self._in_z].copy()
        centres[:, :, self._in_z] = 0.0
        self._on_z, self._errors = centres, np.zeros((len(regions), layout.states * layout.errors))
        self._bounds = np.tile([region.model.bound + MARGIN for region in regions], layout.errors)
        self.running = False  # until then, and after a guess, all have the errors that are in z

    def _after(self, z: Array, reading: Array) -> Array:
        newest = reading - self._on_z.dot(z) - (self._on_errors @ self._errors[..., None])[..., 0]
        return np.concatenate([newest, self._errors[:, : -len(reading)]], axis=1)

    def update(self, z: Array, reading: Array) -> None:
        """Before z is shifted."""
        if not self.running:
            self._errors[:], self.running = z[self._in_z], True
        self._errors = self._after(z, reading)

    def settled(self, region: int, active: int, z: Array, next_reading: Array | None) -> bool:
        if not self.running:
            return True
        errors = self._errors if next_reading is None else self._after(z, next_reading)
        shares = (np.abs(errors) / self._bounds).max(axis=1)
        return bool(shares[region] <= SETTLED + (1 - SETTLED) * shares[active])

    def swap(self, z: Array, old: int, new: int) -> None:
        if self.running:
            self._errors[old] = z[self._in_z]
            z[self._in_z] = self._errors[new]
