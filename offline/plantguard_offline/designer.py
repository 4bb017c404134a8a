"""The whole offline pipeline: logs, a validated model, its sets, and their verification."""

import dataclasses
import hashlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from plantguard_runtime import design_file
from plantguard_runtime.core.caveats import UNCHECKED_LIMITS
from plantguard_runtime.core.design import Actuator, Array, Design, Filter, ModelSet, Park
from plantguard_runtime.errors import InputError
from plantguard_runtime.files import PathLike

from .diagnose import refusal
from .geometry import corners
from .models.error_sums import Sums, error_sums, usual_errors
from .models.excitation import check_every_channel_moves
from .models.identify import Identified, fit_report
from .models.outliers import wild_places, wild_steps
from .models.unlogged.reserve import logged_ranges
from .models.validation.prediction import free_run
from .models.validation.verdict import Survey
from .proof.verify import verify
from .readers.log_files import LogSource
from .regions.assembly import assemble_regions
from .regions.choice import check_regions_key, choose
from .regions.words import beyond_given_curves
from .search.attempts import search, surveys_of
from .search.candidate import Candidate, Effort
from .search.dead_ends import with_dead_ends
from .search.doubts import switched_inputs, warnings_of
from .search.ranking import Attempt
from .sets.growth import Progress
from .sets.problem import emergency_cost
from .sets.problem_setup import scaled_cuts
from .spec.plant import LONGEST_DELAY, Plant
from .spec.plant_file import parse_plant, read_plant
from .spec.plant_logs import Log, how_read, read_logs


def design_plant(
    plant: PathLike | Mapping[str, Any] | Plant,
    logs: Sequence[LogSource] | None = None,
    progress: Progress = lambda _: None,
    *,
    accept_unvalidated: bool = False,
) -> Design:
    """A verified design, or an error that says what to change.

    `plant` is a plant file, or a mapping with the same keys. `logs` replaces its logs: each is a path, a
    data frame, a mapping from column name to array, or a matrix with the columns time (if any), states, inputs.
    With `accept_unvalidated`, a model that the logs do not support is used if no other will do, and
    `design.caveats` says so.
    """
    if not isinstance(plant, Plant):
        plant = parse_plant(plant) if isinstance(plant, Mapping) else read_plant(plant)
    check_regions_key(plant)
    progress("Reading the logs")
    read = read_logs(plant, logs, progress)
    check_every_channel_moves(plant, read)
    plant = _with_logged_delay(plant, read)
    surveys = surveys_of(plant, read)
    outcome = search(surveys, progress)
    choice = choose(surveys[-1], outcome.best, progress)
    if choice.regional:
        progress("Verifying")
        return verified(assemble_regions(choice.regional, lambda part, best, sums: assemble(part, best, read, sums)))
    if outcome.best is None and accept_unvalidated:
        outcome = search(surveys, progress, Effort(validate=False))
    if outcome.best is None:
        raise refusal(plant, read, outcome, progress, choice.finding)
    if choice.runs_away and not accept_unvalidated:
        raise choice.refusal()
    progress("Verifying")
    design = assemble(plant, with_dead_ends(choice.single or outcome.best), read)
    design.origin["caveats"] = choice.caveats(design.origin["caveats"])
    return verified(design)


def verified(design: Design) -> Design:
    # What is verified is what a file would hold, so nothing can differ once it is saved.
    design = design_file.from_bytes(design_file.to_bytes(design), "The new design")
    verify(design)
    return design


def _with_logged_delay(plant: Plant, logs: list[Log]) -> Plant:
    """A plant file that states no delay gets the one that its logs were collected with."""
    logged = max(logs, key=lambda log: log.input_delay or 0.0)
    if not logged.input_delay:
        return plant
    if logged.input_delay > LONGEST_DELAY * plant.sample_time * (1 + 1e-9):
        raise InputError(
            f"{logged.source} was collected with input_delay = {logged.input_delay:g} s, which is more than "
            f"{LONGEST_DELAY:.0%} of sample_time. Use the period that it was collected at, or a longer one."
        )
    if plant.input_delay is not None:
        return plant
    note = f"The plant file states no input_delay, so the logs' own is covered: {logged.input_delay:g} s."
    return dataclasses.replace(plant, input_delay=logged.input_delay, notes=(*plant.notes, note))


