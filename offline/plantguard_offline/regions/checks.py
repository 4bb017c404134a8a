"""Whether the logs support a surface, and whether one linear model is good enough for it."""

from typing import Any, NamedTuple

import numpy as np

from plantguard_runtime.core.design import Array

from ..models.identify import Trial, estimated_bound
from ..models.innovation.pieces import pieces_of
from ..models.least_squares import STANDARD_ERRORS
from ..models.steps import HELD_OUT, filtered
from ..models.validation.verdict import Survey, too_many_beyond
from ..readers.decoding import quoted
from ..search.candidate import Candidate
from .curved_plant import Box, CurvedPlant
from .fit.structures import refitted
from .fit.surface import Surface
from .runs import hostile_runs

_MOST_STEPS = 12_000
_SHOWN, _ADRIFT = 300, 1.0  # samples of a free run; and half-ranges from the logs, at which it begins again
_POLE = 0.8  # of the observer through which the held-out steps are judged: a middling one
_FEWEST_MOVES = 3  # as for a linear model
_TYPICAL = 0.998  # of the hostile steps


class HeldOut(NamedTuple):
    trials: list[Trial]
    prediction: dict[str, Any] | None  # as `models.validation.prediction` records it


def _free_run(curved: CurvedPlant, early: Surface, split: int) -> dict[str, Any]:
    """Through the liveliest of the held-out steps."""
    plant, steps, layout, sample = curved.survey.plant, curved.steps, early.frame.layout, curved.sample
    later = steps.in_runs[steps.in_runs >= split]
    travel = np.cumsum(np.abs(np.diff(steps.inputs[later], axis=0)).sum(axis=1))
    used = later[int((travel[_SHOWN:] - travel[:-_SHOWN]).argmax() if len(travel) > _SHOWN else 0) :][:_SHOWN]
    shift, logged = layout.transition(np.zeros((layout.states, layout.width))), early.bent(sample.z[used])
    z, restarts = logged.copy(), [0]
    for k in range(1, len(used)):
        z[k, layout.memory] = shift @ z[k - 1]
        z[k, layout.reading], z[k, layout.load] = early.predict(z[k - 1, None]), logged[k, layout.load]
        if steps.previous[used[k]] != used[k - 1] or not np.abs(z[k] - logged[k])[layout.reading].max() < _ADRIFT:
            z[k] = logged[k]
            restarts.append(k)
    first, last = steps.place(used[0]), steps.places[used[-1]]
    return {
        "where": f"{first.rsplit(' to ', 1)[0]} to {last[2]}"
        if last[0] == steps.places[used[0], 0]
        else f"{first}, and on",
        "inputs": plant.inputs.unscaled(sample.z[used, layout.input]).tolist(),
        "measured": plant.states.unscaled(sample.z[used, layout.reading]).tolist(),
        "predicted": plant.states.unscaled(early.unbent(z)[:, layout.reading]).tolist(),
        "restarts": restarts,
    }


def held_out(curved: CurvedPlant) -> HeldOut:
    """Fit the same form to the earlier steps alone, and try it on the later ones."""
    plain, steps, frame = curved.survey.steps, curved.steps, curved.surface.frame
    pieces = pieces_of(plain, frame.layout, _MOST_STEPS, np.arange(len(plain)) < (1 - HELD_OUT) * len(plain))
    if pieces is None or pieces.steps < len(curved.surface.curves) + 2 * frame.layout.width:
        return HeldOut([None] * steps.layout.states, None)
    early, split = refitted(curved.surface, pieces), round(len(steps) * (1 - HELD_OUT))
    observer = curved.observer(_POLE)
    slopes = np.transpose(
        [table.slope_at(x) for table, x in zip(early.tables, curved.sample.successors.T, strict=False)]
    )
    errors = early.errors(curved.sample)
    errors = steps.filtered(observer, errors - errors[:split].mean(axis=0)) / slopes
    doubts = np.linalg.norm(steps.filtered(observer, early.doubts(curved.sample))[split:], axis=-1) / slopes[split:]
    bounds = estimated_bound(errors[:split], np.abs(errors[:split]).max(axis=0))
    trials: list[Trial] = [
        {
            "steps": len(own),
            "beyond": int((own > bound).sum()),
            "worst_ratio": float(own.max() / bound),
            "unexplained": int((own > bound + STANDARD_ERRORS * doubt).sum()),
            "worst_step": steps.place(split + int(own.argmax())),
        }
        for own, bound, doubt in zip(np.abs(errors[split:]).T, bounds, doubts.T, strict=True)
    ]
    return HeldOut(trials, _free_run(curved, early, split))


