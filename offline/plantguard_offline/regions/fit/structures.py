"""Choose a surface's orders, dead times and noise, and the state along which it changes most."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from plantguard_runtime.core.design import Array, Channels, History, Layout
from plantguard_runtime.design_file import MOST_LAGS, MOST_MEMORY

from ...models.history.lengths import STEPS_PER_PARAMETER, SURVEYED
from ...models.history.regressors import layout_with
from ...models.innovation.pieces import Pieces, pieces_of
from ...models.innovation.prediction_error import Noise
from ...models.innovation.structure import InnovationFit, Structure, has_slow_zero
from ...models.steps import Steps
from .bends import Bend
from .fitting import Fitter
from .surface import Equation, Frame, Surface
from .valve import Valve

_MOST_ORDER, _MOST_STEPS, _WEIGHTS = 3, 12_000, 40  # the last is about how many weights an equation has
_FIRST = Noise(np.array([1.0, -0.6]), np.ones(1))
_ADDED_POLE, _WANDER = np.array([1.0, -0.5]), Noise(np.array([1.0, -0.9]), np.array([1.0, -0.99]))
_ROUGH, _FULL = 3, 15  # rounds of a fit
_MOST_TRIED = 24  # choices of taps, for each order
_RULED_OUT = 15.0  # on the criterion
_LATENESS = 5.0  # the same, for each sample of dead time: where the logs cannot tell, a short one is likelier
_CURVED = 5.0  # the same: the odds against a straight plant are then twelve to one
_ODD, _ONE_WAY, _SWINGING = 0.04, 0.75, -0.3  # of the variance; of the sum of some taps' sizes; and a pole
_LAG = 25.0  # about what a further lag costs on the criterion
# On the logarithm of a curve's slope, and a pole: with less, it is no matter which of the two comes first.
_BENT, _QUICKEST_VALVE = 0.2, 0.15
_CLEAR_GAIN = 0.03  # of the variance, which a third lag must explain


class Fitted(NamedTuple):
    surface: Surface
    rivals: tuple[Surface, ...]  # with other structures that the logs do not rule out
    gain: float = np.inf  # of a sketch: how many times a straight model's variance is its own, for the best state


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


def _taps(frame: Frame, equation: Equation) -> list[Array]:
    return [equation.row[columns] for columns in frame.columns[-frame.layout.inputs :]]


def _is_odd(frame: Frame, state: int, equation: Equation) -> bool:
    """Whether an input's taps pull both ways, or the state swings from sample to sample."""
    both_ways = any(abs(each.sum()) < _ONE_WAY * np.abs(each).sum() for each in _taps(frame, equation))
    return bool(both_ways or np.roots(np.append(1.0, -equation.row[frame.columns[state]])).real.min() < _SWINGING)


def _dead_time(surface: Surface) -> int:
    return sum(lags.start for each in surface.equations for lags in each.structure.taps)


def _score(surface: Surface, steps: int) -> float:
    frame, score = surface.frame, surface.criterion + _LATENESS * _dead_time(surface)
    for state, each in enumerate(surface.equations):
        if _is_odd(frame, state, each):  # few plants are, and such an equation gains a little by mending the noise
            score += _ODD * steps
        if has_slow_zero(_taps(frame, each)):  # no region could be planned on it, so that motion counts as a load
            score += steps
        if each.structure.order == 1 and any(lags.start for lags in each.structure.taps):
            score += _RULED_OUT  # few plants have a dead time and no lag beside their main one
    return float(score)


def _climbed(fitter: Fitter, surface: Surface, state: int, start: Structure) -> list[Surface]:
    """From one choice of taps to a better, for as long as there is one. The best is first."""
    best = _fitted(fitter, surface, state, start)
    tried, score = {start.taps: best}, partial(_score, steps=fitter.steps)
    while len(tried) < _MOST_TRIED:
        own = best.equations[state].structure
        for taps in _neighbours(own.taps, own.order, fitter.frame.layout.history.inputs):
            if taps not in tried:
                tried[taps] = _fitted(fitter, best, state, own._replace(taps=taps))
                if score(tried[taps]) < score(best):
                    best = tried[taps]
                    break
        else:
            break
    return sorted(tried.values(), key=score)


