"""When there is no invariant set, find out why by changing one thing at a time and trying again."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from plantguard_runtime.core.design import Array
from plantguard_runtime.errors import DesignError, PlantguardError

from .models.excitation import channel_names
from .models.identify import Identified
from .readers.decoding import quoted
from .sets.growth import Progress, find_terminal
from .sets.problem import Problem, regulator
from .sets.problem_setup import pose
from .spec.plant import Plant
from .spec.plant_logs import Log

_LONGER = (2, 3, 5, 10, 20, 30, 60)  # round multiples of the period, which a user would want to type
_QUIET = 0.1  # an input whose logged spread is below this, in half-ranges, is poorly excited


def _works(problem: Problem, uncertainty: float = 1.0, disturbance: Array | float = 1.0) -> bool:
    model = problem.model
    model = dataclasses.replace(
        model, generators=model.generators * uncertainty, disturbance=model.disturbance * disturbance
    )
    return find_terminal(dataclasses.replace(problem, model=model, quick=True)) is not None


def _designs(plant: Plant, logs: list[Log]) -> bool:
    try:
        return _works(pose(plant, logs)[2])
    except PlantguardError:
        return False


def _settings(plant: Plant, logs: list[Log], problem: Problem) -> Iterator[str]:
    if problem.terminal is not None and _works(dataclasses.replace(problem, terminal=None)):
        yield "The [design] terminal candidate holds no invariant set, but another set works. Enlarge or remove it."
    elif problem.domain is not None and _works(dataclasses.replace(problem, terminal=None, domain=None)):
        yield "The [design] domain holds no invariant set, but a larger set works. Enlarge or remove it."
    if plant.model_set == "zonotope" and _designs(dataclasses.replace(plant, model_set="membership"), logs):
        yield 'The Lemma 1 model set is too wide for these logs. model_set = "membership" works.'


def _data(plant: Plant, logs: list[Log], found: Identified) -> Iterator[str]:
    if any(found.estimated) and not plant.data.drop_outliers:
        for count in sorted({2, max(2, len(found.steps) // 200), max(2, len(found.steps) // 40)}):
            if _designs(dataclasses.replace(plant, data=dataclasses.replace(plant.data, drop_outliers=count)), logs):
                yield (
                    "A few steps drive the bound. If they are sensor faults, "
                    f"drop_outliers = {count} under [data] works."
                )
                break
    if logs[0].times is not None:
        # A stated bound belongs to the stated period, so at another it has to be estimated.
        unknown = dataclasses.replace(plant, disturbance=plant.disturbance * np.nan, disturbance_vertices=None)
        for factor in _LONGER:
            period = factor * plant.sample_time
            if _designs(dataclasses.replace(unknown, sample_time=period), logs):
                how = "" if all(found.estimated) else " with `disturbance` removed, so that it is estimated"
                yield (
                    f"A longer period gives the inputs time to outweigh the noise: sample_time = {period:g} works{how}."
                )
                break


def _least_excited(plant: Plant, found: Identified) -> str:
    """The channel that moves least on its own, once the others have explained what they can."""
    z = found.steps.z
    own = 1 / np.sqrt(np.diag(np.linalg.pinv(z.T @ z / len(z)))[:-1])
    n = len(plant.states)
    worst = n + own[n:].argmin() if own[n:].min() < _QUIET else own.argmin()
    return f"{channel_names(plant)[worst]}, whose independent movement is {own[worst] / 2:.2%} of its range"


def _physics(plant: Plant, found: Identified, problem: Problem) -> Iterator[str]:
    n, m = problem.model.B.shape
    if _works(problem, uncertainty=0.0):
        yield (
            f"The logs leave the model too uncertain; with an exact model there is a design. The least excited is "
            f"{_least_excited(plant, found)}. Log longer runs with larger moves of it (plantguard collect)."
        )
        return
    if regulator(problem.model.A, problem.model.B, np.eye(n), np.eye(m)) is None:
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
            yield (
                f"The disturbance on {which} outweighs the actuators. At {factor:g} times that, with the model known "
                "that much better, there is a design. Reduce the noise, or widen the input or state limits."
            )
            return
    yield (
        "Even a hundredth of the disturbance gives no design: the inputs barely act on some motion of the plant, or "
        "the period is far shorter than its response. "
        f"Check `operating` and the input limits. The least excited is {_least_excited(plant, found)}."
    )


def no_invariant_set(plant: Plant, logs: list[Log], progress: Progress) -> DesignError:
    progress("No invariant set: trying changes to find the cause")
    _, found, problem = pose(plant, logs)
    findings = list(_settings(plant, logs, problem))
    if not findings:
        findings = [*_physics(plant, found, problem), *_data(plant, logs, found)]
    lines = "".join(f"\n- {finding}" for finding in findings)
    return DesignError(f"No invariant set was found, so there is no safe place to park the plant.{lines}")
