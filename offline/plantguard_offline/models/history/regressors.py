"""Steps whose z holds a memory, and where one layout's z lies in another's."""

import dataclasses

import numpy as np

from plantguard_runtime.core.design import Array, History, Layout

from ..steps import Indices, Steps


def layout_with(layout: Layout, history: History, errors: int = 0) -> Layout:
    """The same channels with another memory. A load is remembered for as long as the readings are."""
    return Layout(layout.states, layout.inputs, history, errors, layout.loads, history.readings)


def reading_columns(layout: Layout) -> Indices:
    """Row j holds the columns of z for the reading j periods ago."""
    return np.arange(layout.width)[layout.readings].reshape(layout.history.readings, layout.states)


def input_columns(layout: Layout) -> Indices:
    return np.asarray(np.r_[layout.input, layout.past_inputs]).reshape(layout.history.inputs, layout.inputs)


def load_columns(layout: Layout) -> Indices:
    return np.arange(layout.width)[layout.all_loads].reshape(layout.load_lags, layout.loads)


def columns(part: Layout, whole: Layout, ago: int = 0) -> Indices:
    """Where the z of a shorter memory with no errors, as it was `ago` periods before, lies in that of a longer."""
    places = np.full(part.width, whole.width - 1)
    for columns_of in reading_columns, input_columns, load_columns:
        own = columns_of(part)
        if own.size:
            places[own] = columns_of(whole)[ago : ago + len(own)]
    return places


def padded(rows: Array, part: Layout, whole: Layout) -> Array:
    """The same model, written for a longer memory."""
    wide = np.zeros((len(rows), whole.width))
    wide[:, columns(part, whole)] = rows
    return wide


def mean_point(steps: Steps, layout: Layout) -> Array:
    """The z of a plant that rests at the mean of steps with no history."""
    mean, plain = steps.z.mean(axis=0), steps.layout
    return layout.point(layout.at_rest(mean[plain.reading], mean[plain.input], mean[plain.load]), mean[plain.input])


def ancestors(steps: Steps, depth: int, of: Indices | None = None) -> Indices:
    """Row j holds, for each step, the one j periods before it, or -1."""
    chain, previous = [np.arange(len(steps)) if of is None else of], np.append(steps.previous, -1)
    while len(chain) < depth:
        chain.append(previous[chain[-1]])
    return np.array(chain)


def regressors(steps: Steps, layout: Layout, at: Indices) -> tuple[Array, Array]:
    """The z, with no past errors, and the successors of some steps that have so much past."""
    chain, plain = ancestors(steps, layout.lags, at), steps.layout
    z, successors = np.zeros((len(at), layout.width)), steps.successors[at]
    z[:, -1] = 1.0
    for columns_of in reading_columns, input_columns, load_columns:
        for back, places in zip(chain, columns_of(layout), strict=False):
            z[:, places] = steps.z[back[:, None], columns_of(plain)[0]]
    if steps.swings is not None:
        for age, back in enumerate(chain[1:], 1):
            successors += steps.swings[back, age]
            for lag, places in enumerate(reading_columns(layout)[:age]):
                z[:, places] += steps.swings[back, age - 1 - lag]
    return z, successors


def with_history(steps: Steps, history: History, most: int | None = None) -> Steps:
    """The steps that have so much past, or `most` of them, evenly spread."""
    layout = layout_with(steps.layout, history)
    keep = steps.ages >= layout.lags - 1
    if most is not None and keep.sum() > most:
        keep &= np.cumsum(keep) % -(-keep.sum() // most) == 0
    z, successors = regressors(steps, layout, np.flatnonzero(keep))
    return dataclasses.replace(steps.subset(keep), z=z, successors=successors, swings=None, layout=layout)
