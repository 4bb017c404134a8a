"""Which histories the logs speak for, by Schwarz's information criterion."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from plantguard_runtime.core.design import History
from plantguard_runtime.design_file import MOST_LAGS, MOST_MEMORY

from ..least_squares import SMALLEST_BOUND, triangle_of
from ..steps import Steps
from .regressors import columns, layout_with, with_history

STEPS_PER_PARAMETER = 6  # with fewer, the fit absorbs the noise and the bound comes out too small
SURVEYED = 6000  # steps: more would not change the ranking
_READINGS = (1, 2, 3, 4, 6, 8, 12, 16)  # each about half as many again, since neighbours fit much alike
_LEAN = 1.4  # times the error; each input more must be learnt, and that can cost more than this
_KEPT = 0.5  # of the steps must have the whole past, or the rest of the logs would go unseen


class Score(NamedTuple):
    criterion: float  # lower is better
    error: float  # the geometric mean of the states' typical residuals


def scores(steps: Steps, histories: Sequence[History]) -> dict[History, Score]:
    """The criterion of each history that the logs are long enough for, all on the same steps."""
    n, having = steps.layout.states, [(steps.ages >= age).sum() for age in range(max(map(max, histories)))]
    usable = [
        history
        for history in histories
        if having[max(history) - 1]
        >= max(_KEPT * len(steps), STEPS_PER_PARAMETER * steps.overlap * layout_with(steps.layout, history).width)
    ]
    if not usable:
        return {}
    whole = History(*np.max(usable, axis=0).tolist())
    long = with_history(steps, whole, SURVEYED)
    count = min(len(long), having[max(whole) - 1] / steps.overlap)
    triangle = triangle_of(long.z, long.successors)
    targets, found = triangle[:, -n:], {}
    for history in usable:
        z = triangle[:, columns(layout_with(long.layout, history), long.layout)]
        variances = ((targets - z @ np.linalg.lstsq(z, targets, rcond=1e-10)[0]) ** 2).sum(axis=0) / len(long)
        misfit = np.log(variances + SMALLEST_BOUND**2)
        criterion = count * misfit.sum() + n * z.shape[1] * np.log(count)
        found[history] = Score(float(criterion), float(np.exp(misfit.mean() / 2)))
    return found


def candidates(steps: Steps) -> list[History]:
    """For each number of readings, the best number of inputs and the fewest that will do. The best fit is first."""
    every = [History(readings, inputs) for readings in _READINGS for inputs in range(1, MOST_LAGS + 1)]
    ranked = scores(steps, [history for history in every if layout_with(steps.layout, history).size <= MOST_MEMORY])
    best: dict[int, History] = {}
    for history in sorted(ranked, key=ranked.__getitem__):
        best.setdefault(history.readings, history)
    lean = (
        min(other for other in ranked if other.readings == readings and ranked[other].error <= _LEAN * ranked[it].error)
        for readings, it in best.items()
    )
    return list(dict.fromkeys([*best.values(), *lean]))
