"""From logged steps to a model set and a disturbance set, estimating the bound where none is given."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from plantguard_runtime.core.design import Array, Evidence, History, Layout, ModelSet

from ..spec.plant import Plant
from .disturbance import check_general_set, contradiction, disturbance_set, sensor_share, stated_box
from .history.regressors import reading_columns
from .innovation.prediction_error import Noise
from .least_squares import SMALLEST_BOUND, Fit, Predictor
from .model_set import Regression
from .outliers import without_outliers as without_outliers
from .steps import HELD_OUT, UNSTATED, Indices, Steps, filtered

ESTIMATE_MARGIN = 1.25  # later steps will be a little worse than the worst that was logged
# With uniform noise, a minimax fit of d parameters to T steps understates the bound by (d + 1) / T on
# average. An estimated model set holds every model that fits within this many times that shortfall.
_SHORTFALLS = 2.5
_PROBES = 128  # they only steer the shape, so a rough mean will do
_USUAL = 0.99  # of the steps: what the noise is when the rare spikes are left out
_DEVIATIONS = 4.8  # Gaussian noise passes so many on under two steps in a million
_TAILED = 2.65  # kurtosis: Gaussian noise has 3, and noise with a hard bound, or the sum of two such, 2.4 or less
_EVIDENCE = 20  # the worst steps of each state, which the verifier checks against W
_RESPONSE = 1000  # samples: the slowest observer has long forgotten by then
_TRACE_POINTS = 200  # about what a plot in the report can show

Trial = dict[str, Any] | None  # how one state fared on the held-out steps


def plain_fit(steps: Steps, offset: bool = True) -> Fit:
    return Fit(steps.z, steps.successors, steps.overlap, offset)


def estimated_bound(errors: Array, worst: Array) -> Array:
    """Noise with tails goes further in a month than in any log, so it gets a number of its deviations at least."""
    squares = errors**2 + SMALLEST_BOUND**2
    variance = squares.mean(axis=0)
    tailed = (squares**2).mean(axis=0) > _TAILED * variance**2
    return np.maximum(ESTIMATE_MARGIN * worst, np.where(tailed, _DEVIATIONS * np.sqrt(variance), SMALLEST_BOUND))


def worst_steps(errors: Array) -> Indices:
    return np.unique(np.argsort(-np.abs(errors), axis=0)[:_EVIDENCE])


@dataclass(frozen=True, eq=False)
class Identified:
    model: ModelSet
    evidence: Evidence
    steps: Steps
    estimated: list[bool]  # for each state
    dropped: list[str]
    layout: Layout = UNSTATED  # of the model; left out, that of the steps
    own_disturbance: Array | None = None  # W before the allowances
    allowances: dict[str, Array] = field(default_factory=dict)  # what each cause added to the half-widths of W
    modelled_delay: float = 0.0  # in periods: the delay from reading to input that the model's rows contain
    undelayed: "Identified | None" = None  # the fit to `steps`, if a delay was then added to the model
    lone_fit: bool = False  # the model set was shrunk to the best fit
    span: int = 1  # how many of the fit's errors are summed in the model's own
    fitter: Callable[[Steps], Predictor | None] = plain_fit  # fits the same form of model to the earlier steps
    observer: Array = field(default_factory=lambda: np.ones(1))  # the polynomial on the past errors
    noise: tuple[Noise, ...] = ()  # for each state, how the errors with no observer are made from white noise
    curve_beyond_logs: Array | None = None  # what W lacks for that, if this kind of model can tell
    unseen_curve: Array | float = 0.0  # the errors that a curve could cause, and that the logs do not rule out
    reserve: Array | float = 0.0  # scaled, for each input: what the allowances hold for a load that nobody measures

    def __post_init__(self) -> None:
        if self.layout == UNSTATED:
            object.__setattr__(self, "layout", self.steps.layout)

    @property
    def history(self) -> History:
        return self.layout.history

    @property
    def remembers(self) -> bool:
        """Whether it uses past samples. It is then one fit, and W holds all that is not known about it."""
        return self.layout.lags > 1 or self.layout.errors > 0

    @property
    def split(self) -> int:
        """The steps from here on are held out."""
        return round(len(self.steps) * (1 - HELD_OUT))

    @cached_property
    def earlier(self) -> Predictor | None:
        """The fit to the steps that are not held out, if they are enough."""
        if not self.layout.width < self.split < len(self.steps):
            return None
        return self.fitter(self.steps.subset(np.arange(len(self.steps)) < self.split))

    def errors(self, rows: Array) -> Array:
        """The prediction errors on each step of a model with the same layout and observer."""
        steps, own = self.steps, self.model.centre
        return steps.successors - steps.z @ own.T + steps.filtered(self.observer, steps.z @ (own - rows).T)

    def responses(self, columns: Indices) -> Array:
        """By sample, state and channel: how the prediction errors answer a pulse in the channels of these columns."""
        taps = self.model.centre[:, columns].swapaxes(0, 1)
        return filtered(self.observer, np.pad(taps, ((1, _RESPONSE if self.layout.errors else 0), (0, 0), (0, 0))))[1:]

    def reading_effects(self) -> Array:
        """For each state, how much errors of 1 in each state's earlier readings can add to its prediction error."""
        newest = filtered(self.observer, np.eye(1, _RESPONSE + 2, 1)[0])[2:, None, None] * np.eye(self.layout.states)
        older = self.responses(reading_columns(self.layout))[:_RESPONSE]
        return np.asarray(np.abs(older - newest[: len(older)]).sum(axis=0))

    @property
    def own_bound(self) -> Array:
        """The half-widths of W before the allowances."""
        points = self.model.disturbance if self.own_disturbance is None else self.own_disturbance
        half: Array = np.ptp(points, axis=0) / 2
        return half


