"""Choose the filter's gain and corrections, by how much of the limits they cover."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from plantguard_runtime.core.design import Array, Plans
from plantguard_runtime.core.filter.rows import step_rows
from plantguard_runtime.design_file import MOST_PLAN_ROWS

from .coverage import sample_states, share_with_a_plan
from .plan_rows import Chains, Gain, Setting, assess
from .problem import Problem, regulator

_INPUT_WEIGHTS = np.logspace(-3, 4, 15)  # from nearly dead-beat to barely acting, a factor of three apart
_POLES = (0.7, 0.5, 0.82, 0.9, 0.95)  # the first suits most plants; slower corrections suit faster sampling
_FUNCTIONS = (10, 8, 7, 6)  # for each of 1 to 4 inputs: more cover more, and cost time in every sample
_POINTS, _QUICK_POINTS = 300, 60  # the same for every choice, so that small differences show
# Among choices that cover alike, prefer room to rest near a limit, and few rows.
_ROOM_WORTH, _ROW_COST = 0.1, 1e-5
_TRIES = 4  # choices taken from the ranking to the full construction
# While it holds, the guard should leave the actuators quiet: at most this swing from noise, and this gain.
_HOLD_SWING, _HOLD_GAIN = 0.2, 4.0


class _Choice(NamedTuple):
    score: float
    share: float
    room: float
    chains: Chains


def _gains(setting: Setting) -> list[Gain]:
    """Brisk to gentle. Each is weighed again toward the limits that it serves worst, and the roomier is kept."""
    n, m, found = setting.n, setting.m, []
    for weight in _INPUT_WEIGHTS:
        weights, options = np.ones(n + m), []
        for _ in range(2):
            Q = np.diag(np.pad(weights[:n], (0, len(setting.A) - n), constant_values=1e-9))
            law = regulator(setting.A, setting.B, Q, weight * np.diag(weights[n:]))
            if law is None or (gain := assess(setting, law[0])) is None:
                break
            options.append(gain)
            weights = np.clip(gain.loss[: n + m] / gain.loss[: n + m].mean(), 0.3, 3.0) ** 2
        found += sorted(options, key=lambda gain: -_room(setting, gain))[:1]
    return found


def _room(setting: Setting, gain: Gain) -> float:
    """The geometric mean of the share of each range that disturbances leave."""
    left = 1 - 2 * gain.loss / (setting.most - setting.least)
    return float(np.exp(np.log(left[: setting.n + setting.m]).mean()))


def _hold_gain(setting: Setting, gains: list[Gain]) -> Array:
    def roughness(gain: Gain) -> float:
        swing = gain.loss[setting.n : setting.n + setting.m].max()
        return float(max(swing / _HOLD_SWING, np.abs(gain.K).sum(axis=1).max() / _HOLD_GAIN, 1.0))

    smoothest = min(map(roughness, gains))
    return next(gain.K for gain in gains if roughness(gain) <= 1.2 * smoothest)


def share_of(problem: Problem, plans: Plans, count: int = _POINTS) -> float:
    """The share of the limits that has a plan, or 0 if the operating point has none."""
    inputs = problem.input_lower, problem.input_upper
    rows = step_rows(plans, problem.model, problem.shape, inputs, problem.input_cuts)
    if not share_with_a_plan(rows, problem.model, np.zeros((1, len(problem.state_lower)))):
        return 0.0
    states = sample_states(problem.state_lower, problem.state_upper, problem.state_cuts, count)
    states[::3] = sample_states(*problem.reach, problem.state_cuts, count)[: len(states)][::3]  # past unprotected ends
    # The operating point counts too, so that a tiny set is not taken for none.
    return (count * share_with_a_plan(rows, problem.model, states) + 1) / (count + 1)


def ranked_choices(problem: Problem) -> list[_Choice]:
    """Best first. The gains are tried with one pole, the poles with the best gain, and then the gains again."""
    setting = Setting(problem)
    gains, tried = _gains(setting), dict[tuple[int, float], _Choice]()
    if not gains:
        return []
    hold_gain = _hold_gain(setting, gains)

    def score(at: tuple[int, float]) -> float:
        if at not in tried:
            gain = gains[at[0]]
            chains = Chains(setting, gain, _FUNCTIONS[setting.m - 1], at[1], hold_gain)
            share = share_of(problem, chains.sketch(), _QUICK_POINTS if problem.quick else _POINTS)
            rows = chains.settles * len(setting.outputs)
            cost = _ROW_COST * rows + (rows > 2 * MOST_PLAN_ROWS)
            left = _room(setting, gain)
            tried[at] = _Choice(share * (1 + _ROOM_WORTH * left) / (1 + cost), share, left, chains)
        return tried[at].score

    best = max(((i, _POLES[0]) for i in range(0, len(gains), 2)), key=score)
    for _ in range(1 if problem.quick else 2):
        best = max(((best[0], pole) for pole in _POLES[:: 3 if problem.quick else 1]), key=score)
        best = max(((i, best[1]) for i in range(len(gains)) if abs(i - best[0]) <= 2 - problem.quick), key=score)
    return sorted((choice for choice in tried.values() if choice.score > 0), key=lambda choice: -choice.score)


def build_plans(problem: Problem, progress: Callable[[str], None]) -> Plans | None:
    progress("Choosing the filter's gain")
    for choice in ranked_choices(problem)[:_TRIES]:
        progress("Following each limit to its horizon")
        if (plans := choice.chains.close()) and share_of(problem, plans, 1):
            return plans
    return None


def room(problem: Problem) -> float:
    """From 0 to 1, and with no long LP: how much of the limits a filter on this model could cover and rest in."""
    choices = ranked_choices(dataclasses.replace(problem, quick=True))
    return max((choice.share * np.sqrt(choice.room) for choice in choices), default=0.0)
