"""Where the fail-safe input takes the plant. Nothing promises that it keeps the limits."""

from dataclasses import replace
from typing import Any

import numpy as np

from plantguard_runtime.core.design import Design

from ..simulate.outcome import protected_limits
from ..simulate.scenario import steady_scenario

_PATIENCE = 20_000  # samples: many time constants of any plant that a log can identify


def first_limit_broken(design: Design) -> dict[str, Any] | None:
    """On the centre model, from rest at the operating point, with the loads in the middle of their ranges."""
    states, (lower, upper) = design.states, protected_limits(design)
    plant = replace(steady_scenario(design, states.operating), disturbance="none").plant(design)
    for k in range(1, _PATIENCE):
        before = plant.x
        plant.step(design.failsafe)
        for side, limits, broken in ("min", lower, plant.x < lower), ("max", upper, plant.x > upper):
            if broken.any():
                i = int(broken.argmax())
                limit = {"state": states.names[i], "unit": states.units[i], "side": side, "limit": float(limits[i])}
                return limit | {"seconds": k * design.sample_time}
        if not 1e-9 < np.abs((plant.x - before) / states.scale).max() < 1e9 and k > design.layout.size:
            break  # it has settled, or has run away on a side that is not protected
    return None
