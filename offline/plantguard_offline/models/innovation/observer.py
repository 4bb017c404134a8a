"""A fitted plant with an observer of our choice.

The guard predicts by `A(q) y = B(q) u + L(q) loads + c + O(q) w`, and bounds w. Any stable O gives the same response to
the inputs. A slow one averages the sensor's noise away, and a fast one notices a load sooner.
"""

import dataclasses
import functools

import numpy as np
from numpy.typing import NDArray

from plantguard_runtime.core.design import Array, Evidence, History, ModelSet
from plantguard_runtime.errors import DesignError

from ...spec.plant import Plant
from ..disturbance import disturbance_set, sensor_share
from ..history.regressors import ancestors, columns, layout_with, mean_point, padded, with_history
from ..identify import ESTIMATE_MARGIN, Identified, estimated_bound, worst_steps
from ..least_squares import SMALLEST_BOUND, STANDARD_ERRORS
from ..operating_point import recentred
from ..steps import Steps, filtered
from ..unlogged.hostile import hostile_runs
from .curve import curves_of
from .structure import InnovationFit
from .unseen_curve import UnseenCurve

_FORGOTTEN = 0.02  # of the observer's wrong start: less is lost in the noise
_CURVE_ERRORS, _CURVE_SHARE = 2.0, 0.98  # standard errors of a curve that is not seen; and of the hostile steps
_SETTLED = 0.5  # of the steps must come after that, or the bound would rest on too few of them
_TYPICAL = 0.9  # of the hostile steps; the rest seldom meet the worst noise, and are too rare to build up


class ObserverFit:
    """`steps` have the observer's layout. The constant is fitted anew, so that the errors have no mean."""

    def __init__(self, fit: InnovationFit, observer: Array, steps: Steps) -> None:
        layout = steps.layout
        self.rows = padded(fit.rows, fit.layout, layout)
        self.rows[:, -1] = 0.0
        if fit.offset:
            self.rows[:, -1] = (steps.successors - steps.z @ self.rows.T).mean(axis=0)
        self.residuals = steps.filtered(observer, steps.successors - steps.z @ self.rows.T)
        self.rows[:, layout.past_errors] = np.kron(observer[1:], np.eye(layout.states))
        self._fit, self._columns = fit, columns(fit.layout, layout)
        self._usual = steps.z.mean(axis=0)[self._columns] / observer.sum()

    def doubt(self, z: Array) -> Array:
        """`z` has been through the observer."""
        return _doubt(self._fit, z[:, self._columns] - self._usual)


def _doubt(fit: InnovationFit, unusual: Array) -> Array:
    """The bound already holds whatever is wrong with the fit at the logs' mean, so z is measured from there."""
    errors = [np.linalg.norm(unusual @ each.uncertainty, axis=1) for each in fit.equations]
    return np.asarray(STANDARD_ERRORS * np.transpose(errors))


def _errors_if_true(plant: Plant, other: InnovationFit, fit: InnovationFit) -> tuple[Array, NDArray[np.bool_]]:
    """The errors of `fit` on hostile runs of `other`, and which of them count. Both are right at the logs' mean."""
    whole = layout_with(fit.layout, History(*np.maximum(fit.layout.history, other.layout.history).tolist()))
    truth, rows = (padded(each.rows, each.layout, whole) for each in (other, fit))
    runs = hostile_runs(plant, truth, whole)
    return (runs.z - mean_point(fit.steps, whole)) @ (truth - rows).T, runs.inside


def _earlier(fit: InnovationFit, observer: Array, steps: Steps) -> ObserverFit | None:
    return ObserverFit(fit.earlier, observer, steps) if fit.earlier else None


def start_samples(observer: Array) -> int:
    """How long a wrong start shows in the errors."""
    pulse = np.abs(filtered(observer, np.eye(1, 2000, 1)[0]))
    return int(np.flatnonzero(pulse > _FORGOTTEN)[-1])


