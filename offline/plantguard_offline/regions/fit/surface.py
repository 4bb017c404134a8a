"""The curved model. With each channel put through its curve, a state's next reading is

    row @ z + sum of weight * factor * factor

A factor is a smooth shape of a reading, or a drive: the part of `row @ z` that one channel makes, or a state's speed.
So a valve and a vessel's shape are curves, an outflow is a shape, and a gain or a lag that changes along the
range, or with a load, is a shape times a drive. Products of drives stand for all else, and keep the fit unsure of
fast moves that the logs do not hold.
"""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from plantguard_runtime.core.design import Array, Layout

from ...models.history.regressors import input_columns, load_columns, reading_columns
from ...models.innovation.structure import Structure
from ...models.steps import Indices
from .bends import DEGREE, Bend, Places, Table, places
from .valve import Blend, Valve

_OTHER_DEGREE, _GAIN_DEGREE = 3, 4  # of the other readings, and of the factor on a drive
_RARE = 0.002  # of the steps do not count toward the size of a drive


@dataclass(frozen=True, eq=False)
class Frame:
    """What the surfaces of one plant share. `bends` are the states', the loads', and then the inputs'."""

    layout: Layout
    bends: tuple[Bend, ...]
    along: int  # the state that has the finest shapes
    valve: Valve | None = None  # if the inputs lag before their curves act

    @cached_property
    def columns(self) -> list[Indices]:
        """Of z, for each channel, newest first."""
        return [taps for part in (reading_columns, load_columns, input_columns) for taps in part(self.layout).T]

    @cached_property
    def readings(self) -> Indices:
        return np.asarray(np.r_[self.layout.reading, self.layout.load])

    @property
    def slices(self) -> list[slice]:
        """Of the curves' weights, for each channel."""
        ends = itertools.accumulate((bend.weights for bend in self.bends), initial=0)
        return [slice(*pair) for pair in itertools.pairwise(ends)]

    def shapes(self, readings: Array) -> Array:
        """Of readings that have not been through the curves: a 1, then those of `along`, then each other's."""
        others = (i for i in range(readings.shape[1]) if i != self.along)
        parts = [self.bends[i].span.shapes(readings[:, i], _OTHER_DEGREE)[:, 2:] for i in others]
        own = self.bends[self.along].span.shapes(readings[:, self.along])
        return np.hstack([own, *parts]) if parts else own


class Terms(NamedTuple):
    """The products in one state's equation. Each array but `drives` has an entry for each product."""

    drives: Array  # on z, each about 1 at its largest in the logs
    first: Indices  # among the shapes, and then the drives
    second: Indices
    group: Indices  # those of a group are likely to be of a size
    size: Array  # of the weight, within its group


def terms_for(frame: Frame, state: int, structure: Structure, row: Array, z: Array) -> Terms:
    layout, pick, own = frame.layout, np.eye(frame.layout.width), frame.columns[state]
    drives = {channel: row[columns] @ pick[columns] for channel, columns in enumerate(frame.columns)}
    if structure.order > 1:
        drives[state] = pick[own[0]] - pick[own[1]]
    else:
        del drives[state]
    # A load's own drive leaps when the load jumps, so it is its level that changes a gain.
    factors = np.array([*drives.values(), pick[own[0]], *pick[layout.load]])
    values, count = z @ factors.T, frame.shapes(z[:1, frame.readings]).shape[1]
    factors[:, -1] -= values.mean(axis=0)
    largest = np.quantile(np.abs(values - values.mean(axis=0)), 1 - _RARE, axis=0) + 1e-12
    level, inputs = count + len(drives), range(count + len(drives) - layout.inputs, count + len(drives))
    moves = [*(count + d for d, channel in enumerate(drives) if channel < layout.states), *inputs]
    load_shapes = range(count - layout.loads * (_OTHER_DEGREE - 1), count)

    products = [(0, k, 0, k**-2.0) for k in range(1, DEGREE + 1)] + [(0, k, 1, 0.25) for k in range(DEGREE + 1, count)]
    pairs = itertools.combinations_with_replacement(moves, 2)
    products += [(d, e, 2, 1.0) for d, e in pairs if d != e or d not in inputs]  # an input's own square is its curve
    products += [(level + 1 + load, d, 3, 1.0) for load in range(layout.loads) for d in moves]
    products += [(k, d, 3, 0.25) for k in load_shapes for d in (level, *inputs)]
    for d in range(len(drives)):
        products += [(k, count + d, 4 + d, k**-2.0) for k in range(1, _GAIN_DEGREE + 1)]
    first, second, group, size = map(np.array, zip(*products, strict=True))
    return Terms(factors.T / largest, first, second, group, size * largest[np.array(inputs) - count].max())