def _regressors(plant: Plant, steps: Steps) -> Array:
    return steps.z if plant.offset else steps.z[:, :-1]


def _probes(plant: Plant, layout: Layout) -> Array:
    """Values of z like those that the levels are charged for: any state, with each input at a limit."""
    states, inputs, random = plant.states, plant.inputs, np.random.default_rng(0)
    x = random.uniform(states.scaled(states.lower), states.scaled(states.upper), (_PROBES, len(states)))
    u = np.where(random.random((_PROBES, len(inputs))) < 0.5, inputs.scaled(inputs.lower), inputs.scaled(inputs.upper))
    return layout.point(layout.at_rest(x, u, random.choice([-1.0, 1.0], (_PROBES, layout.loads))), u)


def _lone_fit_bound(plant: Plant, steps: Steps, fitted: Array) -> Array:
    """What a fit with no model set around it can be wrong by, anywhere within the limits."""
    fit, probes = Fit(steps.z, steps.successors, steps.overlap, plant.offset), _probes(plant, steps.layout)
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

    sensed = sensor_share(plant, fitted[:, steps.layout.reading]) + np.where(estimated, 0.0, steps.slack)
    given = np.maximum(stated + sensed, SMALLEST_BOUND)
    for i in np.flatnonzero(worst > given * (1 + 1e-6)):
        residuals = targets[:, i] - z @ regression.least_squares(targets[:, i])
        raise contradiction(plant, steps, int(i), given[i], worst[i], residuals)
    check_general_set(plant, steps, z, fitted, sensed)
    widening = 1.0001 if lone_fit else min(1 + _SHORTFALLS * (z.shape[1] + 1) / len(z), ESTIMATE_MARGIN)
    # A log that touches the stated bound exactly leaves a set too thin for an LP, hence the last factor.
    bound = np.maximum(np.where(estimated, widening * worst, np.maximum(given, worst * (1 + 1e-5))), SMALLEST_BOUND)
    estimate = np.maximum(ESTIMATE_MARGIN * worst, SMALLEST_BOUND)
    if estimated.any():
        estimate = estimated_bound(plain_fit(steps, plant.offset).residuals, worst)
    if lone_fit:
        estimate = np.maximum(estimate, _lone_fit_bound(plant, steps, fitted))
    # The logs need not show the sensor at its worst, so its share comes on top of an estimate too.
    half = np.where(estimated, estimate + sensed, np.maximum(given, worst))

    if plant.model_set == "zonotope":
        centre = np.array([regression.least_squares(target) for target in targets.T])
        generators, support = bound[:, None, None] * regression.lemma_generators(), np.zeros(0, np.intp)
    else:
        probes = _probes(plant, steps.layout)[:, : z.shape[1]]
        rows = [regression.membership(targets[:, i], fitted[i], bound[i], probes) for i in range(n)]
        centre, generators = np.array([row.centre for row in rows]), np.array([row.generators for row in rows])
        support = np.unique(np.concatenate([row.support for row in rows]))
    if not plant.offset:
        centre, fitted = (np.pad(part, ((0, 0), (0, 1))) for part in (centre, fitted))
        generators = np.pad(generators, ((0, 0), (0, 0), (0, 1)))
    model = ModelSet(centre, generators, *disturbance_set(plant, half, sensed))
    evidence = Evidence(steps.z[support], targets[support], bound, fitted)
    fitter = partial(plain_fit, offset=plant.offset)
    return Identified(model, evidence, steps, estimated.tolist(), dropped, lone_fit=lone_fit, fitter=fitter)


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
    z, split = _regressors(plant, steps), found.split
    plain, trials = not found.remembers, list[Trial]([None] * n)
    if not any(found.estimated) or (early := found.earlier) is None or (plain and np.linalg.cond(z[:split]) > 1e8):
        return trials
    regression, misses = Regression(z[:split]) if plain else None, found.errors(early.rows)
    doubt = early.doubt(steps.filtered(found.observer, steps.z)[split:])
    for i in np.flatnonzero(found.estimated):
        target, own = steps.successors[:, i], misses[:, i]
        if regression:
            own = target - z @ regression.minimax(target[:split]).parameters
        errors, bound = np.abs(own[split:]), float(estimated_bound(misses[:split, i], np.abs(own[:split]).max()))
        trials[i] = {
            "steps": len(errors),
            "beyond": int((errors > bound).sum()),
            "worst_ratio": float(errors.max() / bound),
            # Where the earlier steps had not been, the model is less sure, and the guard allows for that.
            "unexplained": int((errors > bound + doubt[:, i]).sum()),
            "worst_step": steps.place(split + int(errors.argmax())),
        }
    return trials
