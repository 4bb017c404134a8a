"""Whether the plant is curved, and what that comes to where the limits reach beyond the logs."""

import itertools

import numpy as np

from plantguard_runtime.core.design import Array, History

from ...spec.plant import Plant
from ..history.lengths import STEPS_PER_PARAMETER, SURVEYED
from ..history.regressors import input_columns, reading_columns, with_history
from ..least_squares import SMALLEST_BOUND, Fit
from ..steps import Steps
from ..unlogged.hostile import hostile_points

_MOST_TERMS = 120  # of a polynomial: every cubic of 7 channels
_FEW_TERMS = 30  # more would fit the noise as much as the curve
_SIGNIFICANT = 6.0  # standard deviations above what so many terms explain by chance: once in thousands of logs
_HIDDEN = 1.5  # the best fit takes up part of a curve, and sums of its errors hold more of it than of the noise
_RARE = 0.005  # of the steps at each end do not count toward how far a state went
_FURTHEST = 4.0  # times as far as the logs: beyond that, nothing can be told from them


def curves(channels: Array, most: int) -> Array:
    """Powers of the channels, and then their products, for as long as there is room for all of a kind."""
    each, terms = range(channels.shape[1]), list[tuple[int, ...]]()
    kinds: list[list[tuple[int, ...]]] = [
        [(i,) * power for power in (2, 3) for i in each],
        list(itertools.combinations(each, 2)),
        [term for term in itertools.combinations_with_replacement(each, 3) if term[0] != term[2]],
    ]
    for kind in kinds:
        terms += kind if len(terms) + len(kind) <= min(most, _MOST_TERMS) else []
    return np.column_stack([channels[:, :0], *(channels[:, term].prod(axis=1) for term in terms)])


def growth_beyond_logs(plant: Plant, steps: Steps, history: History) -> float:
    """By how many times a linear model's errors grow between the logs and the limits. 1 for a plant with no curve.

    `history` is the one that fits best. The curve's share of the errors is taken to grow as a parabola does.
    """
    long = with_history(steps, history, SURVEYED)
    z, periods = long.z, min(len(long), len(steps) / steps.overlap)
    readings = z[:, reading_columns(long.layout)]
    channels = [readings[:, 0], z[:, input_columns(long.layout)].mean(axis=1), z[:, long.layout.load]]
    channels += [readings[:, 1:].mean(axis=1)] if history.readings > 1 else []
    terms = curves(np.hstack(channels), min(int(periods) // STEPS_PER_PARAMETER // 2, _FEW_TERMS))
    if not terms.size:
        return 1.0
    line, bent = (Fit(v, long.successors) for v in (z, np.hstack([terms, z])))
    total, left = ((fit.residuals**2).mean(axis=0) + SMALLEST_BOUND**2 for fit in (line, bent))
    curved = periods * (total / left - 1) > terms.shape[1] + _SIGNIFICANT * np.sqrt(2 * terms.shape[1])
    if not curved.any():
        return 1.0
    hostile = hostile_points(plant, line.rows, long.layout)[:, long.layout.reading]
    low, high = np.quantile(long.readings, (_RARE, 1 - _RARE), axis=0)
    further = np.clip((np.abs(2 * hostile - low - high) / (high - low + SMALLEST_BOUND)).max(), 1, _FURTHEST)
    return float(1 + min(_HIDDEN * np.sqrt((1 - left / total)[curved].max()), 1.0) * (further**2 - 1))
