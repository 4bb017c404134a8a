"""Where everything stands in `z = [memory; u; 1]`, from which a model predicts the next reading."""

from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from .arrays import Array


class History(NamedTuple):
    """How many readings and inputs the model uses, the present ones included.

    The methods are `Layout`'s, for a model of n states and m inputs that remembers nothing else.
    """

    readings: int = 1
    inputs: int = 1

    def size(self, n: int, m: int) -> int:
        return Layout(n, m, self).size

    def at_rest(self, x: Array, u: Array) -> Array:
        return Layout(x.shape[-1], u.shape[-1], self).at_rest(x, u)

    def balance(self, rows: Array, m: int) -> Array:
        return Layout(len(rows), m, self).balance(rows)

    def transition(self, rows: Array, m: int) -> Array:
        return Layout(len(rows), m, self).transition(rows)


class Layout:
    """The memory is `[readings; past inputs; past prediction errors; loads]`, each newest first.

    `errors` and `load_lags` count samples, as `history` does. A model that remembers its errors is in innovation
    form: its coefficients on them are its observer.
    """

    def __init__(
        self,
        states: int,
        inputs: int,
        history: History = History(),  # noqa: B008
        errors: int = 0,
        loads: int = 0,
        load_lags: int = 1,
    ) -> None:
        self.states, self.inputs, self.history = states, inputs, History(*history)
        self.errors, self.loads, self.load_lags = errors, loads, load_lags if loads else 1
        lengths = states * history[0], inputs * (history[1] - 1), states * errors, loads * load_lags, inputs
        parts = [slice(*ends) for ends in pairwise(accumulate(lengths, initial=0))]
        self.readings, self.past_inputs, self.past_errors, self.all_loads, self.input = parts
        self.size, self.width = self.input.start, self.input.stop + 1  # of the memory, and of z
        self.memory, self.reading = slice(0, self.size), slice(0, states)
        self.older_readings = slice(states, self.readings.stop)
        self.error = slice(self.past_errors.start, self.past_errors.start + states * min(errors, 1))
        self.load = slice(self.all_loads.start, self.all_loads.start + loads)
        self.lags = max(*history, self.load_lags)  # samples that fill the memory

    @property
    def counts(self) -> tuple[int, int, History, int, int, int]:
        return self.states, self.inputs, self.history, self.errors, self.loads, self.load_lags

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Layout) and self.counts == other.counts

    def __hash__(self) -> int:
        return hash(self.counts)

    def __repr__(self) -> str:
        return f"Layout{self.counts}"

    def with_history(self, history: History) -> "Layout":
        return Layout(self.states, self.inputs, history, self.errors, self.loads, self.load_lags)

    def at_rest(self, x: Array, u: Array, load: Array | None = None, error: Array | None = None) -> Array:
        """The memory of a plant that has stood at x under u. All may be stacks. Loads and errors default to zero."""
        load = np.zeros((*x.shape[:-1], self.loads)) if load is None else load
        error = np.zeros(x.shape) if error is None else error
        readings, inputs = self.history
        parts = [x] * readings + [u] * (inputs - 1) + [error] * self.errors + [load] * self.load_lags
        return np.concatenate(parts, axis=-1)

    def point(self, memory: Array, u: Array) -> Array:
        """z. Both may be stacks."""
        return np.concatenate([memory, u, np.ones((*u.shape[:-1], 1))], axis=-1)

    def transition(self, centre: Array) -> Array:
        """The map from z to the next memory, with no prediction error and each load in the middle of its range."""
        pick = np.eye(self.width)
        newest = (
            (self.readings, centre),
            (self.past_inputs, pick[self.input]),
            (self.past_errors, np.zeros(centre.shape)),
            (self.all_loads, np.zeros((self.loads, self.width))),
        )
        return np.vstack([np.vstack([rows, pick[part]])[: part.stop - part.start] for part, rows in newest])

    @property
    def entry(self) -> Array:
        """What `[prediction error; next loads]` adds to the next memory."""
        pick = np.eye(self.size)
        on_errors = pick[:, self.reading] + (pick[:, self.error] if self.errors else 0.0)
        return np.hstack([on_errors, pick[:, self.load]])

    def steady(self, centre: Array) -> Array:
        """The map from `[x; u; loads; 1]` to the step that the model takes from rest there."""
        n, m = self.states, self.inputs
        x, u, load = np.split(np.eye(n + m + self.loads), [n, n + m], axis=1)
        on_rest = centre[:, :-1] @ np.hstack([self.at_rest(x, u, load), u]).T - x.T
        return np.column_stack([on_rest, centre[:, -1]])

    def balance(self, centre: Array) -> Array:
        """The map from `[x; loads; 1]` to the steady input that comes nearest to holding the model at x."""
        on_x, on_u, others = np.split(self.steady(centre), [self.states, self.states + self.inputs], axis=1)
        return np.asarray(-np.linalg.pinv(on_u, 1e-6) @ np.hstack([on_x, others]))
