"""When there is no design, find out why, by changing one thing at a time and trying again."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from plantguard_runtime.core.design import Array, History
from plantguard_runtime.errors import DesignError, PlantguardError

from .models.behaviour import lateness
from .models.disturbance import ContradictionError
from .models.excitation import channel_names
from .models.identify import ESTIMATE_MARGIN, Identified
from .models.outliers import wild_places, wild_steps
from .readers.decoding import quoted
from .search.attempts import Search
from .search.candidate import Candidate
from .sets.family import exists
from .sets.growth import Progress
from .sets.noise_loss import noise_loss
from .sets.problem import Problem, regulator
from .spec.plant import Plant
from .spec.plant_logs import Log

_LONGER = (2, 3, 5, 10, 20, 30, 60)  # round multiples of the period, which a user would want to type
_QUIET = 0.1  # an input whose logged spread is below this, in half-ranges, is poorly excited
_PINNED = 0.01  # of the rows: so many at the very top or bottom of a reading is a sensor at the end of its range
_ALLOWANCES = {
    "delay": "input_delay costs too much. Shorten it, or collect the logs with the same delay.",
    "clock": "The logs' clock is off sample_time, which costs too much. Set sample_time to the logs' own period.",
    "rounding": "The 32-bit numbers on the wire are too coarse for limits so far from zero. Log and send the "
    "deviation from a fixed value.",
}


def no_invariant_set(plant: Plant, logs: list[Log], progress: Progress) -> DesignError:
    search = Search(plant, logs, progress, quick=True)
    search.run()
    return refusal(plant, logs, search, progress)


def refusal(plant: Plant, logs: list[Log], search: Search, progress: Progress) -> DesignError:
    """Why `search` found nothing."""
    progress("No design: trying changes to find the cause")
    tried = [candidate for candidate in (search.plain, *search.histories) if candidate is not None]
    # A history that barely gains on the plain model tells no more about the cause.
    ordered = sorted(tried, key=lambda candidate: candidate.loss * (1 + (candidate is not search.plain)))
    candidate = next(filter(search.accepts, ordered), None)
    if not tried or (search.plain is None and search.errors and not candidate and plant.history is None):
        return _unfitted(plant, logs, search.errors)
    if candidate:
        heading = "No invariant set was found, so there is no safe place to keep the plant."
        findings = _outliers(plant, logs, candidate) or list(_settings(plant, logs, candidate))
        findings = findings or [*_pinned(plant, logs), *_physics(candidate), *_data(plant, logs, candidate)]
        if search.plain is not None and not search.accepts(search.plain):
            findings = [*search.plain.verdict.failures.values(), *findings]
        ending = ""
    else:
        candidate = search.histories[0] if search.histories else tried[0]
        heading = "The logs do not support a model of this plant."
        findings = _outliers(plant, logs, candidate) or [*_unsupported(plant, logs, tried[0], candidate, search.errors)]
        ending = (
            "\n--accept-unvalidated designs on it anyway. The design then carries that warning, and promises nothing."
        )
    lines = "".join(f"\n- {finding}" for finding in [*candidate.survey.warnings, *findings])
    return DesignError(heading + lines + ending)


def _designs(plant: Plant, logs: list[Log], **changes: Any) -> bool:
    try:
        return Search(dataclasses.replace(plant, **changes), logs, lambda _: None, quick=True).run() is not None
    except PlantguardError:
        return False


def _dropping(plant: Plant, logs: list[Log], count: int) -> bool:
    return _designs(plant, logs, data=dataclasses.replace(plant.data, drop_outliers=count))


def _works(problem: Problem, uncertainty: float = 1.0, disturbance: Array | float = 1.0) -> bool:
    model = problem.model
    model = dataclasses.replace(
        model, generators=model.generators * uncertainty, disturbance=model.disturbance * disturbance
    )
    problem = dataclasses.replace(problem, model=model)
    return noise_loss(problem) < 1 if problem.history != History() else exists(problem)


def _unfitted(plant: Plant, logs: list[Log], errors: list[DesignError]) -> DesignError:
    """No model could be fitted. A bound that is contradicted may be right, and the model too plain."""
    error = next((error for error in errors if isinstance(error, ContradictionError)), errors[0])
    if not isinstance(error, ContradictionError):
        return error
    search = Search(_estimating(plant), logs, lambda _: None, quick=True)
    search.run()
    failures = {} if search.plain is None else search.plain.verdict.failures
    causes = [failures[check] for check in ("order", "past") if check in failures]
    if "past" in failures and not plant.may_have_history:
        causes.append(_allow_history(plant))
    return DesignError("\n- ".join([str(error), *causes]))


def _estimating(plant: Plant) -> Plant:
    return dataclasses.replace(plant, disturbance=plant.disturbance * np.nan, disturbance_vertices=None)


def _allow_history(plant: Plant) -> str:
    keys = {'policy = "park"': plant.policy == "park", "history": plant.history is not None}
    keys |= {"model_set": plant.model_set == "zonotope"} | dict.fromkeys(plant.park_keys, True)
    given = " and ".join(key for key, present in keys.items() if present)
    return f"Remove {given} from [design], so that the history can be chosen from the logs."


def _unsupported(
    plant: Plant, logs: list[Log], first: Candidate, best: Candidate, errors: list[DesignError]
) -> Iterator[str]:
    """`first` has the least history that was tried, and `best` fits best."""
    failures = best.verdict.failures
    if "past" in first.verdict.failures:
        failures = failures | {"past": first.verdict.failures["past"]}
    yield from (failures[check] for check in sorted(failures, key=lambda check: check != "past"))
    if "order" in failures or "moves" in failures:
        return
    yield from _pinned(plant, logs)
    if "past" in best.verdict.failures and not best.survey.beyond_reach:
        if not plant.may_have_history or plant.history is not None:
            yield _allow_history(plant)
        elif errors:
            yield str(errors[-1])
        else:
            yield "No history that the logs are long enough for explains it. Log a longer run (plantguard collect)."
    yield from _longer_period(plant, logs, best)


def _outliers(plant: Plant, logs: list[Log], candidate: Candidate) -> list[str]:
    """Steps that stand far out are the whole cause, if dropping them gives a design."""
    steps = candidate.found.steps
    wild = wild_steps(steps) if any(candidate.found.estimated) else np.zeros(0, np.intp)
    # A history remembers a faulty reading for several steps, but only the two beside it need be dropped.
    for count in sorted({min(2, len(wild)), len(wild)} - {0}):
        if _dropping(plant, logs, total := plant.data.drop_outliers + count):
            return [
                f"A few steps drive the bound: {wild_places(steps, wild)}. If the fault is the sensor's, and cannot "
                f"recur, drop_outliers = {total} under [data] works."
            ]
    return []


def _pinned(plant: Plant, logs: list[Log]) -> Iterator[str]:
    for name, column in zip(plant.states.names, np.vstack([log.states for log in logs]).T, strict=True):
        values, counts = np.unique(column[np.isfinite(column)], return_counts=True)
        for end, inner in (0, counts[1:6]), (-1, counts[-6:-1]):
            if counts[end] > max(_PINNED * len(column), 5 * inner.max(initial=1)):
                yield (
                    f"{quoted(name)} stays at {values[end]:g} in {counts[end]} rows: the sensor or the plant saturates "
                    "there, which no linear model follows. Set `valid` to leave those rows out, and keep the limits "
                    "short of that value."
                )


def _settings(plant: Plant, logs: list[Log], candidate: Candidate) -> Iterator[str]:
    problem, found = candidate.problem, candidate.found
    if problem.terminal is not None and _works(dataclasses.replace(problem, terminal=None)):
        yield "The [design] terminal candidate holds no invariant set, but another set works. Enlarge or remove it."
    elif problem.domain is not None and _works(dataclasses.replace(problem, terminal=None, domain=None)):
        yield "The [design] domain holds no invariant set, but a larger set works. Enlarge or remove it."
    if plant.model_set == "zonotope" and _designs(plant, logs, model_set="membership"):
        yield 'The Lemma 1 model set is too wide for these logs. model_set = "membership" works.'
    elif plant.policy == "park" and not plant.park_keys and _designs(plant, logs, policy="filter"):
        yield 'The park policy finds no set here. policy = "filter" works.'
    elif plant.history is not None and _designs(plant, logs, history=None):
        yield f"history = {list(plant.history)} leaves no room. Remove it: the one chosen from the logs works."
    margin = candidate.plant.margin or 1.0
    if plant.margin is not None and margin > 1 and _designs(plant, logs, margin=1.0):
        yield f"A margin of {margin:g} times the bound leaves no room. margin = 1 under [design] works."
    if plant.sensor_error.any() and plant.estimates and _designs(plant, logs, sensor_error=0 * plant.sensor_error):
        yield (
            "sensor_error, on top of the noise that the logs already show, leaves no room. If it is a steady offset, "
            "remove it and move min and max in by that much: that works."
        )
    if found.own_disturbance is not None:
        own = dataclasses.replace(found.model, disturbance=found.own_disturbance).with_margin(margin)
        if _works(dataclasses.replace(problem, model=own)):
            yield _ALLOWANCES[max(found.allowances, key=lambda cause: found.allowances[cause].max())]


def _data(plant: Plant, logs: list[Log], candidate: Candidate) -> Iterator[str]:
    found = candidate.found
    if candidate.survey.warnings:
        return  # a design that these changes gave would be on the same doubtful model
    if plant.margin is None and candidate.plant.margin and _designs(plant, logs, margin=1.0):
        yield f"The default margin of {candidate.plant.margin:g} leaves no room. margin = 1 under [design] works."
    if any(found.estimated) and not plant.data.drop_outliers:
        for count in sorted({2, max(2, len(found.steps) // 200), max(2, len(found.steps) // 40)}):
            if _dropping(plant, logs, count):
                residuals = np.abs(found.steps.successors - found.steps.z @ (found.undelayed or found).evidence.fit.T)
                worst = found.steps.place(int((residuals / np.median(residuals + 1e-12, axis=0)).max(axis=1).argmax()))
                yield (
                    f"The worst steps drive the bound, such as {worst}. If they are sensor faults, "
                    f"drop_outliers = {count} under [data] works."
                )
                break
    yield from _longer_period(plant, logs, candidate)


def _longer_period(plant: Plant, logs: list[Log], candidate: Candidate) -> Iterator[str]:
    # A stated bound belongs to the stated period, so at another it has to be estimated.
    for factor in _LONGER if all(log.times is not None for log in logs) else ():
        if _designs(_estimating(plant), logs, sample_time=(period := factor * plant.sample_time)):
            how = "" if all(candidate.found.estimated) else " with `disturbance` removed, so that it is estimated"
            yield f"A longer period gives the inputs more time to act: sample_time = {period:g} works{how}."
            return


def _least_excited(plant: Plant, found: Identified) -> str:
    """The channel that moves least on its own, once the others have explained what they can."""
    n, m = len(plant.states), len(plant.inputs)
    z = np.hstack([found.steps.z[:, :n], found.steps.z[:, -1 - m :]])
    own = 1 / np.sqrt(np.diag(np.linalg.pinv(z.T @ z / len(z)))[:-1])
    worst = n + own[n:].argmin() if own[n:].min() < _QUIET else own.argmin()
    return f"{channel_names(plant)[worst]}, whose independent movement is {own[worst] / 2:.2%} of its range"


def _physics(candidate: Candidate) -> Iterator[str]:
    plant, found, problem = candidate.plant, candidate.found, candidate.problem
    n, m = len(plant.states), len(plant.inputs)
    # A single fit carries its uncertainty in W, as whatever is more than the logs' worst step asks for.
    known = np.minimum(ESTIMATE_MARGIN * found.evidence.bound / (np.ptp(found.model.disturbance, axis=0) / 2), 1.0)
    if _works(problem, 0.0, 1.0 if found.history == History() or not all(found.estimated) else known):
        yield (
            f"The logs leave the model too uncertain; with an exact model there is a design. The least excited is "
            f"{_least_excited(plant, found)}. Log longer runs with larger moves of it (plantguard collect)."
        )
        return
    step = found.history.transition(problem.model.centre, m)
    if regulator(step[:, : len(step)], step[:, len(step) : -1], np.eye(len(step)), np.eye(m)) is None:
        yield (
            "The plant has an unstable or drifting motion that no input acts on. Add an actuator, or check the columns."
        )
        return
    for factor in 0.5, 0.2, 0.05, 0.01:
        if _works(problem, factor, factor):
            alone = [i for i in range(n) if _works(problem, factor, np.where(np.arange(n) == i, factor, 1.0))]
            bounds = np.ptp(problem.model.disturbance, axis=0) / 2 * plant.states.scale
            which = (" or " if alone else " and ").join(
                f"{quoted(plant.states.names[i])} ({bounds[i]:.3g} a step)" for i in alone or range(n)
            )
            late = " and ".join(lateness(plant.inputs, found.model.centre, found.history))
            yield (
                f"The disturbance on {which} outweighs the actuators{f', given that {late}' * bool(late)}. At "
                f"{factor:g} times that, with the model known that much better, there is a design. It holds the noise, "
                "and whatever is not linear over the logged range. Reduce those, or widen the input or state limits."
            )
            return
    yield (
        "Even a hundredth of the disturbance gives no design: the inputs barely act on some motion of the plant, or "
        "the period is far shorter than its response. "
        f"Check `operating` and the input limits. The least excited is {_least_excited(plant, found)}."
    )
