"""Models in innovation form: one fit by prediction error, with observers from fast to slow."""

from collections.abc import Iterator

import numpy as np

from plantguard_runtime.core.design import Array
from plantguard_runtime.design_file import MOST_MEMORY
from plantguard_runtime.errors import DesignError

from ...models.history.regressors import layout_with
from ...models.innovation.observer import Observers
from ...models.innovation.structure import InnovationFit
from ...models.validation.verdict import Survey
from ...sets.problem_setup import pose_model
from ..candidate import Candidate, Effort

_POLES = (0.3, 0.5, 0.65, 0.77, 0.85, 0.9, 0.94, 0.97)  # each remembers about half as long again as the last
_MOST_POLES = 3  # a fourth would average no more noise away than slower poles do
_WORSE = 1.1  # times the least loss so far: slower poles will only lose more


def propose(survey: Survey, effort: Effort) -> Iterator[Candidate | DesignError]:
    """A stated bound is one on the error of a prediction from readings alone, so it gets no observer."""
    plant = survey.plant
    if plant.history is not None or not plant.estimates_all:
        return
    try:
        survey = survey.without_faults
    except DesignError:
        return  # the histories have recorded why
    if best := survey.reference:
        for fit in (best, best.simpler) if best.simpler else (best,):
            yield from _with_each_observer(survey, fit, effort)


def _with_each_observer(survey: Survey, fit: InnovationFit, effort: Effort) -> Iterator[Candidate]:
    observers = Observers(survey.plant, fit, list(survey.dropped))

    def candidate(observer: Array) -> Candidate:
        return Candidate(*pose_model(*observers.identify(observer)), survey)

    if fit.layout.lags > 1:
        yield candidate(np.ones(1))
    seen = set[tuple[float, ...]]()
    for poles in _families(fit):
        if layout_with(fit.layout, fit.layout.history, len(poles)).size > MOST_MEMORY:
            continue
        least = np.inf
        for slowest in _POLES[:: 2 if effort.quick else 1]:
            if (capped := tuple(np.minimum(poles, slowest))) in seen:
                continue
            seen.add(capped)
            try:
                yield (proposal := candidate(np.poly(capped).astype(float)))
            except DesignError:
                break  # the runs are too short for slower poles, too
            least = min(least, loss := proposal.beyond_the_logs(1.0).loss)
            if loss > _WORSE * least or slowest >= poles.max():
                break


def _families(fit: InnovationFit) -> list[Array]:
    """Sets of poles, each to be capped ever less: the fitted noise's, which leave white errors, and all alike."""
    order, noisiest = fit.layout.history.readings, max(fit.equations, key=lambda each: each.deviation)
    # The slowest poles of a wandering load's filter only undo its D.
    fitted = np.sort(np.roots(noisiest.noise.C).real)[: len(noisiest.noise.C) - len(noisiest.noise.D)]
    fitted = fitted[fitted > _POLES[0] / 2]
    alike = [np.ones(count) for count in range(min(order, _MOST_POLES), min(order + 1, _MOST_POLES) + 1)]
    return [fitted, *alike] if len(fitted) > 1 else alike
