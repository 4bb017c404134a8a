"""One door to the sets of either policy."""

import dataclasses

import numpy as np

from plantguard_runtime.core.design import Polytope, box, intersect

from .growth import Family, Progress, find_terminal, grow
from .plan_search import build_plans, share_of
from .plan_search import room as room
from .problem import Problem

# Logs that stay near the operating point leave the model uncertain far from it, and the filter is charged for the
# worst place that it allows. Below this cover, it is tried within these shares of the way to each limit.
_POOR, _SMALLER = 0.3, (0.7, 0.5, 0.33, 0.2)


def _drawn_in(problem: Problem, share: float) -> Problem:
    return dataclasses.replace(
        problem, state_lower=share * problem.state_lower, state_upper=share * problem.state_upper
    )


def _filter_family(problem: Problem, progress: Progress) -> Family | None:
    best, most = None, 0.0
    for size in (1.0, *_SMALLER) if problem.model.generators.any() else (1.0,):
        smaller = _drawn_in(problem, size)
        if most >= min(_POOR, problem.gauge.share(smaller.limits, problem.limits)):
            break
        if plans := build_plans(smaller, progress):
            ended = (
                "the filter has none"
                if size == 1
                else f"the model is too uncertain beyond {size:.0%} of the way to the limits"
            )
            family = Family((), intersect(box(*smaller.reach), smaller.state_cuts), ended, plans)
            if (covered := share(problem, family)) > most:
                best, most = family, covered
    return best


def build_sets(problem: Problem, progress: Progress) -> Family | None:
    """None if the plant cannot be kept anywhere. The filter's set must also cover the operating point."""
    if problem.policy == "filter":
        return _filter_family(problem, progress)
    progress("Looking for a terminal set")
    terminal = find_terminal(problem)
    return None if terminal is None else grow(problem, terminal, progress)


def exists(problem: Problem) -> bool:
    """A quick guess at whether `build_sets` would succeed, for a diagnosis."""
    if problem.policy == "filter":
        return room(problem) > 0 or (
            bool(problem.model.generators.any()) and room(_drawn_in(problem, _SMALLER[-1])) > 0
        )
    return find_terminal(dataclasses.replace(problem, quick=True)) is not None


def share(problem: Problem, family: Family) -> float:
    """Of the limits, that the controller may use."""
    if family.plans is None:
        return problem.gauge.share(family.domain, problem.limits)
    within = Polytope(problem.limits.H, np.minimum(problem.limits.h, family.domain.h))
    upper, lower = within.h[: 2 * len(problem.state_lower)].reshape(2, -1)
    drawn_in = dataclasses.replace(problem, state_lower=-lower, state_upper=upper)
    return problem.gauge.share(within, problem.limits) * share_of(drawn_in, family.plans)
