"""Move the operating point to the nearest equilibrium of the identified plant."""

import dataclasses

import numpy as np
from scipy.optimize import lsq_linear

from plantguard_runtime.core.design import Array, Channels, Layout, ModelSet

from ..spec.plant import Plant
from .identify import Identified

_FREEDOM = 0.8  # of the distance to each limit
_NOTICEABLE = 0.002  # of a half-range; a smaller move is the fit's own noise, and not worth a note


def _shift(plant: Plant, model: ModelSet, layout: Layout) -> Array | None:
    """The least scaled move `[dx; du]` with `(A - I) dx + B du + c = 0`, or as near as the limits allow."""
    n, d = len(plant.states), len(plant.states) + len(plant.inputs) + 1
    if (np.abs(model.c) <= model.spread(np.eye(model.centre.shape[1])[-1])).all():
        return None  # the data allow that the point is an equilibrium already
    states, inputs = plant.states, plant.inputs
    lower = np.concatenate([states.scaled(states.lower + plant.sensor_error), inputs.scaled(inputs.lower)])
    upper = np.concatenate([states.scaled(states.upper - plant.sensor_error), inputs.scaled(inputs.upper)])
    balance = layout.steady(model.centre)[:, : d - 1]
    weights = 1e4 / np.maximum(np.linalg.norm(balance, axis=1), 1e-9)
    rows = np.vstack([weights[:, None] * balance, np.eye(d - 1)])
    wanted = np.concatenate([-weights * model.c, np.zeros(d - 1)])
    shift: Array = lsq_linear(rows, wanted, (_FREEDOM * lower, _FREEDOM * upper), method="bvls").x
    for (H, h), channels, part in (plant.state_cuts, states, shift[:n]), (plant.input_cuts, inputs, shift[n:]):
        if len(h):
            shift /= max(1.0, ((H @ (part * channels.scale)) / (_FREEDOM * (h - H @ channels.operating))).max())
    return shift


def _moved(channels: Channels, shift: Array) -> Channels:
    return dataclasses.replace(channels, operating=channels.unscaled(shift))


def measured_from(found: Identified, x: Array, u: Array) -> Identified:
    """The same model and steps, with this scaled point as their origin."""
    shift = np.concatenate([found.layout.at_rest(x, u), u, [0.0]])
    change = np.eye(len(shift))
    change[:, -1] += shift
    constant = np.outer(x, np.eye(len(shift))[-1])
    model, evidence, steps = found.model, found.evidence, found.steps
    return dataclasses.replace(
        found,
        model=dataclasses.replace(model, centre=model.centre @ change - constant, generators=model.generators @ change),
        evidence=dataclasses.replace(
            evidence,
            z=evidence.z - shift,
            successors=evidence.successors - x,
            fit=evidence.fit @ change - constant,
        ),
        steps=dataclasses.replace(steps, z=steps.z - shift, successors=steps.successors - x),
    )


def recentred(plant: Plant, found: Identified) -> tuple[Plant, Identified]:
    """Both, measured from the new operating point. The plant's notes tell the user of the move."""
    shift = _shift(plant, found.model, found.layout)
    if shift is None:
        return plant, found
    n = len(plant.states)
    states, inputs = _moved(plant.states, shift[:n]), _moved(plant.inputs, shift[n:])
    # The stored point is rounded, so measure the shift that it really makes.
    x, u = plant.states.scaled(states.operating), plant.inputs.scaled(inputs.operating)
    found, shift = measured_from(found, x, u), np.append(x, u)
    moves = [
        f"{name} from {old:.6g} to {new:.6g}"
        for before, after in ((plant.states, states), (plant.inputs, inputs))
        for name, old, new in zip(before.names, before.operating, after.operating, strict=True)
    ]
    note = f"The operating point is not an equilibrium, and was moved to the nearest one: {', '.join(moves)}."
    notes = (*plant.notes, note) if np.abs(shift).max() > _NOTICEABLE else plant.notes
    return dataclasses.replace(plant, states=states, inputs=inputs, notes=notes), found
