"""Where the fail-safe input takes the plant. Nothing promises that it keeps the limits."""

from typing import Any

import numpy as np

from plantguard_runtime.core.design import Design

from ..simulate.dynamics import dynamics_of, settled
from ..simulate.outcome import protected_limits

_PATIENCE = 20_000  # samples: many time constants of any plant that a log can identify


def first_limit_broken(design: Design) -> dict[str, Any] | None:
    """On the centre model, from rest at the operating point, with the loads in the middle of their ranges."""
    states, loads = design.states, design.loads.operating
    dynamics, (lower, upper) = dynamics_of(design, design.model.centre), protected_limits(design)
    x = settled(dynamics, states.operating, np.append(design.resting_input(states.operating), loads))
    push = dynamics.B @ np.append(design.failsafe, loads) + dynamics.c
    for k in range(1, _PATIENCE):
        before, x = x, dynamics.A @ x + push
        measured = x[: len(states)]
        for side, limits, broken in ("min", lower, measured < lower), ("max", upper, measured > upper):
            if broken.any():
                i = int(broken.argmax())
                limit = {"state": states.names[i], "unit": states.units[i], "side": side, "limit": float(limits[i])}
                return limit | {"seconds": k * design.sample_time}
        if not 1e-9 < np.abs((measured - before[: len(states)]) / states.scale).max() < 1e9 and k > len(x):
            break  # it has settled, or has run away on a side that is not protected
    return None
