"""One door to the sets of either policy."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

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
            if (covered := _filter_share(problem, family)) > most:
                best, most = family, covered
    return best


def _filter_exists(problem: Problem) -> bool:
    return room(problem) > 0 or (bool(problem.model.generators.any()) and room(_drawn_in(problem, _SMALLER[-1])) > 0)


def _filter_estimate(problem: Problem) -> float | None:
    # The reading also stays a whole bound short of each limit, which a controller feels more than the rest.
    estimate = room(problem) * max(1 - float(problem.model.bound.mean()), 0.0) ** 2
    # A model set that is too wide for the limits may still serve a part of them.
    return estimate if estimate > 0 or not problem.model.generators.any() else None


def _filter_share(problem: Problem, family: Family) -> float:
    assert family.plans is not None
    within = Polytope(problem.limits.H, np.minimum(problem.limits.h, family.domain.h))
    upper, lower = within.h[: 2 * len(problem.state_lower)].reshape(2, -1)
    drawn_in = dataclasses.replace(problem, state_lower=-lower, state_upper=upper)
    return problem.gauge.share(within, problem.limits) * share_of(drawn_in, family.plans)


def _park_family(problem: Problem, progress: Progress) -> Family | None:
    progress("Looking for a terminal set")
    terminal = find_terminal(problem)
    return None if terminal is None else grow(problem, terminal, progress)


class _Builder(NamedTuple):
    build: Callable[[Problem, Progress], Family | None]
    exists: Callable[[Problem], bool]
    estimate: Callable[[Problem], float | None]
    share: Callable[[Problem, Family], float]


_BUILDERS = {
    "filter": _Builder(_filter_family, _filter_exists, _filter_estimate, _filter_share),
    "park": _Builder(
        _park_family,
        lambda problem: find_terminal(dataclasses.replace(problem, quick=True)) is not None,
        lambda _: None,
        lambda problem, family: problem.gauge.share(family.domain, problem.limits),
    ),
}


def build_sets(problem: Problem, progress: Progress) -> Family | None:
    """None if the plant cannot be kept anywhere. The filter's set must also cover the operating point."""
    return _BUILDERS[problem.policy].build(problem, progress)


def exists(problem: Problem) -> bool:
    """A quick guess at whether `build_sets` would succeed, for a diagnosis."""
    return _BUILDERS[problem.policy].exists(problem)


def estimated_share(problem: Problem) -> float | None:
    """None if only the sets themselves can tell."""
    return _BUILDERS[problem.policy].estimate(problem)


def share(problem: Problem, family: Family) -> float:
    """Of the limits, that the controller may use."""
    return _BUILDERS[problem.policy].share(problem, family)
