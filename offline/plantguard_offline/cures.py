"""Changes to the plant file that might give a design. Each is tried, and only those that work are offered."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from plantguard_runtime.core.design import Actuator
from plantguard_runtime.errors import PlantguardError

from .models.outliers import wild_places, wild_steps
from .search.attempts import Outcome, search, surveys_of
from .search.candidate import Candidate, Effort
from .spec.plant import Plant
from .spec.plant_logs import Log

_LONGER = (2, 3, 5, 10, 20, 30, 60)  # round multiples of the period, which a user would want to type
_MOST_CURES = 3  # each trial costs a search, and the likeliest come first
_NOTICEABLE = 0.1  # of the bound: a smaller allowance is not the cause, even if the plant is on the edge


class Cure(NamedTuple):
    text: str
    plant: Plant  # with the change made
    is_whole_cause: bool = False  # if it works, nothing else need be said


def quick_search(plant: Plant, logs: list[Log]) -> Outcome:
    return search(surveys_of(plant, logs), lambda _: None, Effort(quick=True))


def estimating(plant: Plant) -> Plant:
    return dataclasses.replace(plant, disturbance=plant.disturbance * np.nan, disturbance_vertices=None)


def cures_that_work(plant: Plant, logs: list[Log], candidate: Candidate | None) -> list[Cure]:
    """The likeliest first. `candidate` came nearest to a design, and is None if no model could be fitted."""
    late = candidate and (candidate.survey.row_is_late or "order" in candidate.verdict.failures)
    if late and plant.data.input_row == "same" and _gives_a_design(plant, [*map(_input_from_next_row, logs)]):
        return [Cure('input_row = "after" under [data] works.', plant)]
    groups = [_history_keys(plant)]
    if candidate:
        groups = [_wild_readings(plant, candidate), *([cure] for cure in _settings(plant, candidate)), *groups]
        if not candidate.verdict.is_about_the_logs:
            groups += [_quicker_actuators(plant), _longer_periods(plant, logs)]
            groups += [_worst_steps(plant, candidate), _default_margin(plant, candidate)]
    found: list[Cure] = []
    for group in groups:  # each holds ever larger changes of one key
        if cure := next((cure for cure in group if _gives_a_design(cure.plant, logs)), None):
            found.append(cure)
        if len(found) == _MOST_CURES or (found and found[0].is_whole_cause):
            break
    return found


def _gives_a_design(plant: Plant, logs: list[Log]) -> bool:
    try:
        return quick_search(plant, logs).best is not None
    except PlantguardError:
        return False


def _input_from_next_row(log: Log) -> Log:
    return dataclasses.replace(log, inputs=np.vstack([log.inputs[1:], np.full_like(log.inputs[:1], np.nan)]))


def _dropping(plant: Plant, count: int) -> Plant:
    return dataclasses.replace(plant, data=dataclasses.replace(plant.data, drop_outliers=count))


def _wild_readings(plant: Plant, candidate: Candidate) -> list[Cure]:
    steps = candidate.found.steps
    wild = wild_steps(steps) if any(candidate.found.estimated) else np.zeros(0, np.intp)
    # A history remembers a faulty reading for several steps, but only the two beside it need be dropped.
    totals = [plant.data.drop_outliers + count for count in sorted({min(2, len(wild)), len(wild)} - {0})]
    cause = f"A few steps drive the bound: {wild_places(steps, wild)}. If the fault is the sensor's, and cannot recur"
    return [Cure(f"{cause}, drop_outliers = {k} under [data] works.", _dropping(plant, k), True) for k in totals]


def _settings(plant: Plant, candidate: Candidate) -> Iterator[Cure]:
    """What the plant file states, and could leave out."""

    def cure(text: str, **changes: Any) -> Cure:
        return Cure(text, dataclasses.replace(plant, **changes), is_whole_cause=True)

    if candidate.verdict.failures:
        return
    if plant.terminal is not None:
        yield cure("The [design] terminal candidate holds no invariant set. Removing it works.", terminal=None)
    if plant.domain is not None:
        yield cure("The [design] domain holds no invariant set. Removing it works.", terminal=None, domain=None)
    if plant.model_set == "zonotope":
        text = 'The Lemma 1 model set is too wide for these logs. model_set = "membership" works.'
        yield cure(text, model_set="membership")
    if plant.policy == "park" and not plant.park_keys:
        yield cure('The park policy finds no set here. policy = "filter" works.', policy="filter")
    if plant.margin is not None and plant.margin > 1:
        text = f"A margin of {plant.margin:g} times the bound leaves no room. margin = 1 under [design] works."
        yield cure(text, margin=1.0)
    if plant.sensor_error.any() and plant.estimates:
        yield cure(
            "sensor_error, on top of the noise that the logs already show, leaves no room. Removing it works. If it "
            "is a steady offset, move min and max in by that much instead.",
            sensor_error=0 * plant.sensor_error,
        )
    if any(plant.reserve):
        for share in 0.5, 0.2:
            smaller = tuple(reserve and share * reserve for reserve in plant.reserve)
            yield cure(f"The reserve leaves no room. {share:g} times as much works.", reserve=smaller)
    found = candidate.found
    if np.any(found.allowances.get("delay", 0.0) > _NOTICEABLE * found.own_bound):
        logged = float(found.steps.late.max()) * plant.sample_time
        for delay in dict.fromkeys([(plant.input_delay or 0.0) / 4, logged]):
            text = f"input_delay costs too much. input_delay = {delay:g} works, if the rig can keep to it."
            yield cure(text, input_delay=delay)


def _history_keys(plant: Plant) -> list[Cure]:
    given = {
        'policy = "park"': plant.policy == "park",
        "history": plant.history is not None,
        "model_set": plant.model_set == "zonotope",
    }
    keys = " and ".join([key for key, present in given.items() if present] + plant.park_keys)
    free = dataclasses.replace(
        plant, policy="filter", history=None, model_set="membership", levels=None, terminal=None, domain=None
    )
    text = f"Remove {keys} from [design], so that the history can be chosen from the logs: that works."
    return [Cure(text, free)] if keys else []


def _quicker_actuators(plant: Plant) -> list[Cure]:
    """The longest dwell is shortened. If there is none, each slew is raised."""

    def cure(change: str, actuators: Iterator[Actuator]) -> Cure:
        text = f"The guard cannot answer soon enough. {change} works, if the actuator allows it."
        return Cure(text, dataclasses.replace(plant, actuators=tuple(actuators)))

    longest = math.ceil(max((each.dwell for each in plant.actuators), default=0.0) / plant.sample_time - 1e-9)
    if longest > 1:
        dwells = (plant.sample_time * count for count in dict.fromkeys([2 * longest // 3, longest // 3 or 1, 1]))
        return [
            cure(
                f"A dwell of at most {most:g} s",
                (each._replace(dwell=min(each.dwell, most)) for each in plant.actuators),
            )
            for most in dwells
        ]
    return [
        cure(
            f"{times} times the slew", (each._replace(slew=each.slew and times * each.slew) for each in plant.actuators)
        )
        for times in ((2, 5) if any(each.slew for each in plant.actuators) else ())
    ]


def _longer_periods(plant: Plant, logs: list[Log]) -> list[Cure]:
    if any(log.times is None for log in logs):
        return []
    # A stated bound belongs to the stated period, so at another it has to be estimated.
    how = "" if plant.estimates_all else " with `disturbance` removed, so that it is estimated"
    return [
        Cure(
            f"A longer period gives the inputs more time to act: sample_time = {period:g} works{how}.",
            dataclasses.replace(estimating(plant), sample_time=period),
        )
        for period in (factor * plant.sample_time for factor in _LONGER)
    ]


def _worst_steps(plant: Plant, candidate: Candidate) -> list[Cure]:
    found = candidate.found.undelayed or candidate.found
    if not any(found.estimated) or plant.data.drop_outliers:
        return []
    residuals = np.abs(found.steps.successors - found.steps.z @ found.evidence.fit.T)
    worst = found.steps.place(int((residuals / np.median(residuals + 1e-12, axis=0)).max(axis=1).argmax()))
    cause = f"The worst steps drive the bound, such as {worst}. If they are sensor faults"
    counts = sorted({2, max(2, len(found.steps) // 200), max(2, len(found.steps) // 40)})
    return [Cure(f"{cause}, drop_outliers = {k} under [data] works.", _dropping(plant, k)) for k in counts]


def _default_margin(plant: Plant, candidate: Candidate) -> list[Cure]:
    if plant.margin is not None or not candidate.found.remembers or not candidate.plant.margin:
        return []
    text = f"The default margin of {candidate.plant.margin:g} leaves no room. margin = 1 under [design] works."
    return [Cure(text, dataclasses.replace(plant, margin=1.0))]