class Equation(NamedTuple):
    structure: Structure
    kept: Indices  # the columns of z that it uses
    terms: Terms
    weights: Array  # on those columns, and then on the products

    @property
    def row(self) -> Array:
        row = np.zeros(len(self.terms.drives))
        row[self.kept] = self.weights[: len(self.kept)]
        return row

    def _factors(self, z: Array, shapes: Array) -> Array:
        return np.hstack([shapes, z @ self.terms.drives])

    def _square(self, count: int) -> Array:
        square = np.zeros((count, count))
        square[self.terms.first, self.terms.second] = self.weights[len(self.kept) :]
        return square

    def features(self, z: Array, shapes: Array) -> Array:
        """A row for each weight."""
        factors = np.ascontiguousarray(self._factors(z, shapes).T)
        return np.vstack([z.T[self.kept], factors[self.terms.first] * factors[self.terms.second]])

    def predict(self, z: Array, shapes: Array) -> Array:
        factors = self._factors(z, shapes)
        return np.asarray(z @ self.row + (factors @ self._square(factors.shape[1]) * factors).sum(axis=1))

    def slopes(self, z: Array, shapes: Array) -> Array:
        """By each entry of z, with the shapes held."""
        factors = self._factors(z, shapes)
        square = self._square(factors.shape[1])
        return np.asarray(self.row + factors @ (square + square.T)[:, shapes.shape[1] :] @ self.terms.drives.T)


def _behind_valve(frame: Frame, z: Array, only: Indices | None = None) -> dict[int, tuple[int, Blend]]:
    """For the inputs' columns of z, which is as the plant file scales it."""
    if frame.valve is None:
        return {}
    columns, first = input_columns(frame.layout), len(frame.readings)
    at = frame.valve.positions(z[:, columns])
    return {
        int(column): (first + j, frame.valve.blend(frame.bends[first + j].grid, at[:, lag, j], at[:, lag + 1, j]))
        for (lag, j), column in np.ndenumerate(columns)
        if only is None or column in only
    }


class Sample:
    """Steps as the plant file scales them, ready to be put through any curves."""

    def __init__(self, frame: Frame, z: Array, successors: Array) -> None:
        self.frame, self.z, self.successors = frame, z, successors
        self.shapes = frame.shapes(z[:, frame.readings])
        self.places = {
            int(column): (channel, places(frame.bends[channel].grid, z[:, column]))
            for channel, columns in enumerate(frame.columns)
            for column in columns
            if frame.bends[channel].weights
        }
        self.next_places = [places(bend.grid, values) for bend, values in zip(frame.bends, successors.T, strict=False)]
        self.felt: dict[int, tuple[int, Places | Blend]] = {**self.places, **_behind_valve(frame, z)}

    def _through(
        self, where: Mapping[int, tuple[int, Places | Blend]], tables: list[Table], columns: Indices | None
    ) -> tuple[Array, Array]:
        z = self.z.copy(order="F")
        for column, (channel, at) in where.items():
            if columns is None or column in columns:
                z[:, column] = at.of(tables[channel].effects)
        return z, np.column_stack([at.of(table.effects) for at, table in zip(self.next_places, tables, strict=False)])

    def straightened(self, tables: list[Table], columns: Indices | None = None) -> tuple[Array, Array]:
        """z and the successors, as the plant feels them. Only `columns` of z need be right."""
        return self._through(self.felt, tables, columns)

    def seen(self, tables: list[Table]) -> tuple[Array, Array]:
        """The same, as a guard with these curves sees them."""
        return self._through(self.places, tables, None)


