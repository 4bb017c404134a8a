"""A guess, in milliseconds, at how much of the limits the disturbance takes from a filter."""

import numpy as np

from .plan_rows import Setting, settles_in_time
from .problem import Problem, regulator

_INPUT_WEIGHTS = (0.01, 0.3, 10.0, 300.0)  # brisk to gentle
_UNSETTLED = 1.0  # is added if no gain settles in time, since there is then seldom a design
_DOUBLINGS = 10  # a thousand samples hold nearly all of a disturbance's effect


def noise_loss(problem: Problem) -> float:
    """In half-ranges, on the worst channel, under the best of a few gains. From 1 up, there is seldom a design."""
    setting = Setting(problem)
    n, size, losses = setting.n, len(setting.A), [np.inf]
    Q = np.diag(np.pad(np.ones(n), (0, size - n), constant_values=1e-9))
    settles = False
    for weight in _INPUT_WEIGHTS:
        if law := regulator(setting.A, setting.B, Q, weight * np.eye(setting.m)):
            effects, step = setting.entry * setting.noise, setting.A + setting.B @ law[0]
            settles |= settles_in_time(np.abs(np.linalg.eigvals(step)).max())
            for _ in range(_DOUBLINGS):
                effects, step = np.hstack([effects, step @ effects]), step @ step
            losses.append(float(np.abs(np.vstack([effects[:n], law[0] @ effects])).sum(axis=1).max()))
    return min(losses) if settles else min(losses) + _UNSETTLED