def logs_say_nothing(survey: Survey) -> bool:
    """Of any model, curved or not."""
    answers_only = any(not control.moves_alone for control in survey.controls)
    return answers_only or survey.out_of_order or min(survey.moves) < _FEWEST_MOVES


def failure_of(curved: CurvedPlant, trials: list[Trial]) -> str | None:
    for name, trial in zip(curved.plant.states.names, trials, strict=True):
        if trial and too_many_beyond(trial["unexplained"], trial, curved.steps.overlap):
            return (
                f"A curved model of the earlier steps does not predict the later: {trial['beyond']} of "
                f"{trial['steps']} held-out steps of {quoted(name)} break its bound, by up to "
                f"{trial['worst_ratio']:.3g} times ({trial['worst_step']}). The plant changed during the logs, or it "
                "depends on something that they do not hold."
            )
    return None


def _errors_of(single: Candidate, x: Array, u: Array, load: Array, successors: Array) -> tuple[Array, Array]:
    """Its prediction errors along some runs, and its bound on each.

    A run that jumps begins again, and has no bound until its memory is true.
    """
    model, layout = single.problem.model, single.found.layout
    step, memory, errors, bounds = layout.transition(model.centre), np.full((x.shape[1], layout.size), np.inf), [], []
    ages = np.zeros((x.shape[1], 1), int)
    for k in range(len(x)):
        afresh = (np.abs(memory[:, layout.reading] - x[k]) > 1e-6).any(axis=1)
        memory[afresh] = layout.at_rest(x[k], u[k], load[k])[afresh]
        memory[:, layout.load] = load[k]
        point = layout.point(memory, u[k])
        errors.append(successors[k] - point @ model.centre.T)
        ages = np.where(afresh[:, None], 1, ages + 1)
        bounds.append(np.where(ages >= layout.lags, model.bound + model.spread(point), np.inf))
        memory = point @ step.T + errors[-1] @ layout.entry[:, : layout.states].T
    return np.array(errors), np.array(bounds)


def misfit_of(curved: CurvedPlant, single: Candidate, doubt: float) -> Array:
    """For each state, by how many times its bound one linear design is wrong under hostile commands.

    `doubt` is how many of the surface's standard errors are added: below zero, it is what is surely wrong.
    """
    plant, own, surface, (states, inputs) = curved.survey.plant, single.plant, curved.surface, curved.served
    readings = Box(np.append(states.lower, plant.loads.lower), np.append(states.upper, plant.loads.upper))
    runs = hostile_runs(curved, surface, curved.scaled(readings), inputs.scaled(curved.plant.inputs))
    z, successors = (part.reshape(*runs.inside.shape, -1) for part in (runs.sample.z, runs.sample.successors))
    slopes = np.stack(
        [table.slope_at(successors[..., i]) for i, table in enumerate(surface.tables[: len(plant.states)])], -1
    )
    doubts = surface.doubts(runs.sample).reshape(*successors.shape, -1) / slopes[..., None]
    layout = surface.frame.layout
    x, successors = (own.states.scaled(plant.states.unscaled(part)) for part in (z[..., layout.reading], successors))
    u = own.inputs.scaled(plant.inputs.unscaled(z[..., layout.input]))
    errors, bounds = _errors_of(single, x, u, z[..., layout.load], successors)
    unsure = np.linalg.norm(filtered(single.found.observer, doubts), axis=-1)
    return np.asarray(np.quantile(((np.abs(errors) + doubt * unsure) / bounds)[runs.inside], _TYPICAL, axis=0))
