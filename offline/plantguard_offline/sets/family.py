"""One door to the sets of either policy."""

import dataclasses

from .growth import Family, Progress, find_terminal, grow
from .plan_search import build_plans, share_of
from .plan_search import room as room
from .problem import Problem


def build_sets(problem: Problem, progress: Progress) -> Family | None:
    """None if the plant cannot be kept anywhere. The filter's set must also cover the operating point."""
    if problem.policy == "filter":
        plans = build_plans(problem, progress)
        return None if plans is None else Family((), problem.limits, "the filter has none", plans)
    progress("Looking for a terminal set")
    terminal = find_terminal(problem)
    return None if terminal is None else grow(problem, terminal, progress)


def exists(problem: Problem) -> bool:
    """A quick guess at whether `build_sets` would succeed, for a diagnosis."""
    if problem.policy == "filter":
        return room(problem) > 0
    return find_terminal(dataclasses.replace(problem, quick=True)) is not None


def share(problem: Problem, family: Family) -> float:
    """Of the limits, that the controller may use."""
    if family.plans is not None:
        return share_of(problem, family.plans)
    return problem.gauge.share(family.domain, problem.limits)
