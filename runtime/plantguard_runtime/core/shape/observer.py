"""How a model in innovation form starts, and how long it takes to forget that."""

import numpy as np

from ..parts import Array, ModelSet
from ..tolerances import PAST_ERRORS
from .layout import Layout

LONGEST = 4096  # samples: the verifier refuses an observer that is slower
_LONGEST_WARM_UP, _WARM = 64, 0.05  # samples; and a gain so near the observer's own that the rest changes little


def start_gains(model: ModelSet, layout: Layout) -> Array:
    """For each sample after a start or a gap, the share of its error that is added to each remembered error.

    A slow observer would take hours over a wrong start, and amplify it meanwhile. These are the gains of a Kalman
    filter whose state is the remembered errors, less the observer's own, to which they tend. While the history is
    filling, an error is as likely to come from a wrong past as from the plant.
    """
    size, gains = layout.errors, list[Array]()
    taps, doubt = np.append(1.0, model.centre[0, layout.past_errors][:: layout.states]), np.zeros((size, size))
    while size and len(gains) < _LONGEST_WARM_UP:
        prior, filling = np.eye(size + 1), len(gains) < layout.lags
        prior[1:, 1:] = doubt
        gain = prior @ taps / (taps @ prior @ taps + filling)
        doubt, extra = (prior - np.outer(gain, taps @ prior))[:size, :size], (gain - np.eye(size + 1)[0])[:size]
        if not filling and np.abs(extra).max() < _WARM:
            break
        gains.append(extra)
    return np.reshape(gains, (len(gains), size))


def settling_time(model: ModelSet, layout: Layout, margin: float) -> int:
    """The samples, from the last start gain, after which wrong remembered errors add no more than the margin allows.

    They start within what the guard admits, and each gives a wrong error in the next sample.
    """
    if not model.centre[:, layout.past_errors].any():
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