def _by_order(fitter: Fitter, surface: Surface, state: int, start: Structure) -> list[Surface]:
    """From one order up, for as long as that gains. The best is first."""
    found, score = _climbed(fitter, surface, state, start), partial(_score, steps=fitter.steps)
    for order in range(start.order + 1, fitter.frame.layout.history.readings + 1):
        if (own := found[0].equations[state].structure).order < order - 1:
            break
        # A lag that a model lacks shows in it as dead time.
        firsts = (min(max(lags.start - 1, 0), fitter.frame.layout.history.inputs - 1) for lags in own.taps)
        taps = tuple(range(first, min(first + order, fitter.frame.layout.history.inputs)) for first in firsts)
        higher = Structure(order, taps, Noise(np.convolve(own.noise.C, _ADDED_POLE), own.noise.D))
        if order > 2 and score(_fitted(fitter, found[0], state, higher)) > score(found[0]) - _CLEAR_GAIN * fitter.steps:
            break
        found = sorted([*found, *_climbed(fitter, found[0], state, higher)], key=score)
    return found


def _settled(fitter: Fitter, surface: Surface, state: int, start: Structure) -> list[Surface]:
    """The best structure of one equation, and then the others that were tried."""
    found = _by_order(fitter, surface, state, start)
    # A load that wanders can pass for an odd equation, so it is tried on a usual one.
    usual = next((each for each in found if not _is_odd(each.frame, state, each.equations[state])), found[0])
    own, score = usual.equations[state].structure, partial(_score, steps=fitter.steps)
    wandering = own._replace(noise=Noise(*map(np.convolve, own.noise, _WANDER)))
    if score(_fitted(fitter, usual, state, wandering)) < min(score(usual) - _RULED_OUT, score(found[0]) + _RULED_OUT):
        return sorted([*_by_order(fitter, usual, state, wandering), found[0]], key=score)
    return found


def _started(
    layout: Layout, pieces: Pieces, bends: tuple[Bend, ...], first: tuple[Structure, ...]
) -> tuple[Surface, Fitter]:
    """Along the state that explains most."""
    fitters = [Fitter(Frame(layout, bends, along), pieces) for along in range(layout.states)]
    starts = [(fitter.fitted(fitter.start(first), _ROUGH), fitter) for fitter in fitters]
    return min(starts, key=lambda each: each[0].criterion)


def _pinned(surface: Surface, pieces: Pieces, finished: bool, rounds: int = 0) -> Surface:
    """With its curves in a design's units, or back in those of a fit."""
    frame = replace(surface.frame, bends=tuple(replace(bend, finished=finished) for bend in surface.frame.bends))
    fitter = Fitter(frame, pieces)
    return fitter.fitted(fitter.refreshed(fitter.fitted(replace(surface, frame=frame), 0)), rounds)


def refitted(surface: Surface, pieces: Pieces) -> Surface:
    """The same structure, on other steps."""
    return _pinned(surface, pieces, False, _FULL)


def sketch_surface(
    steps: Steps, layout: Layout, bends: tuple[Bend, ...], structures: tuple[Structure, ...]
) -> Fitted | None:
    """Quickly, with no search for a structure. None if the logs show no curve."""
    pieces = pieces_of(steps, layout, SURVEYED)
    if pieces is None or pieces.steps < STEPS_PER_PARAMETER * (layout.width + _WEIGHTS):
        return None
    surface, fitter = _started(layout, pieces, bends, structures)
    straight = fitter.straight(structures)
    if surface.criterion > straight.criterion - _CURVED:
        return None
    assert straight.deviations is not None and surface.deviations is not None
    gain = float((straight.deviations / surface.deviations).max() ** 2)
    return Fitted(_pinned(fitter.fitted(fitter.refreshed(surface), _FULL), pieces, True), (), gain)