def assemble(plant: Plant, best: Attempt, logs: list[Log], sums: Sums | None = None) -> Design:
    """The design of what a search found. It is not yet verified. A region brings its own sums."""
    moved, found, family = best.candidate.plant, best.candidate.found, best.family
    assert family is not None
    origin, extras = _origin(best, logs) | {"ended": family.ended, "reading": how_read(plant)}, dict[str, Any]()
    rules: Park | Filter
    if family.plans is None:
        rules = Park(family.levels, vertex_rows(found.model), *emergency_cost(found.model))
    else:
        rules, extras = Filter(family.plans, plant.park_after), _filter_keys(plant, found)
        if sums := sums or error_sums(moved, found):
            extras["sums"] = sums.sums
            origin["sums"] = {"false_alarms": sums.false_alarms}
    return Design(
        name=plant.name,
        sample_time=plant.sample_time,
        states=moved.states,
        inputs=moved.inputs,
        failsafe=plant.failsafe,
        sensor_error=plant.sensor_error,
        state_cuts=scaled_cuts(plant.state_cuts, moved.states),
        input_cuts=best.candidate.problem.input_cuts,
        layout=found.layout,
        model=found.model,
        model_kind="fit" if found.remembers else plant.model_set,
        evidence=found.evidence,
        rules=rules,
        scaled_domain=family.domain,
        origin=origin,
        input_delay=plant.input_delay,
        valid=plant.valid,
        margin=moved.margin or 1.0,
        on_fault=plant.on_fault,
        own_disturbance=found.own_disturbance,
        **extras,
    )


def _filter_keys(plant: Plant, found: Identified) -> dict[str, Any]:
    """What only the filter serves. A key that is not used is left out."""
    keys: dict[str, Any] = {"calm": True, "bridge": plant.bridge}
    if len(plant.loads):
        keys |= {"loads": plant.loads, "load_valid": plant.load_valid}
    if set(plant.protect) != {"both"}:
        keys["protect"] = plant.protect
    if set(plant.actuators) != {Actuator()}:
        keys["actuators"] = plant.actuators
    if np.any(found.reserve):
        keys["reserve"] = found.reserve * plant.inputs.least_scale
    return keys


def _origin(best: Attempt, logs: list[Log]) -> dict[str, Any]:
    candidate = best.candidate
    plant, found, verdict = candidate.plant, candidate.found, candidate.verdict
    allowances = {cause: (size * plant.states.scale).tolist() for cause, size in found.allowances.items()}
    failures = [f"MODEL NOT VALIDATED: {failure}" for failure in verdict.failures.values()]
    return {
        "model_set": "fit" if found.remembers else plant.model_set,
        "logs": [_describe(log) for log in logs],
        "steps": len(found.steps),
        "unsteady_steps": int(found.steps.unsteady.max()),
        "dropped": found.dropped,
        "fit": fit_report(plant, found, verdict.trials),
        "validation": verdict.record() | {"warnings": warnings_of(candidate)},
        "prediction": free_run(plant, found),
        "summed_errors": found.span,
        "innovation_form": bool(found.noise),
        "usual_errors": usual_errors(found),
        "logged_ranges": _logged_ranges(candidate.survey),
        "reserve": (found.reserve * plant.inputs.least_scale).tolist(),
        "reserve_is_stated": [reserve is not None for reserve in plant.reserve],
        "allowances": allowances,
        "rounding_charged": "rounding" in allowances,
        "modelled_delay": found.modelled_delay * plant.sample_time,
        "caveats": [*failures, *best.doubts, *switched_inputs(candidate.survey, logs)],
        "notes": _notes(candidate, logs),
    }


def _logged_ranges(survey: Survey) -> dict[str, list[float]]:
    plant, layout, ends = survey.plant, survey.steps.layout, logged_ranges(survey.steps.z)
    parts = (plant.states, layout.reading), (plant.loads, layout.load), (plant.inputs, layout.input)
    ends = np.hstack([channels.unscaled(ends[:, part]) for channels, part in parts])
    return dict(zip(plant.names, ends.T.tolist(), strict=True))


def _notes(candidate: Candidate, logs: list[Log]) -> list[str]:
    plant, found = candidate.plant, candidate.found
    notes = [
        *plant.notes,
        *(note for log in logs for note in log.notes),
        *beyond_given_curves(candidate.survey.plant, logs),
    ]
    if found.lone_fit:
        notes.append(
            "These logs allow a useful design only if the best fit is taken as the plant, with its likely error "
            "inside the bound. Longer logs would confirm it."
        )
    if found.steps.averaged:
        notes.append("The inputs moved inside the period, so each step was corrected to the mean input of its period.")
    if any(found.estimated) and len(wild := wild_steps(found.steps)):
        notes.append(
            f"A few steps drive the bound: {wild_places(found.steps, wild)}. If they are faults that cannot recur, "
            "set drop_outliers under [data]."
        )
    return notes if plant.limits_checked else [*notes, UNCHECKED_LIMITS]


def _describe(log: Log) -> dict[str, Any]:
    """The digest is of the numbers read, so that it does not depend on how the file was saved."""
    values = np.hstack([log.states, log.loads, log.inputs])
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
