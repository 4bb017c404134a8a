"""How much of the limits the filter covers. Its set is implicit, so states are tried one by one."""

import numpy as np

from plantguard_runtime.core.design import Array, Design, ModelSet, Polytope
from plantguard_runtime.core.filter.planner import Found, Planner
from plantguard_runtime.core.filter.rows import StepRows

_POINTS = 1000  # gives a share to about a percent
_SPARE = 50  # times as many are drawn, for cuts that leave little of the box


def sample_states(lower: Array, upper: Array, cuts: Polytope, count: int) -> Array:
    """Always the same states, spread evenly within the limits."""
    points = np.random.default_rng(0).uniform(lower, upper, (count * (_SPARE if len(cuts.h) else 1), len(lower)))
    inside: Array = points[(points @ cuts.H.T <= cuts.h).all(axis=1)][:count]
    return inside if len(inside) else np.zeros((1, len(lower)))


def share_with_a_plan(rows: StepRows, model: ModelSet, states: Array) -> float:
    """Of scaled states, each taken to be at rest, with each load in the middle of its range."""
    planner, layout, found = Planner(rows), rows.layout, 0
    balance = layout.balance(model.centre)
    inputs = np.clip(states @ balance[:, layout.reading].T + balance[:, -1], rows.input_lower, rows.input_upper)
    for z in layout.point(layout.at_rest(states, inputs), inputs):
        planner.reset()
        found += planner.search(z) is not Found.NOTHING
    return found / len(states)


def covered_share(design: Design, count: int = _POINTS) -> float:
    """Of the limits, for a filter design."""
    states = design.states
    points = sample_states(states.scaled(states.lower), states.scaled(states.upper), design.state_cuts, count)
    inside = (points @ design.region.H.T <= design.region.h).all(axis=1)
    if not inside.any():
        return 0.0
    return float(inside.mean()) * share_with_a_plan(design.step_rows, design.model, points[inside])
