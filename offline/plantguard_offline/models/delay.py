"""What an input does when it arrives part of a period late, and what a period of another length does."""

import dataclasses
import warnings

import numpy as np
from scipy.linalg import LinAlgError, fractional_matrix_power

from plantguard_runtime.core.design import Array

from ..spec.plant import Plant
from .least_squares import Fit
from .steps import Steps

# Times what the input does over three periods. A sampled continuous plant stays under about half of this.
_PLAUSIBLE = 2.0
_ROUNDS = 3  # the late part depends on the fit, and the fit on it; both settle at once
_HARMLESS = 0.02  # of the worst residual: a clock error that an estimated bound has ample room for


def late_part(A: Array, B: Array, share: float) -> Array:
    """B1 in `x+ = A x + (B - B1) u + B1 u_before`, when u arrives `share` of a period late.

    It is exact for a sampled continuous plant, for which `[[A, B], [0, I]]` to the power `1 - share` steps over the
    rest of the period. A negative pole is taken as a ringing at half the sample rate. Where A has no such power, as
    in a chain of pure delays, the input's effect is shared out in proportion to time.
    """
    even = min(max(share, 0.0), 1.0) * B
    if not 0 < share < 1:
        return even
    rest = _power(A, B, 1 - share)
    if rest is None:
        return even
    late: Array = B - rest[:, len(A) :]
    reach = np.abs(B) + np.abs(A) @ (np.abs(B) + np.abs(A) @ np.abs(B))
    return late if (np.abs(late) <= _PLAUSIBLE * reach + 1e-3 * reach.max()).all() else even


def _power(A: Array, B: Array, periods: float) -> Array | None:
    """`[A B]` for a step of this many periods."""
    n, m = B.shape
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            power = fractional_matrix_power(np.block([[A, B], [np.zeros((m, n)), np.eye(m)]]), periods)
    except (LinAlgError, ValueError):
        return None
    return np.asarray(np.real(power[:n]))


def _clock_error(rows: Array, stretch: float) -> Array:
    """What must be added to `[A B c]`, fitted to steps that are too long by `stretch`, to suit the period."""
    n, periods = len(rows), 1 / (1 + stretch)
    even: Array = (periods - 1) * (rows - np.eye(*rows.shape))
    exact = _power(rows[:, :n], rows[:, n:], periods)
    # A pole at -1 gives pi times the even share. Anything larger comes from a singular A.
    return exact - rows if exact is not None and np.abs(exact - rows).max() <= 4 * np.abs(even).max() else even


def retimed(plant: Plant, steps: Steps) -> Steps:
    """The steps as they would have been with no delay, and exactly one period long."""
    if not steps.late.any() and not steps.stretch.any():
        return steps
    layout, u = steps.layout, steps.inputs
    change = (u[steps.previous] - u) * (steps.late > 0)[:, None]
    known = (steps.previous >= 0) | (steps.late == 0)
    steps, change = steps.subset(known), change[known]
    if len(steps) < 2 * steps.z.shape[1]:
        return steps  # too few for any design
    fit = Fit(np.hstack([change * steps.late[:, None], steps.z]), steps.successors, steps.overlap, plant.offset)
    rows = fit.rows[:, change.shape[1] :]
    for _ in range(_ROUNDS):
        successors = steps.successors.copy()
        for share in np.unique(steps.late):
            these = steps.late == share
            successors[these] -= change[these] @ late_part(rows[:, layout.reading], rows[:, layout.input], share).T
        fit = Fit(steps.z, successors, steps.overlap, plant.offset)
        rows = fit.rows
    stretch = steps.stretch
    if plant.estimates_all:
        drift = np.abs(stretch[:, None] * (successors - steps.readings)).max(axis=0)
        stretch = stretch * (drift > _HARMLESS * fit.worst).any()
    mean = float(stretch.mean())
    for own in np.unique(stretch) if stretch.any() else ():
        # The fit is that of the mean clock, so each log is moved from its own step to the period.
        these = stretch == own
        successors[these] += (
            steps.z[these] @ (_clock_error(rows, mean) - _clock_error(rows, (1 + mean) / (1 + own) - 1)).T
        )
    slack = (2 * steps.late.max() + np.abs(stretch).max()) * fit.doubt(steps.z).max(axis=0)
    return dataclasses.replace(
        steps, successors=successors, stretch=np.zeros(len(steps)), late=np.zeros(len(steps)), slack=slack
    )
