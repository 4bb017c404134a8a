"""How long a model in innovation form takes to forget how it started."""

import numpy as np

from ..parts import ModelSet
from ..tolerances import PAST_ERRORS
from .layout import Layout

LONGEST = 4096  # samples: the verifier refuses an observer that is slower


def settling_time(model: ModelSet, layout: Layout, margin: float) -> int:
    """The samples, from a true history, after which wrong remembered errors add no more than the margin allows.

    They start within what the guard admits, and each gives a wrong error in the next sample.
    """
    if not layout.errors:
        return 0
    step = layout.transition(model.centre)[layout.past_errors, layout.past_errors]
    step[: layout.states] = -model.centre[:, layout.past_errors]
    wrong = np.diag(np.tile(PAST_ERRORS * model.with_margin(margin).bound + model.bound, layout.errors))
    allowed = np.tile((margin - 1) * np.ptp(model.disturbance, axis=0) / 2, layout.errors)
    settled = 0
    for k in range(1, LONGEST + 1):
        if (np.abs(wrong).sum(axis=1) > allowed).any():
            settled = k
        if not 1e-9 * allowed.min() < np.abs(wrong).max() < 1e9:
            return settled if settled < k else LONGEST
        wrong = step @ wrong
    return settled
