"""Find a terminal set, and grow the robust one-step controllable (ROSC) levels around it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from plantguard_runtime.core.design import Level, Plans, Polytope, box, intersect
from plantguard_runtime.errors import DesignError

from ..geometry import contains
from ..spec.plant import MOST_LEVELS
from .gain_levels import GainBuilder
from .hull_levels import HullBuilder
from .problem import Problem

Progress = Callable[[str], None]

_TERMINAL_SIZES = (0.1, 0.15, 0.22, 0.33, 0.5, 0.75, 1.1, 2.0)  # each half as large again, up to the limits
_COVERED = 0.9995  # levels that chase the last sliver add only delay
_STALLED, _MOST_DETOURS = "growth stalled", 8  # each detour ranks every gain again
_LARGER_SIZES = (0.33, 0.75, 2.0)  # few, because each grows a whole family
_GOOD, _CRAWLING = 0.9, 0.02  # shares of the limits
_STALL_LEVELS, _STALL_GROWTH = 10, 1.002  # ten levels that gain under 0.2% are not worth their rows


class Family(NamedTuple):
    levels: tuple[Level, ...]
    domain: Polytope
    ended: str  # why there are no more levels
    plans: Plans | None = None  # the filter's set, in place of levels


def _builder(problem: Problem) -> HullBuilder | GainBuilder:
    return HullBuilder(problem) if len(problem.state_lower) <= 2 else GainBuilder(problem)


def find_terminal(problem: Problem, smallest: float = 0.0) -> Level | None:
    """An invariant subset of the user's candidate, or of the smallest box that has one."""
    builder, ones = _builder(problem), np.ones(len(problem.state_lower))
    within = problem.limits if problem.domain is None else intersect(problem.limits, problem.domain)
    boxes = [
        box(-size * ones, size * ones) for size in _TERMINAL_SIZES[:: -2 if problem.quick else 1] if size >= smallest
    ]
    for candidate in boxes if problem.terminal is None else [problem.terminal]:
        if level := builder.invariant(intersect(candidate, within)):
            return level
    return None


def grow(problem: Problem, terminal: Level, progress: Progress) -> Family:
    """Levels around the terminal set. If a small default one leads nowhere, try larger ones."""
    best = _grow(problem, terminal, progress)
    crawling = len(best.levels) > MOST_LEVELS and _share(problem, best.domain) < _CRAWLING
    for size in _LARGER_SIZES[-1 if crawling else 0 :] if problem.terminal is None and problem.levels is None else ():
        share = _share(problem, best.domain)
        small = share < 3 * _share(problem, best.levels[0].states)
        if problem.domain is None and (share >= _GOOD or not (small or len(best.levels) > MOST_LEVELS)):
            break
        if problem.domain is not None and _covers(problem, best):
            break
        if larger := find_terminal(problem, size):
            progress("Trying a larger terminal set")
            other = _grow(problem, larger, progress)
            if _covers(problem, other) if problem.domain is not None else _share(problem, other.domain) > 1.1 * share:
                best = other
    if not _covers(problem, best):
        last = best.levels[-1].states
        reached = problem.gauge.share(intersect(last, best.domain), best.domain)
        cure = "Raise or remove [design] levels" if problem.levels is not None else "Log more data"
        raise DesignError(
            f"The levels do not cover the domain: level {len(best.levels) - 1} holds {min(reached, 0.999):.1%} of it "
            f"({best.ended}). {cure}, or give a smaller [design] domain."
        )
    return best


def _share(problem: Problem, states: Polytope) -> float:
    return problem.gauge.share(states, problem.limits)


def _covers(problem: Problem, family: Family) -> bool:
    return problem.domain is None or any(contains(level.states, family.domain) for level in reversed(family.levels))


def _grow(problem: Problem, terminal: Level, progress: Progress) -> Family:
    builder = _builder(problem)
    levels, shares = [terminal], [_share(problem, terminal.states)]
    detours = _MOST_DETOURS if problem.levels is None else 0
    while True:
        ended = _reason_to_stop(problem, levels, shares)
        level = None if ended else builder.pull_back(levels[-1])
        added = [level] if level else []
        if not added and ended in ("", _STALLED) and detours and isinstance(builder, GainBuilder):
            detours -= 1
            kept = 1 + int(np.argmax(np.array(shares) * _STALL_GROWTH >= max(shares)))
            if added := builder.detour(levels[kept - 1], MOST_LEVELS + 1 - kept):
                del levels[kept:], shares[kept:]
        if not added:
            ended = ended or "no further level could be built"
            break
        levels += added
        shares += [_share(problem, level.states) for level in added]
        progress(f"Level {len(levels) - 1}: {shares[-1]:.1%} of the limits")
    if problem.levels is not None and len(levels) <= problem.levels:
        raise DesignError(
            f"Only {len(levels) - 1} of the {problem.levels} levels can be built: beyond them the model is too "
            "uncertain or the sets too intricate. Lower or remove [design] levels, or log more data."
        )
    if problem.domain is not None:
        return Family(tuple(levels), problem.domain, ended)
    # Tracking resumes from the terminal set, so the domain must hold it. Levels past the best add only delay.
    order = list(reversed(range(len(levels))))
    if problem.levels is None and shares[-1] < _COVERED:
        enough = _COVERED * max(shares)
        order.sort(key=lambda j: (-min(shares[j], enough), j))
    last = next((j for j in order if contains(levels[j].states, terminal.states)), 0)
    return Family(tuple(levels if problem.levels is not None else levels[: last + 1]), levels[last].states, ended)


def _reason_to_stop(problem: Problem, levels: list[Level], shares: list[float]) -> str:
    if problem.levels is not None:
        return "as many as were asked for" if len(levels) > problem.levels else ""
    if problem.domain is not None and contains(levels[-1].states, problem.domain):
        return "the domain is covered"
    if problem.domain is None and shares[-1] >= _COVERED:
        return "the limits are covered"
    if len(shares) > _STALL_LEVELS and max(shares) < _STALL_GROWTH * max(shares[:-_STALL_LEVELS]):
        return _STALLED
    return f"{MOST_LEVELS} is the most; a longer period would reach further" if len(levels) > MOST_LEVELS else ""
