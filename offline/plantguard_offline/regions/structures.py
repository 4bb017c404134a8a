"""Choose a surface's orders, dead times and noise, and the reading along which it changes."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from plantguard_runtime.core.design import History, Layout
from plantguard_runtime.design_file import MOST_LAGS, MOST_MEMORY

from ..models.history.lengths import STEPS_PER_PARAMETER, SURVEYED
from ..models.history.regressors import layout_with
from ..models.innovation.pieces import Pieces, pieces_of
from ..models.innovation.prediction_error import Noise
from ..models.innovation.structure import InnovationFit, Structure
from ..models.steps import Steps
from .bends import Bend
from .fitting import Fitter
from .surface import Frame, Surface

_MOST_ORDER, _MOST_STEPS, _WEIGHTS = 3, 12_000, 40  # the last is about how many weights an equation has
_FIRST = Noise(np.array([1.0, -0.6]), np.ones(1))
_ADDED_POLE, _WANDER = np.array([1.0, -0.5]), Noise(np.array([1.0, -0.9]), np.array([1.0, -0.99]))
_ROUGH, _FULL = 3, 15  # rounds of a fit
_MOST_TRIED = 24  # choices of taps, for each order
_RULED_OUT, _LATENESS = (
    15.0,
    3.0,
)  # on the criterion; the second for each sample of dead time, since a short one is likelier
_CURVED = 15.0  # on the criterion: the odds against a straight plant are then a thousand to one
_CLEAR_GAIN = 0.03  # of the variance, which a third lag must explain


class Fitted(NamedTuple):
    surface: Surface
    rivals: tuple[Surface, ...]  # with other structures that the logs do not rule out
    fitter: Fitter


def _layout(steps: Steps) -> Layout | None:
    for order in range(_MOST_ORDER, 0, -1):
        for lags in MOST_LAGS, 8, 4, 2:
            layout = layout_with(steps.layout, History(order, lags))
            pieces = pieces_of(steps, layout, _MOST_STEPS)
            fits = layout_with(layout, layout.history, order).size <= MOST_MEMORY
            if fits and pieces and pieces.steps >= STEPS_PER_PARAMETER * (layout.width + _WEIGHTS):
                return layout
    return None


def _neighbours(taps: tuple[range, ...], order: int, most: int) -> Iterator[tuple[range, ...]]:
    """One input's taps moved, or one longer or shorter. One tap more than the order is a part of a period."""
    for j, lags in enumerate(taps):
        for first, stop in (-1, -1), (-2, -2), (1, 1), (-1, 0), (0, 1), (1, 0), (0, -1):
            moved = range(lags.start + first, lags.stop + stop)
            if moved.start >= 0 and moved.stop <= most and 1 <= len(moved) <= order + 1:
                yield (*taps[:j], moved, *taps[j + 1 :])


def _fitted(fitter: Fitter, surface: Surface, state: int, structure: Structure) -> Surface:
    rough = fitter.fitted(fitter.restructured(surface, state, structure), _ROUGH)
    return fitter.fitted(fitter.refreshed(rough), _FULL)


def _score(surface: Surface) -> float:
    return surface.criterion + _LATENESS * sum(lags[0] for each in surface.equations for lags in each.structure.taps)


def _climbed(fitter: Fitter, surface: Surface, state: int, start: Structure) -> list[Surface]:
    """From one choice of taps to a better, for as long as there is one. The best is first."""
    best = _fitted(fitter, surface, state, start)
    tried = {start.taps: best}
    while len(tried) < _MOST_TRIED:
        own = best.equations[state].structure
        for taps in _neighbours(own.taps, own.order, fitter.frame.layout.history.inputs):
            if taps not in tried:
                tried[taps] = _fitted(fitter, best, state, own._replace(taps=taps))
                if _score(tried[taps]) < _score(best):
                    best = tried[taps]
                    break
        else:
            break
    return sorted(tried.values(), key=_score)


def _settled(fitter: Fitter, surface: Surface, state: int) -> list[Surface]:
    """The best structure of one equation, and then the others that were tried."""
    found = _climbed(fitter, surface, state, surface.equations[state].structure)
    own = found[0].equations[state].structure
    for order in range(2, fitter.frame.layout.history.readings + 1):
        # A lag that a model lacks shows in it as dead time.
        taps = tuple(range(max(lags.start - 1, 0), max(lags.start - 1, 0) + order) for lags in own.taps)
        start = Structure(order, taps, Noise(np.convolve(own.noise.C, _ADDED_POLE), own.noise.D))
        if (
            order > 2
            and _score(_fitted(fitter, found[0], state, start)) > _score(found[0]) - _CLEAR_GAIN * fitter.steps
        ):
            break
        found = sorted([*found, *_climbed(fitter, found[0], state, start)], key=_score)
        if (own := found[0].equations[state].structure).order < order:
            break
    wandering = own._replace(noise=Noise(*map(np.convolve, own.noise, _WANDER)))
    if _score(_fitted(fitter, found[0], state, wandering)) < _score(found[0]) - _RULED_OUT:
        return _climbed(fitter, found[0], state, wandering)
    return found


def _started(layout: Layout, pieces: Pieces, bends: tuple[Bend, ...], first: tuple[Structure, ...]) -> Fitted:
    """Along the reading that explains most."""
    fitters = [Fitter(Frame(layout, bends, along), pieces) for along in range(layout.states + layout.loads)]
    starts = [Fitted(fitter.fitted(fitter.start(first), _ROUGH), (), fitter) for fitter in fitters]
    return min(starts, key=lambda each: each.surface.criterion)


def sketch_surface(
    steps: Steps, layout: Layout, bends: tuple[Bend, ...], structures: tuple[Structure, ...]
) -> Fitted | None:
    """Quickly, with no search for a structure. None if the logs show no curve."""
    pieces = pieces_of(steps, layout, SURVEYED)
    if pieces is None or pieces.steps < STEPS_PER_PARAMETER * (layout.width + _WEIGHTS):
        return None
    surface, _, fitter = _started(layout, pieces, bends, structures)
    if surface.criterion > fitter.straight(structures).criterion - _CURVED:
        return None
    return Fitted(fitter.fitted(fitter.refreshed(surface), _FULL), (), fitter)


def fit_surface(linear: InnovationFit, bends: tuple[Bend, ...]) -> Fitted | None:
    """None if the logs' unbroken runs are too short. A curve misleads a linear fit, so its taps are only a start."""
    if (layout := _layout(linear.steps)) is None or (pieces := pieces_of(linear.steps, layout, _MOST_STEPS)) is None:
        return None
    firsts = [[min(lags.start, layout.history.inputs - 1) for lags in each.taps] for each in linear.structures]
    structures = tuple(Structure(1, tuple(range(first, first + 1) for first in each), _FIRST) for each in firsts)
    surface, _, fitter = _started(layout, pieces, bends, structures)
    rivals: list[Surface] = []
    for state in range(layout.states):
        surface, *others = _settled(fitter, surface, state)
        rivals += [other for other in others if _score(other) < _score(surface) + _RULED_OUT]
    return Fitted(surface, tuple(rivals), fitter)
