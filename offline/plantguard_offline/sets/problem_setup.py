"""Turn a plant's logs into a scaled problem for the level builders."""

import dataclasses

import numpy as np

from plantguard_runtime.core.design import Array, Channels, Polytope
from plantguard_runtime.core.parts import motions, sensed_limits
from plantguard_runtime.core.tolerances import ROUNDING, SLACK
from plantguard_runtime.errors import InputError

from ..geometry import facets
from ..models.allowances import with_allowances
from ..models.delay import retimed
from ..models.excitation import check_rank
from ..models.identify import Identified, identify
from ..models.operating_point import recentred
from ..models.steps import Steps, steps_from
from ..spec.plant import Plant
from ..spec.plant_logs import Log
from .gain_levels import MOST_ROWS
from .problem import Problem

# One fit stands for a plant that is seldom quite linear. This much costs a few percent of a range.
HISTORY_MARGIN = 1.2


def scaled_cuts(cuts: Polytope, channels: Channels) -> Polytope:
    H = cuts.H * channels.scale
    norms = np.linalg.norm(H, axis=1)
    return Polytope(H / norms[:, None], (cuts.h - cuts.H @ channels.operating) / norms)


def _region(plant: Plant, key: str, points: Array | None) -> Polytope | None:
    if points is None:
        return None
    hull = facets(plant.states.scaled(points))
    if hull is None:
        raise InputError(
            f"[design] {key} has no interior. Give at least {len(plant.states) + 1} vertices that are not in one plane."
        )
    if len(hull.h) > MOST_ROWS:
        raise InputError(f"[design] {key} has {len(hull.h)} faces, and {MOST_ROWS} is the most. Give fewer vertices.")
    if hull.h.min() <= SLACK:
        point = ", ".join(f"{value:.6g}" for value in plant.states.operating)
        raise InputError(
            f"[design] {key} must surround the operating point ({point}). Give its vertices in the states' own units."
        )
    return hull


def pose(plant: Plant, logs: list[Log]) -> tuple[Plant, Identified, Problem]:
    """With no history. The plant comes back with its operating point moved to an equilibrium."""
    return pose_steps(plant, steps_from(plant, logs, plant.sample_time))


def pose_steps(plant: Plant, steps: Steps, lone_fit: bool = False) -> tuple[Plant, Identified, Problem]:
    steps = retimed(plant, steps)
    check_rank(plant, steps)
    return pose_model(*recentred(plant, identify(plant, steps, lone_fit)))


def pose_model(plant: Plant, found: Identified) -> tuple[Plant, Identified, Problem]:
    """The model comes back with its allowances, and the plant with the margin that it was given."""
    found = with_allowances(plant, found)
    if plant.margin is None and found.remembers and any(found.estimated):
        plant = dataclasses.replace(plant, margin=HISTORY_MARGIN)
    states, inputs = plant.states, plant.inputs
    n, (H, h) = len(states), sensed_limits(states, scaled_cuts(plant.state_cuts, states), plant.sensor_error)
    if plant.domain is not None and (states.scaled(plant.domain) @ H.T > h + ROUNDING / 10).any():
        raise InputError(
            "[design] domain reaches outside the state limits (less any sensor_error). Move its vertices inside."
        )
    problem = Problem(
        model=found.model.with_margin(plant.margin or 1.0),
        state_lower=-h[n : 2 * n],
        state_upper=h[:n],
        state_cuts=Polytope(H[2 * n :], h[2 * n :]),
        input_lower=inputs.scaled(inputs.lower),
        input_upper=inputs.scaled(inputs.upper),
        input_cuts=scaled_cuts(plant.input_cuts, inputs),
        terminal=_region(plant, "terminal", plant.terminal),
        domain=_region(plant, "domain", plant.domain),
        levels=plant.levels,
        policy=plant.policies[0] if not found.remembers else "filter",
        history=found.history,
        layout=found.layout,
        protect=plant.protect,
        actuators=motions(plant.actuators, inputs, plant.sample_time),
        part_of_inputs=inputs.half_range is not None,
    )
    return plant, found, problem
