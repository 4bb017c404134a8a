"""What all the regions of a plant share: its surface, its learned curves, and how far the logs reach."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from plantguard_runtime.core.design import Array, Channels, History, Layout

from ..models.behaviour import responses_of
from ..models.history.regressors import columns, layout_with, with_history
from ..models.steps import Indices, Steps
from ..models.validation.verdict import Survey
from ..spec.plant import Plant
from .fit.bends import DEGREE, Bend, Span
from .fit.structures import Fitted, fit_surface, sketch_surface
from .fit.surface import Sample, Surface

_STRAYS = 2  # readings at each end that do not count toward how far the logs went
# How far past the logs a shape is followed, as shares of what they cover and of the limits. The lesser counts. The
# fit's doubt grows there, and the bound holds it.
_PAST_STATES, _PAST_INPUTS = (0.15, 0.08), (0.25, 0.1)
_FAR, _FEWEST_NEAR = 0.15, 1000  # half-ranges past a limit, and steps
_LONGEST_LAG, _RISEN = 40, 0.8  # samples; and the share of its top speed at which a step response has taken hold
_NUDGE, _NEWTON_STEPS = 1e-3, 3  # toward a resting input, in which the surface is nearly linear


class Box(NamedTuple):
    """In the user's units."""

    lower: Array
    upper: Array

    def scaled(self, channels: Channels) -> "Box":
        return Box(channels.scaled(self.lower), channels.scaled(self.upper))

    def holds(self, values: Array) -> NDArray[np.bool_]:
        return np.asarray(((self.lower - 1e-9 <= values) & (values <= self.upper + 1e-9)).all(axis=-1))


def logged(channels: Channels, scaled: Array) -> Box:
    ordered = np.sort(scaled, axis=0)
    return Box(channels.unscaled(ordered[_STRAYS]), channels.unscaled(ordered[-1 - _STRAYS]))


def _served(channels: Channels, logs: Box, shares: tuple[float, float], whole: Array, spare: Array | float) -> Box:
    """`spare` may have a row for each side."""
    past = np.minimum(shares[0] * (logs.upper - logs.lower), shares[1] * 2 * channels.scale) + spare
    return Box(*np.clip(logs + np.where(whole, np.inf, past) * [[-1], [1]], channels.lower, channels.upper))


def _reach_of_logs(plant: Plant, steps: Steps, room: Array | float) -> tuple[Box, Box]:
    """The states and the inputs that the logs speak for. An input's own curve speaks for all its range."""
    states, inputs = plant.states, plant.inputs
    known = np.array([bool(inputs.curve(j) or actuator.values) for j, actuator in enumerate(plant.actuators)])
    reserve = np.array([reserve or 0.0 for reserve in plant.reserve])
    return (
        _served(states, logged(states, steps.readings), _PAST_STATES, np.zeros(len(states), bool), room),
        _served(inputs, logged(inputs, steps.inputs), _PAST_INPUTS, known, reserve),
    )


def _bends(plant: Plant, steps: Steps, states: Box, inputs: Box) -> tuple[Bend, ...]:
    """A channel gets no learned curve if it has one, or if a straight cut or a set of values must keep its meaning."""
    free_states = np.asarray(~plant.state_cuts.H.any(axis=0)) & (plant.disturbance_vertices is None)
    free_inputs = np.asarray(~plant.input_cuts.H.any(axis=0)) & [not actuator.values for actuator in plant.actuators]
    groups = (
        (plant.states, states, steps.readings, free_states),
        (plant.loads, Box(plant.loads.lower, plant.loads.upper), steps.z[:, steps.layout.load], np.zeros(0, bool)),
        (plant.inputs, inputs, steps.inputs, free_inputs),
    )
    bends = []
    for channels, box, values, free in groups:
        (lower, upper), limits = box.scaled(channels), Box(channels.lower, channels.upper).scaled(channels)
        for i, column in enumerate(np.sort(values, axis=0).T):
            pins = Span(float(column[_STRAYS]), float(column[-1 - _STRAYS]))
            span = Span(min(float(lower[i]), pins.low), max(float(upper[i]), pins.high))
            whole = Span(float(limits.lower[i]), float(limits.upper[i]))
            learned = bool(free[i : i + 1].any()) and channels.curve(i) is None
            bends.append(Bend(span, whole, pins if pins.low < pins.high else whole, DEGREE if learned else 0))
    return tuple(bends)


def _with_curves(channels: Channels, surface: Surface, first: int) -> Channels:
    rows: list[Array | None] = []
    for i in range(len(channels)):
        table, given = surface.tables[first + i], channels.curve(i)
        values = channels.operating[i] + channels.scale[i] * table.values
        values[[0, -1]] = min(values[0], channels.lower[i]), max(values[-1], channels.upper[i])
        learned = surface.frame.bends[first + i].weights > 0
        rows.append(np.column_stack([values, table.effects]) if learned else given.rows if given else None)
    return channels.with_curves(rows)


