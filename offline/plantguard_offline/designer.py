"""The whole offline pipeline: logs, model set, terminal set, levels, verification."""

import dataclasses
import hashlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from plantguard_runtime import design_file
from plantguard_runtime.core.design import Array, Design, ModelSet
from plantguard_runtime.files import PathLike

from .diagnose import no_invariant_set
from .geometry import corners
from .models.excitation import check_every_channel_moves
from .models.identify import Identified, fit_report
from .proof.verify import verify
from .readers.log_files import LogSource
from .sets.growth import Family, Progress, find_terminal, grow
from .sets.problem import Problem, emergency_cost
from .sets.problem_setup import pose, scaled_cuts
from .spec.plant import Plant
from .spec.plant_file import parse_plant, read_plant
from .spec.plant_logs import Log, read_logs

_POOR, _WORTHWHILE = 0.75, 1.3  # below this share, the best fit is tried, and kept if it covers this much more


def design_plant(
    plant: PathLike | Mapping[str, Any] | Plant,
    logs: Sequence[LogSource] | None = None,
    progress: Progress = lambda _: None,
) -> Design:
    """A verified design, or an error that says what to change.

    `plant` is a plant file, or a mapping with the same keys. `logs` replaces its logs: each is a path, a
    mapping from column name to array, or a matrix with the columns time (if any), states, inputs.
    """
    if not isinstance(plant, Plant):
        plant = parse_plant(plant) if isinstance(plant, Mapping) else read_plant(plant)
    progress("Reading the logs")
    read = read_logs(plant, logs)
    check_every_channel_moves(plant, read)
    moved, found, problem, family = _best_attempt(plant, read, progress)
    notes = [*moved.notes, *(note for log in read for note in log.notes)]
    if not moved.widen:
        notes.append(
            "These logs allow a useful design only if the best fit is taken as the plant. Longer logs would confirm it."
        )
    if not plant.limits_checked:
        notes.append(
            "LIMITS NOT CHECKED: min and max are the ranges seen in the logs, not safety limits. See limits_checked."
        )
    origin = {
        "model_set": plant.model_set,
        "logs": [_describe(log) for log in read],
        "steps": len(found.steps),
        "unsteady_steps": int(found.steps.unsteady.max()),
        "dropped": found.dropped,
        "fit": fit_report(moved, found),
        "ended": family.ended,
        "notes": notes,
    }
    hessian, gradient = emergency_cost(found.model)
    design = Design(
        name=plant.name,
        sample_time=plant.sample_time,
        states=moved.states,
        inputs=moved.inputs,
        failsafe=plant.failsafe,
        sensor_error=plant.sensor_error,
        state_cuts=scaled_cuts(plant.state_cuts, moved.states),
        input_cuts=problem.input_cuts,
        model=found.model,
        vertex_rows=vertex_rows(found.model),
        evidence=found.evidence,
        levels=family.levels,
        scaled_domain=family.domain,
        hessian=hessian,
        gradient=gradient,
        origin=origin,
    )
    progress("Verifying")
    # What is verified is what a file would hold, so nothing can differ once it is saved.
    design = design_file.from_bytes(design_file.to_bytes(design), "The new design")
    verify(design)
    return design


class _Attempt(NamedTuple):
    plant: Plant
    found: Identified
    problem: Problem
    family: Family

    @property
    def share(self) -> float:
        return self.problem.gauge.share(self.family.domain, self.problem.limits)


def _attempt(plant: Plant, logs: list[Log], progress: Progress) -> _Attempt | None:
    progress("Bounding the model set")
    plant, found, problem = pose(plant, logs)
    progress("Looking for a terminal set")
    terminal = find_terminal(problem)
    return None if terminal is None else _Attempt(plant, found, problem, grow(problem, terminal, progress))


def _best_attempt(plant: Plant, logs: list[Log], progress: Progress) -> _Attempt:
    """Spiky logs can leave an estimated model set too wide to use. The best fit alone is then tried."""
    best = _attempt(plant, logs, progress)
    if plant.estimates and (best is None or (best.share < _POOR and plant.domain is None and plant.levels is None)):
        plant = dataclasses.replace(plant, widen=False)
        narrow = _attempt(plant, logs, progress)
        if best is None or (narrow is not None and narrow.share > _WORTHWHILE * best.share):
            best = narrow
    if best is None:
        raise no_invariant_set(plant, logs, progress)
    return best


def _describe(log: Log) -> dict[str, Any]:
    """The digest is of the numbers read, so that it does not depend on how the file was saved."""
    values = np.hstack([log.states, log.inputs])
    values = values[~np.isnan(values).all(axis=1)] + 0.0
    return {"file": log.source, "rows": len(values), "sha256": hashlib.sha256(values.tobytes()).hexdigest()}


def vertex_rows(model: ModelSet) -> Array:
    """For each row of `[A B c]`, the vertices of its set, or of a parallelotope around it (Lemma 1)."""
    rows = []
    for centre, generators in zip(model.centre, model.generators, strict=True):
        used = int(generators.any(axis=0).sum())
        if len(generators) > used:
            axes = np.linalg.svd(generators)[2][:used]
            generators = np.abs(generators @ axes.T).sum(axis=0)[:, None] * axes
        rows.append(centre + corners(-np.ones(len(generators)), np.ones(len(generators))) @ generators)
    return np.array(rows)
