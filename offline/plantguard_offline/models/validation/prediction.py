"""A free run against held-out samples: the picture by which an engineer judges a model."""

from typing import Any

import numpy as np

from plantguard_runtime.core.design import Array

from ...spec.plant import Plant
from ..identify import Identified

_SAMPLES = 300  # about what a plot can show
_ADRIFT = 1.0  # half-ranges from the measurement: an unstable plant's free run is started again there


def free_run(plant: Plant, found: Identified) -> dict[str, Any] | None:
    """The model is fitted to the earlier steps alone. Values are in the user's units."""
    found = found.undelayed or found
    steps, layout = found.steps, found.layout
    if found.earlier is None:
        return None
    split, advance = found.split, layout.transition(found.earlier.rows)
    following = np.full(len(steps) + 1, -1)
    following[steps.previous] = np.arange(len(steps))
    # From the liveliest stretch, since a plant at rest shows nothing.
    window = round(_SAMPLES * steps.overlap)
    travel = np.cumsum(np.abs(np.diff(steps.inputs[split - 1 :], axis=0)).sum(axis=1))
    step = split + int((travel[window:] - travel[:-window]).argmax() if len(travel) > window else 0)
    used: list[int] = []
    predicted, restarts, memory = [], [], None
    while step < len(steps) and len(used) < _SAMPLES:
        if memory is None or np.abs(memory[layout.reading] - steps.readings[step]).max() > _ADRIFT:
            memory = steps.z[step, layout.memory].copy()
            restarts.append(len(used))
        used.append(step)
        predicted.append(memory[layout.reading])
        memory[layout.load] = steps.z[step, layout.load]
        memory = advance @ layout.point(memory, steps.inputs[step])
        if (step := int(following[step])) < 0:
            step, memory = used[-1] + max(1, round(steps.overlap)), None

    def rounded(values: Array) -> list[list[float]]:
        return [[float(f"{value:.9g}") for value in row] for row in values.tolist()]

    first, last = steps.place(used[0]), steps.places[used[-1]]
    same_log = last[0] == steps.places[used[0], 0]
    return {
        "where": f"{first.rsplit(' to ', 1)[0]} to {last[2]}" if same_log else f"{first}, and on",
        "inputs": rounded(plant.inputs.unscaled(steps.inputs[used])),
        "measured": rounded(plant.states.unscaled(steps.readings[used])),
        "predicted": rounded(plant.states.unscaled(np.array(predicted))),
        "restarts": restarts,
    }
