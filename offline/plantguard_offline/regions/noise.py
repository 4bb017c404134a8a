"""What chance adds to the errors of a region's observer, and to their sums.

The worst in all the logs counts in every region, since a load that came in one can come in any. Only the sensor's part
follows the state's curve.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls
from scipy.signal import lfilter

from plantguard_runtime.core.design import Array
from plantguard_runtime.core.shape.regions import SETTLED

from ..models.error_sums import Bank, bank_of
from ..models.identify import Identified, estimated_bound
from ..models.innovation.observer import start_samples
from ..models.least_squares import SMALLEST_BOUND
from ..spec.plant import Plant
from .curved_plant import CurvedPlant

_FEWEST_SUMMED = 500  # steps, as for one model's sums


class _Spread(NamedTuple):
    """Of one series of errors."""

    variances: Array  # the sensor's where the curve has a slope of 1, and the rest
    worst: float  # in deviations, as the next is
    bound: float

    def deviation(self, slope: float) -> float:
        return float(np.sqrt(self.variances @ [slope**2, 1.0]))


def _spread(errors: Array, slopes: Array) -> _Spread:
    parts, variance = np.column_stack([slopes**2, np.ones(len(errors))]), np.ones(len(errors))
    for _ in range(3):
        own = nnls(parts / variance[:, None], errors**2 / variance)[0] + [0, SMALLEST_BOUND**2]
        variance = parts @ own / (parts @ own).mean()
    worst = np.abs(errors := errors / np.sqrt(parts @ own)).max()
    return _Spread(own, float(worst), float(estimated_bound(errors, worst)))


class Noise:
    def __init__(self, curved: CurvedPlant) -> None:
        self._curved, self._found = curved, dict[float, list[_Spread]]()

    def _logged(self, observer: Array) -> tuple[Array, Array]:
        """By state, in runs: the surface's errors once the observer has settled, and the curve's slope at each."""
        curved, steps = self._curved, self._curved.steps
        kept = steps.in_runs[steps.ages[steps.in_runs] >= min(start_samples(observer), np.median(steps.ages))]
        tables = enumerate(curved.surface.tables[: steps.layout.states])
        slopes = [table.slope_at(curved.sample.z[kept, state]) for state, table in tables]
        return steps.filtered(observer, curved.errors)[kept].T, np.array(slopes)

    def _spreads(self, observer: Array) -> list[_Spread]:
        if observer[1] not in self._found:
            self._found[observer[1]] = list(map(_spread, *self._logged(observer)))
        return self._found[observer[1]]

    def _steepest(self, plant: Plant) -> Array:
        learned = [bend.weights > 0 for bend in self._curved.surface.frame.bends[: len(plant.states)]]
        return np.where(learned, plant.states.scale / plant.states.least_scale, 1.0)

    def deviation(self, observer: Array, plant: Plant) -> Array:
        """`plant` is the region's own."""
        return np.array(list(map(_Spread.deviation, self._spreads(observer), self._steepest(plant))))

    def bound(self, observer: Array, plant: Plant) -> Array:
        return np.asarray(self.deviation(observer, plant) * [each.bound for each in self._spreads(observer)])

    def banks(self, found: Identified, plant: Plant) -> list[Bank] | None:
        """None if the logs are too short. A region's sums start when it takes over, on errors from outside its band."""
        (errors, slopes), observer, banks = self._logged(found.observer), found.observer, []
        if errors.shape[1] < _FEWEST_SUMMED * self._curved.steps.overlap:
            return None
        for state, (own, steepest) in enumerate(zip(errors, self._steepest(plant), strict=True)):
            bank = bank_of(found, state, own, own, np.arange(len(own)) >= len(own) // 2)
            wait = bank.start.shape[1]
            spreads = [_spread(each[wait:], slopes[state, wait:]) for each in bank.from_zero(own)]
            spread = np.array([each.deviation(steepest) for each in spreads])
            brought = SETTLED * found.model.bound[state] * (1 - lfilter([observer.sum()], observer, np.ones(wait)))
            start = np.hypot(bank.start * (spread / bank.spread)[:, None], bank.from_zero(brought))
            banks.append(Bank(bank.whitening, spread, spread * [each.worst for each in spreads], start))
        return banks
