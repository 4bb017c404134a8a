"""Choose each state's order, dead times and noise by Schwarz's criterion."""

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.signal import lfilter

from plantguard_runtime.core.design import Array, History, Layout
from plantguard_runtime.core.tolerances import ABSURD
from plantguard_runtime.design_file import MOST_LAGS, MOST_MEMORY

from ..history.lengths import STEPS_PER_PARAMETER, SURVEYED
from ..history.regressors import input_columns, layout_with, load_columns, reading_columns
from ..steps import HELD_OUT, Indices, Steps
from .pieces import Bends, Pieces, pieces_of, with_bends
from .prediction_error import Equation, Noise, best_noise, equation, triangle, whitened

_MOST_ORDER = 4  # two lags, a slow mass and a sensor; more is left to a history
_MOST_FITTED = 60_000  # steps of the last fit: with more, the plant's own changes outweigh what is gained
_FIRST_POLE, _ADDED_POLES = 0.6, (0.3, 0.9)  # of C, to start from: an added lag may be fast or slow
_MOST_WANDER = 2  # poles of that load: two make a cycle, such as the day's
# A long log lets a further order fit a curve or a load as if it were a lag. So that order must also explain this share
# of the variance, or change the step response by this share of its size.
_CLEAR_GAIN, _CLEAR_CHANGE = 0.04, 0.1
_LATENESS = 1.5  # on the criterion, for each sample of dead time: where the logs cannot tell, a short one is likelier
_RULED_OUT, _MOST_SHIFT = 9.0, 4  # on the criterion, which is three standard errors; and samples of dead time each way
_SLOW_ZERO, _FAIRLY_SLOW = 0.03, 0.1  # from 1: slower than any observer that is tried, and than most
_COMPARED = 300  # samples of that response
_WANDER = Noise(np.array([1.0, -0.9]), np.array([1.0, -0.99]))  # a slow load that nobody measures


class Structure(NamedTuple):
    """One state's equation."""

    order: int  # past samples of the readings and the loads
    taps: tuple[range, ...]  # for each input, the lags at which it acts
    noise: Noise
    criterion: float = np.inf  # lower is better
    bends: Bends = ()  # fitted beside the linear terms and then dropped, so that a curve is not taken for a lag

    def columns(self, layout: Layout, offset: bool) -> Indices:
        taps = [input_columns(layout)[lags, j] for j, lags in enumerate(self.taps)]
        past = reading_columns(layout)[: self.order].ravel(), load_columns(layout)[: self.order].ravel()
        return np.concatenate([*past, *taps, np.array([layout.width - 1] if offset else [], int)])


def has_slow_zero(inputs: Iterable[Array], within: float = _SLOW_ZERO) -> bool:
    """Of any input's taps."""
    return any((np.abs(np.roots(taps) - 1) < within).any() for taps in inputs)


@dataclass(frozen=True, eq=False)
class InnovationFit:
    steps: Steps  # with no history
    offset: bool
    layout: Layout
    structures: tuple[Structure, ...]
    equations: tuple[Equation, ...]  # as wide as z
    rivals: tuple[tuple[Structure, ...], ...] = ()  # for each state, the best of each other order
    others: tuple["InnovationFit", ...] = ()  # with the other dead times and lags that the logs allow

    @cached_property
    def rows(self) -> Array:
        return np.array([each.row for each in self.equations])

    @cached_property
    def earlier(self) -> "InnovationFit | None":
        """Fitted to the steps that are not held out."""
        return self.refitted(np.arange(len(self.steps)) < (1 - HELD_OUT) * len(self.steps))

    @cached_property
    def simpler(self) -> "InnovationFit | None":
        """With an order less for each state that has a slow hidden motion, such as a wall's. It then counts as a load.

        Such a motion shows as a slow zero. No input can hurry it, so a plan that follows it may never end. The
        states share one observer, so the others then lose a fairly slow motion too.
        """
        structures, taps = list(self.structures), self.rows[:, input_columns(self.layout)].swapaxes(1, 2)
        within = _FAIRLY_SLOW if any(map(has_slow_zero, taps)) else 0.0
        for state, rivals in enumerate(self.rivals):
            lower = [each for each in rivals if each.order == structures[state].order - 1]
            if lower and has_slow_zero(taps[state], within):
                structures[state] = lower[0]
        if all(new is old for new, old in zip(structures, self.structures, strict=True)):
            return None
        fit = fit_structures(self.steps, self.offset, tuple(structures))
        return fit and dataclasses.replace(fit, others=(self, *self.others))

    def refitted(self, use: NDArray[np.bool_]) -> "InnovationFit | None":
        """The same structure, on some of the steps."""
        return fit_structures(self.steps, self.offset, self.structures, use)


