"""Cut the range into overlapping regions: halve a part for as long as that lets the controller use more of it."""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from plantguard_runtime.core.design import Array

from ..models.history.regressors import ancestors
from ..sets.growth import Progress
from .curved_plant import Box, CurvedPlant
from .local_model import POLES, LocalModel, Patch, room_of
from .noise import Noise

# Shares of the limits.
_ENOUGH, _WORTH = 0.02, 0.005  # a part that loses so little is not halved, nor one whose halves gain so little
_LEAST_OVERLAP, _FIRST_PAD = 0.01, 0.04  # beyond a part's edge: where its region must rest, and where it ends
_HALVINGS, _MOST_HALVINGS = 3, 4  # of a part that has no design, and of one that keeps gaining
_INSIDE = 0.98  # of the way to the end of the range: an inner region stops there, so that all rise in order
_SPARE = 0.15  # of the inputs that the logs used in a part, on each side
# Ranges of inputs, as `_input_box` takes them, and what a region is worth with each.
_WORTH_OF = {2.0: 1.0, 1.4: 1.0, 1.0: 1.0, 0.6: 0.85, 0.3: 0.7, 0.1: 0.6}
_STRAIGHTER = 0.85  # of the bend that is left along the surface's own state: with more, that one is kept
_POOR = 0.7  # of a part: with less, other inputs are tried


class Part(NamedTuple):
    """A stretch of the reading along which the regions lie, in the user's units, and the region that serves it."""

    low: float
    high: float
    local: LocalModel | None
    value: float  # the share of the limits that it gives the controller
    whole: float  # what that would be if nothing were lost
    usable: Box | None = None  # the readings that it serves, less the overlap that its neighbours need
    shares: dict[str, Array] | None = None  # what the last bound that was tried for it was made of
    worth: float = 1.0  # less, if it has had to give up inputs that the logs used