def _with_valve(surface: Surface, pieces: Pieces, inputs: Channels) -> Surface | None:
    """The same plant if its second lag comes before the inputs' curves. None if that would make no difference."""
    ratios = [np.ptp(np.log(table.slopes)) for table in surface.tables[-len(inputs) :]]
    if max(ratios) < _BENT and not any(inputs.curves):
        return None
    found = None
    for _ in range(2):  # the lag is that of the last fit
        own = [np.append(1.0, -each.row[surface.frame.columns[i]]) for i, each in enumerate(surface.equations)]
        second = max((np.sort(np.roots(lags))[-2] for lags in own), key=np.real) if len(own[0]) > 2 else 0.0
        if np.imag(second) or not _QUICKEST_VALVE < np.real(second) < 1:
            break
        frame = replace(surface.frame, valve=Valve(float(np.real(second)), inputs))
        found = surface = Fitter(frame, pieces).fitted(replace(surface, frame=frame), _FULL)
    return found


def _rivals(best: Surface, tried: list[Surface], steps: int) -> list[Surface]:
    """Of those that the logs do not rule out, the two that differ most under quick commands: the one that answers
    soonest, and the one with the other kind of valve, or else the one that answers last."""

    def order(surface: Surface) -> int:
        return sum(each.structure.order for each in surface.equations)

    def onset(surface: Surface) -> tuple[int, float]:
        return _dead_time(surface), _score(surface, steps)

    # A further lag costs a rival nothing: the question is whether the logs rule it out, not whether they need it.
    least = _score(best, steps) + _RULED_OUT
    allowed = [each for each in tried if _score(each, steps) < least + _LAG * (order(each) > order(best))]
    if not allowed:
        return []
    valves = [each for each in allowed if (each.frame.valve is None) != (best.frame.valve is None)]
    second = min(valves, key=lambda each: each.criterion) if valves else max(allowed, key=_dead_time)
    return list(dict.fromkeys([min(allowed, key=onset), second]))


def _like(linear: InnovationFit, most: History) -> tuple[Structure, ...]:
    """The structures of a linear fit, as far as a surface can have them."""
    found = []
    for own, equation in zip(linear.structures, linear.equations, strict=True):
        order, firsts = min(own.order, most.readings), [min(lags.start, most.inputs - 1) for lags in own.taps]
        stops = (min(lags.stop, lags.start + order + 1, most.inputs) for lags in own.taps)
        found.append(Structure(order, tuple(map(range, firsts, stops)), equation.noise))
    return tuple(found)


def fit_surface(linear: InnovationFit, inputs: Channels, bends: tuple[Bend, ...]) -> Fitted | None:
    """None if the logs' unbroken runs are too short.

    A strong curve misleads a linear fit, so one search grows from a single lag. That one can take a wandering load for
    a lag, so another stays near the linear fit.
    """
    if (layout := _layout(linear.steps)) is None or (pieces := pieces_of(linear.steps, layout, _MOST_STEPS)) is None:
        return None
    own = _like(linear.simpler or linear, layout.history)
    least = tuple(Structure(1, tuple(lags[:1] for lags in each.taps), _FIRST) for each in own)
    tried, ends, score = list[Surface](), [], partial(_score, steps=pieces.steps)
    for first, search in (least, _settled), (own, _climbed):
        surface, fitter = _started(layout, pieces, bends, first)
        for state in range(layout.states):
            surface, *others = search(fitter, surface, state, first[state])
            tried += others
        ends.append(surface)
    surface, other = sorted(ends, key=score)
    tried.append(other)
    lagging = min(
        (each for each in (surface, *tried) if each.equations[0].structure.order > 1), key=score, default=surface
    )
    if behind := _with_valve(lagging, pieces, inputs):
        surface, other = sorted((surface, behind), key=score)
        tried.append(other)
    rivals = _rivals(surface, tried, pieces.steps)
    best, *others = (_pinned(each, pieces, True) for each in (surface, *rivals))
    return Fitted(best, tuple(others))
