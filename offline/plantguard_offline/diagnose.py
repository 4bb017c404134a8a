"""When there is no design, say why from the search's records, and offer the changes that were tried and gave one."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from plantguard_runtime.core.design import Array
from plantguard_runtime.errors import DesignError

from .cures import cures_that_work, estimating, quick_search
from .models.behaviour import lateness
from .models.disturbance import ContradictionError
from .models.excitation import channel_names
from .models.identify import ESTIMATE_MARGIN, Identified
from .readers.decoding import quoted
from .search.attempts import Cause, Outcome
from .search.candidate import Candidate
from .sets.family import exists
from .sets.growth import Progress
from .sets.noise_loss import noise_loss
from .sets.problem import Problem, regulator
from .spec.plant import Plant
from .spec.plant_logs import Log

_QUIET = 0.1  # an input whose logged spread is below this, in half-ranges, is poorly excited
_PINNED = 0.01  # of the rows: so many at the very top or bottom of a reading is a sensor at the end of its range
_ANYWAY = "\n--accept-unvalidated designs on it anyway. The design then carries that warning, and promises nothing."


def no_invariant_set(plant: Plant, logs: list[Log], progress: Progress) -> DesignError:
    return refusal(plant, logs, quick_search(plant, logs), progress)


def refusal(
    plant: Plant, logs: list[Log], outcome: Outcome, progress: Progress, curve: str | None = None
) -> DesignError:
    """Why the search found nothing. `curve` says how the plant is not linear, if it is not."""
    progress("No design: trying changes to find the cause")
    fitted = [rejection.candidate for rejection in outcome.rejected if rejection.candidate]
    errors = [rejection.error for rejection in outcome.rejected if rejection.error]
    # A model with a memory that barely gains on the plain one tells no more about the cause.
    nearest = sorted(fitted, key=lambda candidate: candidate.loss * (2 if candidate.found.remembers else 1))
    supported = next((candidate for candidate in nearest if not candidate.verdict.failures), None)
    first = outcome.rejected[0]
    if not fitted or (first.cause == Cause.UNFITTED and not supported and plant.history is None):
        error = _unfitted(plant, logs, errors)
        return DesignError(f"{error}\n- {curve}") if curve else error
    simplest = min(fitted, key=lambda candidate: candidate.found.layout.width)
    candidate = supported or min(fitted, key=lambda candidate: float(np.prod(candidate.found.evidence.bound)))
    cures = cures_that_work(plant, logs, candidate)
    findings = list(candidate.survey.warnings)
    # A wild reading, or a sensor at the end of its span, can look like a curve.
    if not any(cure.is_whole_cause for cure in cures):
        if curve:
            findings = [*_pinned(plant, logs), curve, *findings]
        if supported:
            plain = first.candidate.verdict.failures.values() if first.candidate else ()
            findings += [*_pinned(plant, logs), *plain, _physics(candidate)]
        else:
            findings += [*_unsupported(simplest, candidate), *_pinned(plant, logs), *map(str, errors[-1:])]
    lines = "".join(f"\n- {line}" for line in dict.fromkeys([*findings, *(cure.text for cure in cures)]))
    if supported:
        return DesignError("No invariant set was found, so there is no safe place to keep the plant." + lines)
    return DesignError("The logs do not support a model of this plant." + lines + _ANYWAY)


def _unfitted(plant: Plant, logs: list[Log], errors: list[DesignError]) -> DesignError:
    """No model could be fitted. A bound that is contradicted may be right, and the model too plain."""
    contradictions = [error for error in errors if isinstance(error, ContradictionError)]
    if not contradictions:
        return errors[0]
    lines = [str(contradictions[0])]
    rejected = quick_search(estimating(plant), logs).rejected
    if rejected and (plain := rejected[0].candidate):
        lines += [failure for check, failure in plain.verdict.failures.items() if check in ("order", "past")]
    return DesignError("\n- ".join([*lines, *(cure.text for cure in cures_that_work(plant, logs, None))]))


def _unsupported(simplest: Candidate, best_fit: Candidate) -> list[str]:
    """What the simplest model lacks of the past comes first, since it names the lag."""
    failures = dict(best_fit.verdict.failures)
    past = simplest.verdict.failures.get("past") or failures.get("past")
    failures.pop("past", None)
    return [past, *failures.values()] if past else list(failures.values())


def _pinned(plant: Plant, logs: list[Log]) -> Iterator[str]:
    for name, column in zip(plant.states.names, np.vstack([log.states for log in logs]).T, strict=True):
        values, counts = np.unique(column[np.isfinite(column)], return_counts=True)
        for end, inner in (0, counts[1:6]), (-1, counts[-6:-1]):
            if counts[end] > max(_PINNED * len(column), 5 * inner.max(initial=1)):
                yield (
                    f"{quoted(name)} stays at {values[end]:g} in {counts[end]} rows: the sensor or the plant saturates "
                    "there, which no linear model follows."
                )


def _works(problem: Problem, uncertainty: float = 1.0, disturbance: Array | float = 1.0) -> bool:
    model = problem.model
    model = dataclasses.replace(
        model, generators=model.generators * uncertainty, disturbance=model.disturbance * disturbance
    )
    problem = dataclasses.replace(problem, model=model)
    return noise_loss(problem) < 1 if problem.shape.lags > 1 or problem.shape.errors else exists(problem)


def _least_excited(plant: Plant, found: Identified) -> str:
    """The channel that moves least on its own, once the others have explained what they can."""
    layout, n = found.steps.layout, len(plant.states) + len(plant.loads)
    z = found.steps.z[:, np.r_[layout.reading, layout.load, layout.input, -1]]
    own = 1 / np.sqrt(np.diag(np.linalg.pinv(z.T @ z / len(z)))[:-1])
    worst = n + own[n:].argmin() if own[n:].min() < _QUIET else own.argmin()
    return f"{channel_names(plant)[worst]}, whose independent movement is {own[worst] / 2:.2%} of its range"


def _physics(candidate: Candidate) -> str:
    plant, found, problem = candidate.plant, candidate.found, candidate.problem
    n, m = len(plant.states), len(plant.inputs)
    # A single fit carries its uncertainty in W, as whatever is more than the logs' worst step asks for.
    known = np.minimum(ESTIMATE_MARGIN * found.evidence.bound / (np.ptp(found.model.disturbance, axis=0) / 2), 1.0)
    if _works(problem, 0.0, known if found.remembers and all(found.estimated) else 1.0):
        return (
            f"The logs leave the model too uncertain; with an exact model there is a design. The least excited is "
            f"{_least_excited(plant, found)}. Log longer runs with larger moves of it (plantguard collect)."
        )
    step = found.layout.transition(problem.model.centre)
    if regulator(step[:, found.layout.memory], step[:, found.layout.input], np.eye(len(step)), np.eye(m)) is None:
        return "The plant has an unstable or drifting motion that no input acts on. Check the columns."
    for factor in 0.5, 0.2, 0.05, 0.01:
        if _works(problem, factor, factor):
            alone = [i for i in range(n) if _works(problem, factor, np.where(np.arange(n) == i, factor, 1.0))]
            bounds = np.ptp(problem.model.disturbance, axis=0) / 2 * plant.states.scale
            which = (" or " if alone else " and ").join(
                f"{quoted(plant.states.names[i])} ({bounds[i]:.3g} a step)" for i in alone or range(n)
            )
            late = " and ".join(lateness(plant.inputs, found.model.centre, found.layout))
            return (
                f"The disturbance on {which} outweighs the actuators{f', given that {late}' if late else ''}. At "
                f"{factor:g} times that, with the model known that much better, there is a design. It holds the noise, "
                "and whatever is not linear over the logged range."
            )
    return (
        "Even a hundredth of the disturbance gives no design: the inputs barely act on some motion of the plant, or "
        f"the period is far shorter than its response. The least excited is {_least_excited(plant, found)}."
    )
