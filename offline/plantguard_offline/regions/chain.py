"""Build each part's filter, and keep those between which the plant can pass."""

from typing import NamedTuple

import numpy as np

from plantguard_runtime.core.filter.rows import step_rows

from ..search.ranking import Attempt
from ..sets.coverage import share_with_a_plan
from ..sets.growth import Progress
from .cover import Part
from .curved_plant import CurvedPlant
from .local_model import LocalModel

_POINTS = 61  # across a region, at which a plan from rest is looked for


class Link(NamedTuple):
    """A region that has a filter."""

    local: LocalModel
    attempt: Attempt
    low: float  # between these, in the user's units, it can take the plant on
    high: float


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
    # A filter brings the plant further than it can rest under one gain, and not as far as it can take it on.
    up, down = (below.local.held.upper[along] + below.high) / 2, (above.local.held.lower[along] + above.low) / 2
    return bool(above.low < up and down < below.high)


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
