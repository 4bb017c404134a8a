"""A fitted plant with an observer of our choice.

The guard predicts by `A(q) y = B(q) u + L(q) loads + c + O(q) w`, and bounds w. Any stable O gives the same response to
the inputs. A slow one averages the sensor's noise away, and a fast one notices a load sooner.
"""

import dataclasses
import functools

import numpy as np

from plantguard_runtime.core.design import Array, Evidence, ModelSet
from plantguard_runtime.errors import DesignError

from ...spec.plant import Plant
from ..disturbance import disturbance_set, sensor_share
from ..history.regressors import columns, layout_with, padded, with_history
from ..hostile import Runs
from ..identify import Identified, estimated_bound, worst_steps
from ..least_squares import SMALLEST_BOUND, STANDARD_ERRORS
from ..operating_point import recentred
from ..steps import Steps, filtered
from .structure import InnovationFit

_FORGOTTEN = 0.02  # of the observer's wrong start: less is lost in the noise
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


def _earlier(fit: InnovationFit, observer: Array, steps: Steps) -> ObserverFit | None:
    return ObserverFit(fit.earlier, observer, steps) if fit.earlier else None


def start_samples(observer: Array) -> int:
    """How long a wrong start shows in the errors."""
    pulse = np.abs(filtered(observer, np.eye(1, 2000, 1)[0]))
    return int(np.flatnonzero(pulse > _FORGOTTEN)[-1])


def identify_with_observer(
    plant: Plant, fit: InnovationFit, observer: Array, hostile: Runs, dropped: list[str]
) -> tuple[Plant, Identified]:
    """The plant comes back with its operating point at an equilibrium of the model."""
    n, plain = len(plant.states), with_history(fit.steps, fit.layout.history)
    layout = layout_with(plain.layout, plain.layout.history, errors=len(observer) - 1)
    steps = dataclasses.replace(plain, z=padded(plain.z, plain.layout, layout), layout=layout)
    own = ObserverFit(fit, observer, steps)
    past, back = [], np.arange(len(steps))
    for _ in range(layout.errors):
        back = np.append(steps.previous, -1)[back]
        past.append(own.residuals[back])
    steps.z[:, layout.past_errors] = np.hstack([np.zeros((len(steps), 0)), *past])
    settled = steps.ages >= max(start_samples(observer), layout.errors)
    if settled.mean() < 0.5:
        raise DesignError("The logs' unbroken runs are too short for an observer. Log a longer run.")
    steps, errors = steps.subset(settled), own.residuals[settled]

    unusual = filtered(observer, hostile.z - plain.z.mean(axis=0))
    doubts = _doubt(fit, unusual[hostile.inside]), _doubt(fit, unusual[0])
    doubt = np.maximum(np.quantile(doubts[0], _TYPICAL, axis=0), doubts[1].max(axis=0))
    kept, worst = worst_steps(errors), np.maximum(np.abs(errors).max(axis=0), SMALLEST_BOUND)
    found = Identified(
        model=ModelSet(own.rows, np.zeros((n, 1, layout.width)), np.zeros((1, n)), np.zeros((0, n))),
        evidence=Evidence(steps.z[kept], steps.successors[kept], worst, own.rows),
        steps=steps,
        estimated=[True] * n,
        dropped=dropped,
        modelled_delay=float(steps.late.mean()),
        fitter=functools.partial(_earlier, fit, observer),
        observer=observer,
        noise=tuple(each.noise for each in fit.equations),
    )
    half = np.hypot(estimated_bound(errors, worst), doubt) + sensor_share(plant, found.reading_effects())
    points, normals = disturbance_set(plant, half, half)
    model = dataclasses.replace(found.model, disturbance=points, normals=normals)
    return recentred(plant, dataclasses.replace(found, model=model))