class Observers:
    """What all the observers of one fit share."""

    def __init__(self, plant: Plant, fit: InnovationFit, dropped: list[str]) -> None:
        self._plant, self._fit, self._dropped = plant, fit, dropped
        self._steps = with_history(fit.steps, fit.layout.history)
        self._hostile, curves = hostile_runs(plant, fit.rows, fit.layout), curves_of(fit)
        self._other_errors = [_errors_if_true(plant, other, fit) for other in fit.others]
        logged, beyond = (np.stack([curve.at(z) for curve in curves], -1) for z in (self._steps.z, self._hostile.z))
        self._curve_errors = logged - logged.mean(axis=0), beyond - logged.mean(axis=0)
        self._unseen = UnseenCurve(plant, fit, self._steps.z).at(self._hostile.z)

    def _hostile_doubt(self, observer: Array) -> Array:
        """At rest near a limit the fit's error lasts, so there the worst counts."""
        unusual = filtered(observer, self._hostile.z - self._steps.z.mean(axis=0))
        moving, resting = _doubt(self._fit, unusual[self._hostile.inside]), _doubt(self._fit, unusual[0])
        doubts = [np.quantile(moving, _TYPICAL, axis=0), resting.max(axis=0)]
        for errors, inside in self._other_errors:
            sizes = np.abs(filtered(observer, errors))
            doubts += [np.quantile(sizes[inside], _TYPICAL, axis=0), sizes[0].max(axis=0)]
        return np.asarray(np.max(doubts, axis=0))

    def _curve_beyond_logs(self, observer: Array, worst: Array) -> Array:
        """What the curve adds to the worst error, past what an estimated bound has to spare."""
        logged = np.abs(self._steps.filtered(observer, self._curve_errors[0])).max(axis=0)
        beyond = np.abs(filtered(observer, self._curve_errors[1])[self._hostile.inside]).max(axis=0)
        return np.asarray(np.maximum(beyond - logged - (ESTIMATE_MARGIN - 1) * worst, 0.0))

    def _unseen_curve(self, observer: Array) -> Array:
        errors = filtered(observer, self._unseen)
        sizes = np.abs(errors[..., 0]) + _CURVE_ERRORS * np.linalg.norm(errors[..., 1:], axis=-1)
        return np.asarray(np.quantile(sizes[self._hostile.inside], _CURVE_SHARE, axis=0))

    def _steps_with(self, observer: Array) -> tuple[Steps, ObserverFit]:
        plain = self._steps
        layout = layout_with(plain.layout, plain.layout.history, errors=len(observer) - 1)
        steps = dataclasses.replace(plain, z=padded(plain.z, plain.layout, layout), layout=layout)
        own, chain = ObserverFit(self._fit, observer, steps), ancestors(steps, layout.errors + 1)[1:]
        steps.z[:, layout.past_errors] = own.residuals[chain.T].reshape(len(steps), layout.errors * layout.states)
        return steps, own

    def identify(self, observer: Array) -> tuple[Plant, Identified]:
        """The plant comes back with its operating point at an equilibrium of the model."""
        plant, n, (steps, own) = self._plant, len(self._plant.states), self._steps_with(observer)
        settled = steps.ages >= max(start_samples(observer), steps.layout.errors)
        if settled.mean() < _SETTLED:
            raise DesignError("The logs' unbroken runs are too short for an observer. Log a longer run.")
        steps, errors = steps.subset(settled), own.residuals[settled]
        kept, worst = worst_steps(errors), np.maximum(np.abs(errors).max(axis=0), SMALLEST_BOUND)
        found = Identified(
            model=ModelSet(own.rows, np.zeros((n, 1, steps.layout.width)), np.zeros((1, n)), np.zeros((0, n))),
            evidence=Evidence(steps.z[kept], steps.successors[kept], worst, own.rows),
            steps=steps,
            estimated=[True] * n,
            dropped=self._dropped,
            modelled_delay=float(steps.late.mean()),
            fitter=functools.partial(_earlier, self._fit, observer),
            observer=observer,
            noise=tuple(each.noise for each in self._fit.equations),
            curve_beyond_logs=self._curve_beyond_logs(observer, worst),
            unseen_curve=self._unseen_curve(observer),
        )
        half = np.hypot(estimated_bound(errors, worst), self._hostile_doubt(observer))
        half += sensor_share(plant, found.reading_effects())
        points, normals = disturbance_set(plant, half, half)
        model = dataclasses.replace(found.model, disturbance=points, normals=normals)
        return recentred(plant, dataclasses.replace(found, model=model))