@dataclass(frozen=True, eq=False)
class Surface:
    frame: Frame
    curves: Array  # the weights of all the bends
    equations: tuple[Equation, ...]
    spreads: tuple[Array, ...] = ()  # the likely size of each group of weights: the bends', then each equation's
    uncertainty: Array | None = None  # a square root of the covariance of the curves' and the equations' weights
    deviations: Array | None = None  # of each state's white errors, as the plant file scales it
    criterion: float = np.inf  # Schwarz's: lower is better

    @cached_property
    def tables(self) -> list[Table]:
        return [bend.table(self.curves[part]) for bend, part in zip(self.frame.bends, self.frame.slices, strict=True)]

    @cached_property
    def used(self) -> Indices:
        return np.unique(np.concatenate([equation.kept for equation in self.equations]))

    def with_equation(self, state: int, equation: Equation) -> "Surface":
        return replace(self, equations=(*self.equations[:state], equation, *self.equations[state + 1 :]))

    def _mapped(self, z: Array, way: Callable[[Table, Array], Array]) -> Array:
        z = z.copy()
        for table, columns in zip(self.tables, self.frame.columns, strict=True):
            z[:, columns] = way(table, z[:, columns].ravel()).reshape(len(z), -1)
        return z

    def bent(self, z: Array) -> Array:
        """From the plant file's scaling to the curves' units."""
        return self._mapped(z, Table.forward)

    def unbent(self, z: Array) -> Array:
        return self._mapped(z, Table.backward)

    def sample_of(self, z: Array, successors: Array) -> Sample:
        """From the curves' units."""
        following = [table.backward(values) for table, values in zip(self.tables, successors.T, strict=False)]
        return Sample(self.frame, self.unbent(z), np.transpose(following))

    def predict(self, z: Array) -> Array:
        """The next readings. Both are in the curves' units."""
        readings = [table.backward(z[:, i]) for table, i in zip(self.tables, self.frame.readings, strict=False)]
        shapes = self.frame.shapes(np.transpose(readings))
        if self.frame.valve:
            z = z.copy()
            for column, (channel, at) in _behind_valve(self.frame, self.unbent(z), self.used).items():
                z[:, column] = at.of(self.tables[channel].effects)
        return np.column_stack([equation.predict(z, shapes) for equation in self.equations])

    def errors(self, sample: Sample) -> Array:
        """In the curves' units."""
        z, successors = sample.straightened(self.tables, self.used)
        return successors - np.column_stack([each.predict(z, sample.shapes) for each in self.equations])

    def errors_by_curves(self, sample: Sample, z: Array, state: int) -> Array:
        """A row for each weight of the curves. `z` is the sample's, straightened."""
        equation, slices = self.equations[state], self.frame.slices
        slopes, by = equation.slopes(z, sample.shapes), np.zeros((len(z), len(self.curves)))
        by[:, slices[state]] = sample.next_places[state].of(self.tables[state].effects_by)
        for column in equation.kept:
            if column in sample.felt:
                channel, at = sample.felt[column]
                by[:, slices[channel]] -= slopes[:, column, None] * at.of(self.tables[channel].effects_by)
        return by.T

    def own_weights(self, state: int) -> Indices:
        """Where the weights that one equation depends on stand among all."""
        start = len(self.curves) + sum(len(each.weights) for each in self.equations[:state])
        return np.asarray(np.r_[: len(self.curves), start : start + len(self.equations[state].weights)])

    def doubts(self, sample: Sample) -> Array:
        """By step and state, a vector whose length is the standard error of the prediction."""
        assert self.uncertainty is not None
        z, found = sample.straightened(self.tables, self.used)[0], []
        for state, equation in enumerate(self.equations):
            by = np.vstack([self.errors_by_curves(sample, z, state), -equation.features(z, sample.shapes)])
            found.append(by.T @ self.uncertainty[self.own_weights(state)])
        return np.stack(found, axis=1)