def _signals(pieces: Pieces, state: int, kept: Indices) -> Array:
    return np.vstack([pieces.z[kept], pieces.successors[state, None]])


class _Chooser:
    def __init__(self, pieces: Pieces, layout: Layout, state: int, offset: bool, bends: Bends) -> None:
        self._pieces, self._layout, self._state, self._offset = with_bends(pieces, layout, bends), layout, state, offset
        self._bends = bends

    def _columns(self, structure: Structure) -> Indices:
        bends = np.arange(self._layout.width, len(self._pieces.z))
        return np.append(structure.columns(self._layout, self._offset), bends)

    def _criterion(self, square: float, parameters: int) -> float:
        count = self._pieces.steps
        return float(count * np.log(square + 1e-300) + parameters * np.log(count))

    def _taps(self, order: int, noise: Noise) -> tuple[range, ...]:
        """With the noise held, each input in turn takes its best dead time. One tap more is a part of a period."""
        layout, most = self._layout, self._layout.history.inputs
        square = triangle(whitened(_signals(self._pieces, self._state, np.arange(len(self._pieces.z))), noise))
        taps = [range(most)] * layout.inputs
        choices = [range(first, stop) for first in range(most) for stop in range(first + 1, first + order + 2)]

        def criterion(j: int, lags: range) -> float:
            z = square[:, kept := self._columns(Structure(order, (*taps[:j], lags, *taps[j + 1 :]), noise))]
            row = np.linalg.lstsq(z, square[:, -1], rcond=1e-10)[0]
            own = row[np.isin(kept, input_columns(layout)[:, j])]
            # A plant has fewer zeros than lags, and a part of a period adds no change of sign. This would fit noise.
            if np.count_nonzero(np.diff(np.sign(own))) >= order:
                return np.inf
            left = square[:, -1] - z @ row
            return self._criterion(float(left @ left), z.shape[1]) + _LATENESS * lags.start

        for j in range(layout.inputs):
            taps[j] = min((lags for lags in choices if lags.stop <= most), key=lambda lags: criterion(j, lags))
        return tuple(taps)

    def fitted(self, order: int, noise: Noise) -> Structure:
        """The taps depend on the noise, and the noise on them, so each is chosen twice."""
        structure = Structure(order, (), noise)
        for _ in range(2):
            if (taps := self._taps(order, structure.noise)) == structure.taps:
                break
            structure = self._scored(structure._replace(taps=taps))
        return structure

    def _scored(self, structure: Structure) -> Structure:
        kept = self._columns(structure)
        noise, square = best_noise(_signals(self._pieces, self._state, kept), structure.noise)
        return structure._replace(
            noise=noise, criterion=self._criterion(square, self._parameters(structure)), bends=self._bends
        )

    def _shifted(self, structure: Structure, j: int) -> list[Structure]:
        """With each dead time of one input that the logs allow, from the shortest, and with its own noise."""
        found = [structure]
        for way in -1, 1:
            last = structure
            for _ in range(_MOST_SHIFT):
                lags = range(last.taps[j].start + way, last.taps[j].stop + way)
                if lags.start < 0 or lags.stop > self._layout.history.inputs:
                    break
                found.append(last := self._scored(last._replace(taps=(*last.taps[:j], lags, *last.taps[j + 1 :]))))
                if last.criterion > min(each.criterion for each in found) + _RULED_OUT:
                    break
        least = min(each.criterion for each in found)
        return sorted(
            (each for each in found if each.criterion <= least + _RULED_OUT), key=lambda each: each.taps[j].start
        )

    def dead_times(self, structure: Structure) -> list[Structure]:
        """A smooth input leaves a dead time in doubt. First comes the middle choice, and then the ends of the doubt."""
        ends = []
        for j in range(self._layout.inputs):
            allowed = self._shifted(structure, j)
            structure = min(allowed[(len(allowed) - 1) // 2], allowed[len(allowed) // 2], key=attrgetter("criterion"))
            ends += [each for each in (allowed[0], allowed[-1]) if each is not structure]
        return [structure, *ends]

    def sooner(self, structure: Structure) -> list[Structure]:
        """What looks like a dead time may be a further lag, or a start the wrong way. This is the earliest such model.

        Its extra parameters cost it nothing: the question is whether the logs rule it out, not whether they need it.
        """
        order = min(max(structure.order, 2), self._layout.history.readings)
        C = np.convolve(structure.noise.C, np.poly([_FIRST_POLE] * (order - structure.order)))
        last, found = Structure(order, structure.taps, structure.noise._replace(C=C)), []
        for shift in range(max(lags.start for lags in structure.taps) + 1):
            firsts = (max(lags.start - shift, 0) for lags in structure.taps)
            taps = tuple(range(first, min(first + order, self._layout.history.inputs)) for first in firsts)
            last = self._scored(last._replace(taps=taps))
            if self._misfit(last) > self._misfit(structure) + _RULED_OUT:
                break
            found = [last]
        return found

    def allowed(self, orders: list[Structure]) -> list[Structure]:
        """First the structure to use, and then the most different of those that the logs allow as well."""
        chosen, *ends = self.dead_times(orders[0])
        better = [each for each in orders[1:2] if each.criterion < chosen.criterion - _RULED_OUT]
        return [chosen, *ends, *self.sooner(chosen), *better]

    def _misfit(self, structure: Structure) -> float:
        """The criterion, with no charge for the parameters."""
        return structure.criterion - self._criterion(1.0, self._parameters(structure))

    def _parameters(self, structure: Structure) -> int:
        return len(structure.columns(self._layout, self._offset)) + len(structure.noise.C) + len(structure.noise.D)

    def by_order(self) -> list[Structure]:
        """The best of each order, until one gains nothing. The chosen one is first."""
        found: list[Structure] = []
        starts: list[Array] = [np.array([1.0, -_FIRST_POLE])]
        for order in range(1, self._layout.history.readings + 1):
            steady = min((self.fitted(order, Noise(C, np.ones(1))) for C in starts), key=lambda each: each.criterion)
            best = steady
            for _ in range(_MOST_WANDER):
                wandering = self.fitted(order, Noise(*map(np.convolve, best.noise, _WANDER)))
                if wandering.criterion >= best.criterion:
                    break
                best = wandering
            found.append(best)
            if order > 1 and found[-1].criterion > found[-2].criterion:
                break
            starts = [np.convolve(steady.noise.C, [1.0, -pole]) for pole in _ADDED_POLES]
        found.sort(key=lambda each: each.criterion)
        chosen = min((each for each in found if self._serves_for(each, found[0])), key=lambda each: each.order)
        return [chosen, *(each for each in found if each is not chosen)]

    def _serves_for(self, structure: Structure, best: Structure) -> bool:
        # A second lag shapes the first samples of the response, which a step hardly shows and a guard depends on.
        if (
            structure.order < min(best.order, 2)
            or structure.criterion > best.criterion + _CLEAR_GAIN * self._pieces.steps
        ):
            return False
        own, other = self._step_responses(structure), self._step_responses(best)
        return bool(np.abs(own - other).max() <= _CLEAR_CHANGE * np.abs(other).max())

    def _step_responses(self, structure: Structure) -> Array:
        """To each input, with the other states held."""
        layout, kept = self._layout, self._columns(structure)
        row = np.zeros(len(self._pieces.z))
        row[kept] = equation(_signals(self._pieces, self._state, kept), structure.noise).row
        lags = np.append(1.0, -row[reading_columns(layout)[:, self._state]])
        responses = [lfilter(taps, lags, np.ones(_COMPARED)) for taps in row[input_columns(layout)].T]
        return np.asarray(np.clip(np.nan_to_num(responses), -ABSURD, ABSURD))  # a fit to a controller may run away


def _widest(steps: Steps) -> tuple[Layout, Pieces] | None:
    """The longest memory that a design can hold, with its observer, and that the logs are long enough for."""
    shapes = [History(order, lags) for order in range(_MOST_ORDER, 0, -1) for lags in (MOST_LAGS, 8, 4, 2, 1)]
    for history in sorted(shapes, key=lambda shape: -min(shape.readings, 3) * shape.inputs):
        layout = layout_with(steps.layout, history)
        if layout_with(layout, history, history.readings).size <= MOST_MEMORY:
            pieces = pieces_of(steps, layout, SURVEYED)
            if pieces and pieces.steps >= STEPS_PER_PARAMETER * (layout.width + history.readings):
                return layout, pieces
    return None


def fit_structures(
    steps: Steps, offset: bool, structures: tuple[Structure, ...], use: NDArray[np.bool_] | None = None
) -> InnovationFit | None:
    lags = max(taps.stop for each in structures for taps in each.taps)
    layout = layout_with(steps.layout, History(max(each.order for each in structures), lags))
    pieces = pieces_of(steps, layout, _MOST_FITTED, use)
    if pieces is None or pieces.steps < 2 * layout.width:
        return None
    equations, pick = [], np.eye(layout.width)
    for state, structure in enumerate(structures):
        kept = structure.columns(layout, offset)
        bent = with_bends(pieces, layout, structure.bends)
        signals = _signals(bent, state, np.r_[kept, layout.width : len(bent.z)])
        own = equation(signals, best_noise(signals, structure.noise)[0])
        own = own._replace(row=own.row[: len(kept)], uncertainty=own.uncertainty[: len(kept)])
        # A wandering load leaves the constant nearly free, so it is set to give the errors no mean.
        if offset:
            own.row[-1] += (signals[-1] - np.tensordot(own.row, signals[: len(kept)], 1)).mean()
        equations.append(own._replace(row=own.row @ pick[kept], uncertainty=pick[:, kept] @ own.uncertainty))
    return InnovationFit(steps, offset, layout, structures, tuple(equations))


def fit_innovations(steps: Steps, offset: bool, bends: list[Bends] | None = None) -> InnovationFit | None:
    """None if the logs' unbroken runs are too short. `bends` has an entry for each state."""
    if (widest := _widest(steps)) is None:
        return None
    layout, pieces = widest
    choosers = [
        _Chooser(pieces, layout, state, offset, bends[state] if bends else ()) for state in range(layout.states)
    ]
    ranked = [chooser.by_order() for chooser in choosers]
    timings = [chooser.allowed(orders) for chooser, orders in zip(choosers, ranked, strict=True)]
    # Each state's equation is judged alone, so one fit can hold a different choice for each.
    fit, *others = (
        fit_structures(steps, offset, tuple(each[k % len(each)] for each in timings))
        for k in range(max(map(len, timings)))
    )
    rivals = tuple(tuple(each[1:]) for each in ranked)
    return fit and dataclasses.replace(fit, rivals=rivals, others=tuple(other for other in others if other))
