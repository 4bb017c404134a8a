"""From logged steps to a model set and a disturbance set, estimating the bound where none is given."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from plantguard_runtime.core.design import Array, Evidence, History, ModelSet

from ..spec.plant import Plant
from .disturbance import check_general_set, contradiction, disturbance_set, sensor_share, stated_box
from .least_squares import SMALLEST_BOUND, Fit
from .model_set import Regression
from .outliers import without_outliers as without_outliers
from .steps import Steps

ESTIMATE_MARGIN = 1.25  # later steps will be a little worse than the worst that was logged
HELD_OUT = 0.3  # the share of the steps that tries an estimate made without them
# With uniform noise, a minimax fit of d parameters to T steps understates the bound by (d + 1) / T on
# average. An estimated model set holds every model that fits within this many times that shortfall.
_SHORTFALLS = 2.5
_PROBES = 128  # they only steer the shape, so a rough mean will do
_USUAL = 0.99  # of the steps: what the noise is when the rare spikes are left out
_TRACE_POINTS = 200  # about what a plot in the report can show

Trial = dict[str, Any] | None  # how one state fared on the held-out steps


@dataclass(frozen=True, eq=False)
class Identified:
    model: ModelSet
    evidence: Evidence
    steps: Steps
    estimated: list[bool]  # for each state
    dropped: list[str]
    history: History = History()  # noqa: RUF009
    own_disturbance: Array | None = None  # W before the allowances
    allowances: dict[str, Array] = field(default_factory=dict)  # what each cause added to the half-widths of W
    modelled_delay: float = 0.0  # in periods: the delay from reading to input that the model's rows contain
    undelayed: "Identified | None" = None  # the fit to `steps`, if a delay was then added to the model
    lone_fit: bool = False  # the model set was shrunk to the best fit
    span: int = 1  # how many of the fit's errors are summed in the model's own
    fitter: Callable[[Array, Array, float, bool], Fit] = Fit  # fits the same form of model to other steps

    @property
    def own_bound(self) -> Array:
        """The half-widths of W before the allowances."""
        points = self.model.disturbance if self.own_disturbance is None else self.own_disturbance
        half: Array = np.ptp(points, axis=0) / 2
        return half


def _regressors(plant: Plant, steps: Steps) -> Array:
    return steps.z if plant.offset else steps.z[:, :-1]


def _probes(plant: Plant) -> Array:
    """Values of z like those that the levels are charged for: any state, with each input at a limit."""
    states, inputs, random = plant.states, plant.inputs, np.random.default_rng(0)
    x = random.uniform(states.scaled(states.lower), states.scaled(states.upper), (_PROBES, len(states)))
    u = np.where(random.random((_PROBES, len(inputs))) < 0.5, inputs.scaled(inputs.lower), inputs.scaled(inputs.upper))
    return np.column_stack([x, u, np.ones(_PROBES)])


def _lone_fit_bound(plant: Plant, steps: Steps, fitted: Array) -> Array:
    """What a fit with no model set around it can be wrong by, anywhere within the limits."""
    fit, probes = Fit(steps.z, steps.successors, steps.overlap, plant.offset), _probes(plant)
    apart = np.abs(probes[:, : fitted.shape[1]] @ (fitted - fit.rows[:, : fitted.shape[1]]).T)
    bound: Array = (apart + fit.doubt(probes)).max(axis=0) + np.quantile(np.abs(fit.residuals), _USUAL, axis=0)
    return bound


def identify(plant: Plant, steps: Steps, lone_fit: bool = False) -> Identified:
    """With `lone_fit`, an estimated model set shrinks to the best fit, and the bound holds that fit's likely error."""
    lone_fit = lone_fit or not plant.widen
    steps, dropped = without_outliers(plant, steps)
    n, z = len(plant.states), _regressors(plant, steps)
    regression = Regression(z)
    middle, stated = stated_box(plant)
    estimated = np.isnan(stated)
    targets = steps.successors - middle
    fits = [regression.minimax(target) for target in targets.T]
    fitted, worst = np.array([fit.parameters for fit in fits]), np.array([fit.worst for fit in fits])

    sensed = sensor_share(plant, fitted[:, :n]) + np.where(estimated, 0.0, steps.slack)
    given = np.maximum(stated + sensed, SMALLEST_BOUND)
    for i in np.flatnonzero(worst > given * (1 + 1e-6)):
        residuals = targets[:, i] - z @ regression.least_squares(targets[:, i])
        raise contradiction(plant, steps, int(i), given[i], worst[i], residuals)
    check_general_set(plant, steps, z, fitted, sensed)
    widening = 1.0001 if lone_fit else min(1 + _SHORTFALLS * (z.shape[1] + 1) / len(z), ESTIMATE_MARGIN)
    # A log that touches the stated bound exactly leaves a set too thin for an LP, hence the last factor.
    bound = np.maximum(np.where(estimated, widening * worst, np.maximum(given, worst * (1 + 1e-5))), SMALLEST_BOUND)
    estimate = np.maximum(ESTIMATE_MARGIN * worst, SMALLEST_BOUND)
    if lone_fit:
        estimate = np.maximum(estimate, _lone_fit_bound(plant, steps, fitted))
    # The logs need not show the sensor at its worst, so its share comes on top of an estimate too.
    half = np.where(estimated, estimate + sensed, np.maximum(given, worst))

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
    model = ModelSet(centre, generators, *disturbance_set(plant, half, sensed))
    evidence = Evidence(steps.z[support], targets[support], bound, fitted)
    return Identified(model, evidence, steps, estimated.tolist(), dropped, lone_fit=lone_fit)