@dataclass(frozen=True, eq=False)
class CurvedPlant:
    survey: Survey  # of the plant as its file has it
    fitted: Fitted
    served: tuple[Box, Box]  # the states and the inputs over which the surface was shaped
    cut: int | None = None  # the state or the load along which regions lie, if that is not the surface's own

    @property
    def surface(self) -> Surface:
        return self.fitted.surface

    @property
    def along(self) -> int:
        return self.surface.frame.along if self.cut is None else self.cut

    @cached_property
    def plant(self) -> Plant:
        """With the learned curves, whose units are the surface's."""
        plant = self.survey.plant
        states = _with_curves(plant.states, self.surface, 0)
        inputs = _with_curves(plant.inputs, self.surface, len(plant.states) + len(plant.loads))
        return dataclasses.replace(plant, states=states, inputs=inputs)

    @cached_property
    def layout(self) -> Layout:
        """The least that holds the surface's linear part."""
        structures = [each.structure for each in self.surface.equations]
        lags = max(taps.stop for each in structures for taps in each.taps)
        return layout_with(self.surface.frame.layout, History(max(each.order for each in structures), lags))

    @cached_property
    def columns(self) -> Indices:
        """Of `layout`, in the surface's own."""
        return columns(self.layout, self.surface.frame.layout)

    @cached_property
    def _plain(self) -> Steps:
        return with_history(self.survey.steps, self.surface.frame.layout.history)

    @cached_property
    def sample(self) -> Sample:
        return Sample(self.surface.frame, self._plain.z, self._plain.successors)

    @cached_property
    def steps(self) -> Steps:
        """All the logs, with `layout`, in the curves' units."""
        z, successors = self.sample.seen(self.surface.tables)
        return dataclasses.replace(self._plain, z=z[:, self.columns], successors=successors, layout=self.layout)

    @cached_property
    def readings(self) -> Array:
        """The states and the loads of each of `steps`."""
        return self.steps.z[:, np.r_[self.layout.reading, self.layout.load]]

    def scaled(self, readings: Box) -> Box:
        states, loads = self.plant.states, self.plant.loads
        return Box(
            *(np.append(states.scaled(end[: len(states)]), loads.scaled(end[len(states) :])) for end in readings)
        )

    @cached_property
    def errors(self) -> Array:
        """The surface's own, on `steps`."""
        errors = self.surface.errors(self.sample)
        return np.asarray(errors - errors.mean(axis=0))

    @cached_property
    def gains(self) -> Array:
        """How far a step of each input has moved each state, by when it has taken hold."""
        return np.asarray(self._responses[min(2 * self.lag, _LONGEST_LAG)])

    @cached_property
    def _responses(self) -> Array:
        rows = np.array([each.row[self.columns] for each in self.surface.equations])
        return responses_of(rows, self.layout, _LONGEST_LAG)

    @cached_property
    def lag(self) -> int:
        """The samples for which the plant goes on as it was, after its input turns."""
        speeds = np.abs(np.diff(self._responses, axis=0)).max(axis=(1, 2))
        soon = [speeds[: 2 * k + self.layout.lags + 2].max() for k in range(len(speeds))]
        return 1 + int(np.argmax((speeds >= _RISEN * np.array(soon)) & (speeds > 0)))

    def observer(self, pole: float) -> Array:
        return np.asarray(np.poly(np.full(self.layout.history.readings, pole)), float)

    def resting(self, readings: Array, inputs: Array) -> Array:
        """The z, in the surface's layout, that comes nearest to rest at each reading. `inputs` are guesses."""
        layout, n = self.surface.frame.layout, self.layout.states
        x, loads, (lower, upper) = readings[:, :n], readings[:, n:], self.served[1].scaled(self.plant.inputs)
        nudges = np.vstack([np.zeros(layout.inputs), _NUDGE * np.eye(layout.inputs)])[:, None]
        for _ in range(_NEWTON_STEPS):
            steps = [self.surface.predict(layout.point(layout.at_rest(x, u, loads), u)) - x for u in inputs + nudges]
            slopes = np.moveaxis(steps[1:] - steps[0], 0, -1) / _NUDGE
            inputs = np.clip(inputs - (np.linalg.pinv(slopes) @ steps[0][..., None])[..., 0], lower, upper)
        return layout.point(layout.at_rest(x, inputs, loads), inputs)


def near_the_limits(survey: Survey) -> Survey:
    """Less the steps far past them, if enough are left. A tank may overflow there, which would spoil the whole fit."""
    states, steps = survey.plant.states, survey.steps
    box = Box(states.scaled(states.lower) - _FAR, states.scaled(states.upper) + _FAR)
    near = box.holds(steps.readings) & box.holds(steps.successors)
    if near.all() or near.sum() < _FEWEST_NEAR * steps.overlap:
        return survey
    fewer = dataclasses.replace(survey, steps=steps.subset(near))
    return fewer if fewer.innovations else survey


def sketch_curved(survey: Survey, like: CurvedPlant | None = None) -> CurvedPlant | None:
    """None if the logs show no curve. If they do, it is followed to the limits, to see what it would do there.

    It has the lags and dead times of `like`, or else of the linear fit.
    """
    plant, linear = survey.plant, survey.innovations
    limits = Box(plant.states.lower, plant.states.upper), Box(plant.inputs.lower, plant.inputs.upper)
    if linear is None:
        return None
    pairs = zip(linear.structures, linear.equations, strict=True)
    structures = (
        [each.structure for each in like.surface.equations] if like else [s._replace(noise=e.noise) for s, e in pairs]
    )
    layout = like.layout if like else linear.layout
    fitted = sketch_surface(survey.steps, layout, _bends(plant, survey.steps, *limits), tuple(structures))
    return fitted and CurvedPlant(survey, fitted, limits)


def fit_curved(survey: Survey, room: Array | float = 0.0) -> CurvedPlant | None:
    """None if the logs' unbroken runs are too short, or if they lie wholly outside the limits.

    `room` is how much further than usual each state is followed, below the logs and above them.
    """
    boxes, linear = _reach_of_logs(survey.plant, survey.steps, room), survey.innovations
    if linear is None or any((box.upper <= box.lower).any() for box in boxes):
        return None
    fitted = fit_surface(linear, survey.plant.inputs, _bends(survey.plant, survey.steps, *boxes))
    return fitted and CurvedPlant(survey, fitted, boxes)
