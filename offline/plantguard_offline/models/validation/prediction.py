"""A free run against held-out samples: the picture by which an engineer judges a model."""

from typing import Any

import numpy as np

from plantguard_runtime.core.design import Array

from ...spec.plant import Plant
from ..identify import HELD_OUT, Identified

_SAMPLES = 300  # about what a plot can show
_ADRIFT = 1.0  # half-ranges from the measurement: an unstable plant's free run is started again there


def free_run(plant: Plant, found: Identified) -> dict[str, Any] | None:
    """The model is fitted to the earlier steps alone. Values are in the user's units."""
    found = found.undelayed or found
    steps, n, m = found.steps, len(plant.states), len(plant.inputs)
    split = round(len(steps) * (1 - HELD_OUT))
    if not steps.z.shape[1] < split < len(steps):
        return None
    advance = found.history.transition(
        found.fitter(steps.z[:split], steps.successors[:split], 1.0, plant.offset).rows, m
    )
    following = np.full(len(steps) + 1, -1)
    following[steps.previous] = np.arange(len(steps))
    # From the liveliest stretch, since a plant at rest shows nothing.
    window = round(_SAMPLES * steps.overlap)
    travel = np.cumsum(np.abs(np.diff(steps.z[split - 1 :, -1 - m : -1], axis=0)).sum(axis=1))
    step = split + int((travel[window:] - travel[:-window]).argmax() if len(travel) > window else 0)
    used: list[int] = []
    predicted, restarts, memory = [], [], None
    while step < len(steps) and len(used) < _SAMPLES:
        if memory is None or np.abs(memory[:n] - steps.z[step, :n]).max() > _ADRIFT:
            memory = steps.z[step, : len(advance)]
            restarts.append(len(used))
        used.append(step)
        predicted.append(memory[:n])
        memory = advance @ np.concatenate([memory, steps.z[step, len(advance) :]])
        if (step := int(following[step])) < 0:
            step, memory = used[-1] + max(1, round(steps.overlap)), None

    def rounded(values: Array) -> list[list[float]]:
        return [[float(f"{value:.9g}") for value in row] for row in values.tolist()]

    first, last = steps.place(used[0]), steps.places[used[-1]]
    same_log = last[0] == steps.places[used[0], 0]
    return {
        "where": f"{first.rsplit(' to ', 1)[0]} to {last[2]}" if same_log else f"{first}, and on",
        "inputs": rounded(plant.inputs.unscaled(steps.z[used, -1 - m : -1])),
        "measured": rounded(plant.states.unscaled(steps.z[used, :n])),
        "predicted": rounded(plant.states.unscaled(np.array(predicted))),
        "restarts": restarts,
    }
