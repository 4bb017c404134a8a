"""From logged steps to a model set and a disturbance set, estimating the bound where none is given."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from plantguard_runtime.core.design import Array, Evidence, ModelSet
from plantguard_runtime.errors import DesignError

from ..geometry import corners, facets
from ..readers.decoding import quoted
from ..spec.plant import Plant
from .model_set import Minimax, Regression
from .steps import Steps

ESTIMATE_MARGIN = 1.25  # later steps will be a little worse than the worst that was logged
# With uniform noise, a minimax fit of d parameters to T steps understates the bound by (d + 1) / T on
# average. An estimated model set holds every model that fits within this many times that shortfall.
_SHORTFALLS = 2.5
_HELD_OUT = 0.3  # the share of the steps that tries an estimate made without them
_SMALLEST_BOUND = 1e-8  # noise-free logs still have rounding
_GAIN_ALLOWANCE = 0.1  # for the error of the fitted A, which multiplies the sensor's error
_PROBES = 128  # they only steer the shape, so a rough mean will do
_TRACE_POINTS = 200  # about what a plot in the report can show
_MOST_NORMALS = 200  # each costs the detector a row in every sample


@dataclass(frozen=True, eq=False)
class Identified:
    model: ModelSet
    evidence: Evidence
    steps: Steps
    estimated: list[bool]  # for each state
    dropped: list[str]


def _regressors(plant: Plant, steps: Steps) -> Array:
    return steps.z if plant.offset else steps.z[:, :-1]


def without_outliers(plant: Plant, steps: Steps) -> tuple[Steps, list[str]]:
    """Drop the steps that fit worst, a few at a time, so that one wild row cannot hide behind another."""
    dropped: list[str] = []
    while (left := plant.data.drop_outliers - len(dropped)) > 0:
        z = _regressors(plant, steps)
        if len(z) - left < 2 * z.shape[1]:
            raise DesignError(f"drop_outliers = {plant.data.drop_outliers} leaves too few steps. Lower it.")
        residuals = np.abs(steps.successors - z @ np.linalg.lstsq(z, steps.successors)[0])
        badness = (residuals / (np.median(residuals, axis=0) + _SMALLEST_BOUND)).max(axis=1)
        worst = np.argsort(-badness, kind="stable")[: max(1, left // 4)]
        dropped += [steps.place(step) for step in worst]
        steps = steps.subset(~np.isin(np.arange(len(steps)), worst))
    return steps, dropped


def _stated_set(plant: Plant) -> tuple[Array, Array]:
    """The centre and the half-widths of a box around the stated disturbance, scaled."""
    if plant.disturbance_vertices is None:
        return np.zeros(len(plant.states)), plant.disturbance / plant.states.scale
    points = plant.disturbance_vertices / plant.states.scale
    return (points.max(axis=0) + points.min(axis=0)) / 2, np.ptp(points, axis=0) / 2


def _probes(plant: Plant) -> Array:
    """Values of z like those that the levels are charged for: any state, with each input at a limit."""
    states, inputs, random = plant.states, plant.inputs, np.random.default_rng(0)
    x = random.uniform(states.scaled(states.lower), states.scaled(states.upper), (_PROBES, len(states)))
    u = np.where(random.random((_PROBES, len(inputs))) < 0.5, inputs.scaled(inputs.lower), inputs.scaled(inputs.upper))
    return np.column_stack([x, u, np.ones(_PROBES)])


def _contradiction(
    plant: Plant, steps: Steps, state: int, stated: float, fit: Minimax, residuals: Array
) -> DesignError:
    scale = plant.states.scale[state]
    return DesignError(
        f"The data contradict the disturbance bound of {quoted(plant.states.names[state])}: "
        f"it is {stated * scale:.4g}, "
        f"but no linear model explains the logs with less than {fit.worst * scale:.4g} (worst: "
        f"{steps.place(int(np.abs(residuals).argmax()))}). Raise `disturbance`, remove it so that it is estimated, "
        "or, if a few rows are faulty, set drop_outliers under [data]."
    )


def identify(plant: Plant, steps: Steps) -> Identified:
    steps, dropped = without_outliers(plant, steps)
    n, z = len(plant.states), _regressors(plant, steps)
    regression = Regression(z)
    middle, stated = _stated_set(plant)
    estimated = np.isnan(stated)
    targets = steps.successors - middle
    fits = [regression.minimax(target) for target in targets.T]
    fitted, worst = np.array([fit.parameters for fit in fits]), np.array([fit.worst for fit in fits])

    # A reading is x + v, so from one reading to the next the sensor adds v+ - A v to the disturbance.
    error = plant.sensor_error / plant.states.scale
    sensed = np.where(estimated, 0.0, error + (np.abs(fitted[:, :n]) + _GAIN_ALLOWANCE) @ error)
    given = np.maximum(stated + sensed, _SMALLEST_BOUND)
    for i in np.flatnonzero(worst > given * (1 + 1e-6)):
        raise _contradiction(
            plant, steps, int(i), given[i], fits[i], targets[:, i] - z @ regression.least_squares(targets[:, i])
        )
    widening = min(1 + _SHORTFALLS * (z.shape[1] + 1) / len(z), ESTIMATE_MARGIN) if plant.widen else 1.0001
    # A log that touches the stated bound exactly leaves a set too thin for an LP, hence the last factor.
    bound = np.maximum(np.where(estimated, widening * worst, np.maximum(given, worst * (1 + 1e-5))), _SMALLEST_BOUND)
    half = np.where(estimated, np.maximum(ESTIMATE_MARGIN * worst, _SMALLEST_BOUND), np.maximum(given, worst))

    if plant.model_set == "zonotope":
        centre = np.array([regression.least_squares(target) for target in targets.T])
        generators, support = bound[:, None, None] * regression.lemma_generators(), np.zeros(0, np.intp)
    else:
        probes = _probes(plant)[:, : z.shape[1]]
        rows = [regression.membership(targets[:, i], fitted[i], bound[i], probes) for i in range(n)]
        centre, generators = np.array([row.centre for row in rows]), np.array([row.generators for row in rows])
        support = np.unique(np.concatenate([row.support for row in rows]))
    if not plant.offset:
        centre, fitted = (np.pad(part, ((0, 0), (0, 1))) for part in (centre, fitted))
        generators = np.pad(generators, ((0, 0), (0, 0), (0, 1)))
    model = ModelSet(centre, generators, *_disturbance(plant, half, np.maximum(sensed, _SMALLEST_BOUND)))
    return Identified(
        model, Evidence(steps.z[support], targets[support], bound, fitted), steps, estimated.tolist(), dropped
    )


def _disturbance(plant: Plant, half: Array, sensed: Array) -> tuple[Array, Array]:
    """The vertices of W, and the directions in which the detector looks."""
    axes = np.vstack([np.eye(len(half)), -np.eye(len(half))])
    if plant.disturbance_vertices is None:
        return corners(-half, half), axes
    points = plant.disturbance_vertices / plant.states.scale
    hull = facets(points)
    if plant.sensor_error.any():
        points = (points[:, None] + corners(-sensed, sensed)).reshape(-1, len(half))
    return points, axes if hull is None else np.vstack([axes, hull.H[:_MOST_NORMALS]])


def fit_report(plant: Plant, found: Identified) -> list[dict[str, Any]]:
    """For each state, how the logs sit against the bound, in the user's units."""
    steps, model = found.steps, found.model
    z, split = _regressors(plant, steps), round(len(steps) * (1 - _HELD_OUT))
    early = Regression(z[:split]) if any(found.estimated) and np.linalg.cond(z[:split]) < 1e8 else None
    middle, _ = _stated_set(plant)
    report = []
    for i, scale in enumerate(plant.states.scale):
        target = steps.successors[:, i] - middle[i]
        residuals = np.abs(target - steps.z @ found.evidence.fit[i])
        entry: dict[str, Any] = {
            "state": plant.states.names[i],
            "bound": float(np.ptp(model.disturbance[:, i]) / 2 * scale),
            "estimated": found.estimated[i],
            "worst_residual": float(residuals.max() * scale),
            "typical_residual": float(np.median(residuals) * scale),
            "trace": [
                float(f"{part.max() * scale:.4g}") for part in np.array_split(residuals, min(len(steps), _TRACE_POINTS))
            ],
        }
        if found.estimated[i]:
            # The steps that touch the bound all tie. Their least-squares residuals tell the culprits from the rest.
            touching = np.flatnonzero(residuals >= (1 - 1e-4) * residuals.max())
            plain = np.abs(target - z @ np.linalg.lstsq(z, target)[0])[touching]
            entry["driving_rows"] = [steps.place(step) for step in touching[np.argsort(-plain)[:3]]]
            entry["held_out"] = None if early is None else _held_out(early, z, target, split)
        report.append(entry)
    return report


def _held_out(early: Regression, z: Array, target: Array, split: int) -> dict[str, Any]:
    """Estimate from the earlier steps alone, and try that estimate on the later ones."""
    fit = early.minimax(target[:split])
    ratios = np.abs(target[split:] - z[split:] @ fit.parameters) / max(ESTIMATE_MARGIN * fit.worst, _SMALLEST_BOUND)
    return {"steps": len(ratios), "beyond": int((ratios > 1).sum()), "worst_ratio": float(ratios.max())}