def fit_report(plant: Plant, found: Identified, trials: list[Trial] | None = None) -> list[dict[str, Any]]:
    """For each state, how the logs sit against the bound, in the user's units."""
    model, found = found.model, found.undelayed or found
    steps = found.steps
    middle, _ = stated_box(plant)
    plain = np.abs(Fit(steps.z, steps.successors, offset=plant.offset).residuals)
    trials = held_out(plant, found) if trials is None else trials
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
            entry["driving_rows"] = [steps.place(step) for step in touching[np.argsort(-plain[touching, i])[:3]]]
        report.append(entry | {"held_out": trials[i]})
    return report


def held_out(plant: Plant, found: Identified) -> list[Trial]:
    """Estimate from the earlier steps alone, and try that estimate on the later ones.

    None where the earlier steps fix no model, and for a stated bound, which every step has already met.
    """
    steps, n = found.steps, len(plant.states)
    z, split = _regressors(plant, steps), round(len(steps) * (1 - HELD_OUT))
    plain, trials = found.history == History(), list[Trial]([None] * n)
    if not any(found.estimated) or not z.shape[1] < split < len(z) or (plain and np.linalg.cond(z[:split]) > 1e8):
        return trials
    early = found.fitter(steps.z[:split], steps.successors[:split], steps.overlap, plant.offset)
    regression, doubt = Regression(z[:split]) if plain else None, early.doubt(steps.z[split:])
    for i in np.flatnonzero(found.estimated):
        target = steps.successors[:, i]
        row, worst = regression.minimax(target[:split]) if regression else (early.rows[i, : z.shape[1]], early.worst[i])
        errors, bound = np.abs(target[split:] - z[split:] @ row), max(ESTIMATE_MARGIN * worst, SMALLEST_BOUND)
        trials[i] = {
            "steps": len(errors),
            "beyond": int((errors > bound).sum()),
            "worst_ratio": float(errors.max() / bound),
            # Where the earlier steps had not been, the model is less sure, and the guard allows for that.
            "unexplained": int((errors > bound + doubt[:, i]).sum()),
            "worst_step": steps.place(split + int(errors.argmax())),
        }
    return trials