class Cover:
    def __init__(self, curved: CurvedPlant, progress: Progress) -> None:
        self._curved, self._noise, self._progress, self._pole = curved, Noise(curved), progress, len(POLES) // 2
        plant, (states, self._inputs) = curved.plant, curved.served
        self._served = Box(np.append(states.lower, plant.loads.lower), np.append(states.upper, plant.loads.upper))
        self._widths = 2 * np.append(plant.states.scale, plant.loads.scale)
        self._along, self._n = curved.along, len(plant.states)
        self._values = np.hstack(
            [plant.states.unscaled(curved.steps.readings), plant.loads.unscaled(curved.readings[:, self._n :])]
        )[:, self._along]
        self._shares: dict[str, Array] | None = None
        self._tried: dict[bytes, LocalModel | None] = {}
        self.ends = float(self._served.lower[self._along]), float(self._served.upper[self._along])

    def _travel(self, edge: float) -> float:
        """How far the logs went, as they crossed an edge, in the time that it takes to stop."""
        if not self.ends[0] < edge < self.ends[1]:
            return 0.0
        before = ancestors(self._curved.steps, self._curved.lag + 2)[-1]
        now, then = self._values[before >= 0], self._values[before[before >= 0]]
        crossing = (now - edge) * (then - edge) <= 0
        return float(np.abs(now - then)[crossing].max(initial=0.0))

    def _box(self, low: float, high: float) -> Box:
        box = Box(self._served.lower.copy(), self._served.upper.copy())
        box.lower[self._along], box.upper[self._along] = np.clip([low, high], *self.ends)
        return box

    def _input_box(self, readings: Box, share: float) -> Box:
        """At a share of 0, the inputs that hold the plant at rest. At 1, those that the logs used too. At 2, all."""
        curved, inputs = self._curved, self._curved.plant.inputs
        box, all_of = curved.scaled(readings), self._inputs.scaled(inputs)
        used = curved.steps.inputs[box.holds(curved.readings)]
        used = used if len(used) else curved.steps.inputs
        points = np.linspace(*box, 9)
        points[:, self._n :] = (box.lower + box.upper)[self._n :] / 2
        rests = curved.resting(points, np.tile(used.mean(axis=0), (len(points), 1)))[
            :, curved.surface.frame.layout.input
        ]
        used, reserve = np.vstack([used, rests]), np.array([reserve or 0.0 for reserve in curved.plant.reserve])
        spares = [(part, _SPARE * np.ptp(part, axis=0)) for part in (rests, used)]
        stages = np.array([[part.min(axis=0) - spare, part.max(axis=0) + spare] for part, spare in spares] + [all_of])
        stages[:2] = inputs.scaled(inputs.unscaled(stages[:2]) + np.array([-reserve, reserve]))
        stage = min(int(share), 1)
        ends = np.clip(stages[stage] + (share - stage) * (stages[stage + 1] - stages[stage]), *all_of)
        switched = [bool(actuator.values) for actuator in curved.plant.actuators]
        lower, upper = inputs.unscaled(ends)
        at_end = np.isclose(ends, all_of, rtol=0, atol=1e-9) | switched
        return Box(np.where(at_end[0], self._inputs.lower, lower), np.where(at_end[1], self._inputs.upper, upper))

    def _protect(self, box: Box) -> tuple[str, ...]:
        """Only an outermost region leaves an end open."""
        protect, i = list(self._curved.plant.protect), self._along
        if i < self._n and not {"max": box.lower[i] == self.ends[0], "min": box.upper[i] == self.ends[1]}.get(
            protect[i]
        ):
            protect[i] = "both"
        return tuple(protect)

    def _best_observer(self, box: Box, share: float) -> LocalModel | None:
        """From the last one that served, toward faster or slower poles."""
        inputs = self._input_box(box, share)
        if (key := np.hstack([*box, *inputs]).tobytes()) in self._tried:
            return self._tried[key]
        patch = Patch(self._curved, self._noise, box, inputs, self._protect(box))
        best, at = patch.local(POLES[self._pole]), self._pole
        for way in -1, 1:
            for other in range(self._pole + way, -1 if way < 0 else len(POLES), way):
                local = patch.local(POLES[other])
                if room_of(local) > room_of(best):
                    best, at = local, other
                elif best is not None or abs(other - self._pole) > 1:
                    break
            if at != self._pole:
                break
        self._pole, self._shares, self._tried[key] = at, patch.shares, best
        return best

    def _with_inputs(self, low: float, high: float, share: float) -> Part:
        """Its box is widened until its filter can rest well past each edge, so that a neighbour takes over in time."""
        i, width, best = self._along, self._widths[self._along], self._judged(low, high, None, np.zeros(2))
        needs = np.array([self._travel(low), self._travel(high)]) * min(share, 1.0)
        needs = np.maximum(needs, _LEAST_OVERLAP * width)
        pads = needs + (_FIRST_PAD * width if i < self._n else 0.0)  # no filter stops a load short of its band's end
        most = _INSIDE * np.array([low - self.ends[0], self.ends[1] - high])
        for _ in range(2):
            pads = np.minimum(pads, most)
            part = self._judged(
                low, high, self._best_observer(self._box(low - pads[0], high + pads[1]), share), needs * (pads < most)
            )
            if part.local is None or (best.local is not None and part.value <= best.value):
                break
            best = part
            if i >= self._n:
                break
            short = np.array([part.local.held.lower[i] - low, high - part.local.held.upper[i]]) + needs
            short = np.maximum(short, 0.0) * (pads < most)
            if not short.any():
                break
            pads += 1.5 * short
        return best._replace(value=best.value * _WORTH_OF[share], worth=_WORTH_OF[share])

    def _judged(self, low: float, high: float, local: LocalModel | None, needs: Array) -> Part:
        core, i = self._box(low, high), self._along
        whole = float(np.prod((core.upper - core.lower) / self._widths))
        if local is None:
            return Part(low, high, None, 0.0, whole)
        lower, upper = core.lower.copy(), core.upper.copy()
        lower[: self._n], upper[: self._n] = local.held
        if i < self._n:
            lower[i], upper[i] = lower[i] + needs[0], upper[i] - needs[1]
        part = Part(low, high, local, 0.0, whole, Box(lower, upper))
        return part._replace(value=self.value([part], low, high))

    def value(self, parts: list[Part], low: float, high: float) -> float:
        """Of some parts together, between two edges."""
        points, shares = np.linspace(low, high, 401), np.zeros(401)
        for part in parts:
            if part.usable and part.local:
                lower, upper = part.usable
                across = np.prod(np.delete(np.maximum(upper - lower, 0.0) / self._widths, self._along))
                inside = (lower[self._along] <= points) & (points <= upper[self._along])
                shares = np.maximum(shares, inside * across * part.worth)
        return float(shares.mean() * (high - low) / self._widths[self._along])

    def bend_of_halves(self) -> float:
        boxes = [self._box(*ends) for ends in pairwise(np.linspace(*self.ends, 3))]
        patches = (
            Patch(self._curved, self._noise, box, self._input_box(box, 1.0), self._protect(box)) for box in boxes
        )
        return sum(patch.bend(POLES[self._pole]) for patch in patches)

    def part(self, low: float, high: float, may_narrow: bool) -> Part:
        self._progress(f"Fitting a region from {low:.4g} to {high:.4g}")
        best, shares = self._with_inputs(low, high, 1.0), self._shares
        noisy = shares is None or shares["noise"].max() > (shares["bend"] + shares["doubt"]).max() / 2
        for share in ([2.0] if noisy else []) + ([0.6, 0.3, 0.1] if may_narrow else []):
            if best.value < _POOR * _WORTH_OF[share] * best.whole:
                best = max(best, self._with_inputs(low, high, share), key=lambda part: part.value)
        return best._replace(shares=shares)

    def halved(self, part: Part, depth: int = 0) -> list[Part]:
        poor = part.value < _POOR * part.whole
        if part.whole - part.value < _ENOUGH or depth >= (_HALVINGS if poor else _MOST_HALVINGS):
            return [part]
        middle, last = (part.low + part.high) / 2, depth + 1 >= _HALVINGS
        halves = [self.part(part.low, middle, last), self.part(middle, part.high, last)]
        if poor or self.value(halves, part.low, part.high) > part.value + _WORTH:
            halves = [piece for half in halves for piece in self.halved(half, depth + 1)]
        return halves if self.value(halves, part.low, part.high) > part.value + _WORTH else [part]

    def with_most_inputs(self, part: Part) -> Part:
        """A command outside a region's inputs is changed, so it gets all that cost it next to nothing."""
        for share in 2.0, 1.4:
            if part.local is None or part.worth < 1 or np.array_equal(part.local.inputs, self._inputs):
                break
            self._pole = POLES.index(part.local.pole)
            if (wider := self._with_inputs(part.low, part.high, share)).value > part.value - _WORTH:
                return wider if wider.local else part
        return part


def best_cut(curved: CurvedPlant, progress: Progress) -> CurvedPlant:
    """Along the state or the load whose halves are straightest."""
    if (count := len(curved.plant.states) + len(curved.plant.loads)) == 1:
        return curved

    def bend(cut: CurvedPlant) -> float:
        return Cover(cut, progress).bend_of_halves() / (1.0 if cut.along == curved.along else _STRAIGHTER)

    return min((replace(curved, cut=along) for along in range(count)), key=bend)


def parts_of(curved: CurvedPlant, count: int | None, progress: Progress) -> list[Part]:
    """In rising order. With no `count`, as many as are of use."""
    cover = Cover(curved, progress)
    edges = np.linspace(*cover.ends, (count or 1) + 1).tolist()
    parts = [cover.part(low, high, count is not None) for low, high in pairwise(edges)]
    return [cover.with_most_inputs(part) for part in (parts if count else cover.halved(parts[0]))]
