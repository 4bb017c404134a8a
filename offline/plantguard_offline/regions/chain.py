"""Build each part's filter, and keep those between which the plant can pass."""

from typing import NamedTuple

import numpy as np

from plantguard_runtime.core.design import Array
from plantguard_runtime.core.filter.rows import step_rows

from ..search.ranking import Attempt
from ..sets.coverage import share_with_a_plan
from ..sets.growth import Progress
from .cover import Part
from .curved_plant import CurvedPlant, logged
from .local_model import LocalModel

_POINTS = 61  # across a region, at which a plan from rest is looked for
_LEAST_ROOM, _MOST_ROOM = 0.02, 0.12  # of a range


class Link(NamedTuple):
    """A region that has a filter."""

    local: LocalModel
    attempt: Attempt
    low: float  # between these, in the user's units, it can take the plant on
    high: float

    def reach(self, state: int) -> tuple[float, float]:
        """A filter brings the plant further than it can rest under one gain, and not as far as it can take it on."""
        lower, upper = self.local.held
        return (lower[state] + self.low) / 2, (upper[state] + self.high) / 2


def _link(along: int, local: LocalModel, progress: Progress) -> Link | None:
    attempt, n = Attempt(local.candidate, "filter", True, progress), len(local.held.lower)
    if attempt.family is None or (plans := attempt.family.plans) is None:
        return None
    low, high = float(local.readings.lower[along]), float(local.readings.upper[along])
    if along >= n:
        return Link(local, attempt, low, high)
    problem, states = attempt.problem, local.candidate.plant.states
    rows = step_rows(
        plans, problem.model, problem.shape, (problem.input_lower, problem.input_upper), problem.input_cuts
    )
    points = np.tile(states.operating, (_POINTS, 1))
    points[:, along] = np.linspace(low, high, _POINTS)
    covered = [x[along] for x in points if share_with_a_plan(rows, problem.model, states.scaled(x)[None])]
    return Link(local, attempt, min(covered), max(covered)) if covered else None


def _meet(below: Link, above: Link, along: int) -> bool:
    """Whether each can bring the plant to where the other takes it on."""
    if along >= len(below.local.held.lower):
        return above.low < below.high
    return bool(above.low < below.reach(along)[1] and above.reach(along)[0] < below.high)


def _follows(below: Link, above: Link, along: int) -> bool:
    one, other = below.local.readings, above.local.readings
    rises = all(end[along] < higher[along] for end, higher in zip(one, other, strict=True))
    return rises and _meet(below, above, along)


def chain_of(curved: CurvedPlant, parts: list[Part], progress: Progress) -> list[Link]:
    """The longest unbroken run of regions that holds the operating point, or else the longest of all."""
    along = curved.along
    usual = np.append(curved.plant.states.operating, curved.plant.loads.operating)[along]
    links = [link for part in parts if part.local and (link := _link(along, part.local, progress))]

    def length(run: list[Link]) -> tuple[float, int]:
        return max(link.high for link in run) - min(link.low for link in run), len(run)

    runs: list[list[Link]] = []  # the best that ends in each link
    for link in sorted(links, key=lambda link: link.local.readings.upper[along]):
        runs.append(max([[link], *([*run, link] for run in runs if _follows(run[-1], link, along))], key=length))
    return max(runs, key=lambda run: (any(link.low <= usual <= link.high for link in run), length(run)), default=[])


def room_lacking(curved: CurvedPlant, chain: list[Link]) -> Array:
    """By side and state. Under much noise a filter stops so far short of its band that it keeps out of the logs too."""
    states, along, served = curved.plant.states, curved.along, curved.served[0]
    room = np.zeros((2, len(states)))
    if along < len(states):
        logs, width = logged(states, curved.steps.readings), 2 * states.scale[along]
        short = np.array([chain[0].reach(along)[0] - logs.lower[along], logs.upper[along] - chain[-1].reach(along)[1]])
        left = np.array([served.lower - states.lower, states.upper - served.upper])[:, along]
        room[:, along] = np.minimum(np.minimum(short, left), _MOST_ROOM * width)
        room[room < _LEAST_ROOM * width] = 0.0
    return room
