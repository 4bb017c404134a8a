"""Where a filter could rest, found without building its sets."""

import numpy as np

from plantguard_runtime.core.design import Array

from ..lp import Lp
from .plan_rows import Setting, assess
from .problem import Problem, regulator

_INPUT_WEIGHTS = np.logspace(-2.5, 2.5, 6)  # brisk to gentle


def rest_box(problem: Problem) -> tuple[Array, Array] | None:
    """The widest range of each state's equilibria that one of a few gains can keep. Scaled."""
    setting, best, most = Setting(problem), None, -np.inf
    n, m, rest = setting.n, setting.m, setting.rest
    Q = np.diag(np.pad(np.ones(n), (0, len(setting.A) - n), constant_values=1e-9))
    ends, wide = setting.outputs @ rest[:, :-1], np.full(m, 1e3)
    for weight in _INPUT_WEIGHTS:
        law = regulator(setting.A, setting.B, Q, weight * np.eye(m))
        if law is None or (gain := assess(setting, law[0])) is None:
            continue
        lp = Lp(ends, gain.end_upper, -wide, wide, gain.end_lower)
        peaks = [lp.maximise(way * row) for way in (-1, 1) for row in rest[:n, :-1]]
        lower, upper = np.reshape([peak.value if peak else 0.0 for peak in peaks], (2, n))
        lower, upper = np.maximum(rest[:n, -1] - lower, problem.state_lower), rest[:n, -1] + upper
        if (size := float(np.prod(np.maximum(np.minimum(upper, problem.state_upper) - lower, 0.0)))) < most:
            break
        best, most = (lower, np.minimum(upper, problem.state_upper)), size
    return best
