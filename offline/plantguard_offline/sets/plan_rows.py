"""The rows of the filter's set: each limit, followed ahead under a gain and a plan, less what disturbances can add.

A plan is `[c; theta]`. Theta picks an equilibrium, and c is a correction that dies away:

    u = u_rest(theta) + K (memory - memory_rest(theta)) + C c        c+ = S c        theta+ = theta

A switched input applies `u + debt - next debt`. Its debt then counts as one more entry of the memory, and the next
debt as one more disturbance.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from plantguard_runtime.core.design import Array, Plans
from plantguard_runtime.core.tolerances import PAST, PAST_ERRORS, PLAN_RADIUS, SLACK
from plantguard_runtime.design_file import MOST_PLAN_ROWS

from ..geometry import corners
from ..lp import Lp
from .problem import Problem

# A plan ends this far inside what the disturbance leaves. That is what makes finitely many rows enough, and it must
# exceed the SLACK that LONGEST samples use up.
_END_MARGIN, LONGEST = 0.005, 2048
_SETTLED = 1e-3  # of the memory's effect on a limit: what is left then is well under _END_MARGIN
_BELOW = 20.0  # a cut has no lower side, so it gets one far outside the limits
_MOST_CORNERS = 16  # entries of z whose corners are tried one by one; past that, each term is bounded alone
_STRIDE = 1.15  # a chain is tried for its end at lengths this far apart, since each try costs two LPs


class Setting:
    """What every choice of gain shares.

    `haste` is how fast the law may move an input that has a dwell: it is the share by which that enlarges the debt.
    """

    def __init__(self, problem: Problem, haste: float = 0.2) -> None:
        self.problem, self.layout = problem, problem.shape
        layout, model, (state_lower, state_upper) = self.layout, problem.model, problem.reach
        self.n, self.m = n, m = layout.states, layout.inputs
        self.debts, self.moves = _debts_and_moves(problem, haste)
        switched, self.paced = np.flatnonzero(self.debts), np.flatnonzero(self.moves)
        step, count = layout.transition(model.centre), len(switched)
        owed = step[:, layout.input][:, switched]
        self.A = np.pad(np.hstack([step[:, layout.memory], owed]), ((0, count), (0, 0)))
        self.B, self.c = np.pad(step[:, layout.input], ((0, count), (0, 0))), np.pad(step[:, -1], (0, count))
        self.entry = np.hstack([np.pad(layout.entry, ((0, count), (0, 0))), np.vstack([-owed, np.eye(count)])])

        # A box around every memory that the filter acts on. Past readings may stray beyond their limits.
        loads, errors = np.ones(layout.loads), PAST_ERRORS * model.bound
        lower = layout.at_rest(state_lower, problem.input_lower, -loads, -errors)
        upper = layout.at_rest(state_upper, problem.input_upper, loads, errors)
        if problem.part_of_inputs:  # a whole range is 2 wide
            lower[layout.past_inputs] = np.resize(problem.input_upper - 2, len(lower[layout.past_inputs]))
            upper[layout.past_inputs] = np.resize(problem.input_lower + 2, len(upper[layout.past_inputs]))
        lower[layout.older_readings] -= PAST
        upper[layout.older_readings] += PAST
        self.lower = np.append(lower, -self.debts[switched]) - SLACK
        self.upper = np.append(upper, self.debts[switched]) + SLACK

        # The limits, on [x; u]. Those on the law's moves come last, and are zero at rest.
        on_states, on_inputs, moves = problem.state_cuts, problem.input_cuts, self.moves[self.paced]
        self.outputs = np.vstack([np.eye(n + m), block_diag(on_states.H, on_inputs.H), np.zeros((len(moves), n + m))])
        cuts = np.concatenate([on_states.h, on_inputs.h])
        self.least = np.concatenate([state_lower, problem.input_lower, cuts - _BELOW, -moves]) + SLACK
        self.most = np.concatenate([state_upper, problem.input_upper, cuts, moves]) - SLACK
        points = model.disturbance
        self.noise = np.concatenate([np.ptp(points, axis=0) / 2 + self.charge, loads, self.debts[switched]])
        self.middle = np.pad((points.max(axis=0) + points.min(axis=0)) / 2, (0, len(self.noise) - n))

    @cached_property
    def charge(self) -> Array:
        """The model set's worst error over the limits. Being convex, it peaks at a corner."""
        generators, memory = self.problem.model.generators, self.layout.memory
        lower = np.append(self.lower[memory], self.problem.input_lower)
        upper = np.append(self.upper[memory], self.problem.input_upper)
        if len(lower) > _MOST_CORNERS or not generators.any():
            middle, radii = np.append((lower + upper) / 2, 1.0), np.append((upper - lower) / 2, 0.0)
            return np.asarray((np.abs(generators @ middle) + np.abs(generators) @ radii).sum(axis=1))
        z = np.vstack([corners(lower, upper).T, np.ones(2 ** len(lower))])
        return np.array([np.abs(row @ z).sum(axis=0).max() for row in generators])

    @cached_property
    def rest(self) -> Array:
        """The equilibria, with each load in the middle of its range: `[x; u] = rest @ [theta; 1]`."""
        steady = self.layout.steady(self.problem.model.centre)
        balance = steady[:, : self.n + self.m]
        return np.column_stack([np.linalg.svd(balance)[2][self.n :].T, -np.linalg.pinv(balance, 1e-12) @ steady[:, -1]])

    def offset(self, K: Array) -> Array:
        """The part of the law that comes from `[theta; 1]`."""
        x, u = self.rest[: self.n], self.rest[self.n :]
        return np.asarray(u - K[:, self.layout.memory] @ self.layout.at_rest(x.T, u.T).T)

    def limit_rows(self, law: Array, step: Array) -> tuple[Array, Array]:
        """The limits as rows on the state of `step`, and what the next disturbance adds to each at once."""
        rows = self.outputs @ np.vstack([np.eye(self.n, len(step)), law])
        at_once = np.zeros((len(rows), len(self.noise)))
        if len(self.paced):
            rows[-len(self.paced) :] = (law @ step - law)[self.paced]
            at_once[-len(self.paced) :] = law[self.paced, : len(self.entry)] @ self.entry
        return rows, at_once


def _debts_and_moves(problem: Problem, haste: float) -> tuple[Array, Array]:
    """See `Plans`. A value held for a dwell is up to half a gap from the law, which meanwhile moves."""
    debts, moves = np.zeros((2, len(problem.actuators)))
    for i, (values, dwell, slew) in enumerate(problem.actuators):
        if values:
            least = dwell * np.diff(values).max() / 2
            moves[i] = haste * least / (dwell * (dwell - 1) / 2) if dwell > 1 else 0.0
            debts[i] = least + moves[i] * dwell * (dwell - 1) / 2 + SLACK
        elif slew < problem.input_upper[i] - problem.input_lower[i]:
            moves[i] = slew - SLACK
    return debts, moves


def _powers(rows: Array, step: Array, count: int) -> Array:
    """`rows @ step^k` for k below `count`, by doubling."""
    stack = rows[None]
    while len(stack) < count:
        stack, step = np.concatenate([stack, stack[: count - len(stack)] @ step]), step @ step
    return stack


class Gain(NamedTuple):
    K: Array
    settles: int  # samples
    loss: Array  # for each limit, how far disturbances can take it from its resting value
    end_lower: Array  # bounds on `outputs @ rest[:, :-1] @ theta`
    end_upper: Array


def settles_in_time(radius: float) -> bool:
    """Whether a loop whose slowest pole has this size dies away within the longest plan."""
    return bool(radius**LONGEST < _SETTLED)


def assess(setting: Setting, K: Array) -> Gain | None:
    """None if the gain settles too slowly, or leaves no equilibrium that is safe."""
    m, loop = setting.m, setting.A + setting.B @ K
    radius = np.abs(np.linalg.eigvals(loop)).max()
    if not settles_in_time(radius):
        return None
    count = min(int(3 * np.log(_SETTLED) / np.log(max(radius, 0.5))) + 2 * len(loop), 2 * LONGEST)
    first, at_once = setting.limit_rows(K, loop)
    effects = _powers(first, loop, count)
    felt = np.concatenate([at_once[None], effects @ setting.entry])
    loss, bias = np.abs(felt).sum(axis=0) @ setting.noise, felt.sum(axis=0) @ setting.middle
    settles = 1 + int(np.flatnonzero(np.abs(effects).sum(axis=2).max(axis=1) > 10 * _SETTLED)[-1])
    offsets = setting.outputs @ setting.rest[:, -1] + bias
    lower, upper = setting.least + loss + _END_MARGIN - offsets, setting.most - loss - _END_MARGIN - offsets
    if settles >= LONGEST or (lower >= upper).any():
        return None
    ends, wide = setting.outputs @ setting.rest[:, :-1], np.full(m, PLAN_RADIUS)
    inside = Lp(np.vstack([ends, -ends]), np.concatenate([upper, -lower]), -wide, wide).maximise(np.zeros(m))
    return None if inside is None else Gain(K, settles, loss, lower, upper)


def _laguerre(count: int, pole: float) -> tuple[Array, Array]:
    """`(S, C)` for which `C @ S^k` holds the first discrete Laguerre functions at k. S never lengthens a vector."""
    gaps, share = np.subtract.outer(np.arange(count), np.arange(count)), 1 - pole**2
    forward = pole * np.eye(count) + np.where(gaps > 0, share * (-pole) ** np.maximum(gaps - 1, 0), 0.0)
    return forward.T, np.sqrt(share) * (-pole) ** np.arange(count)


class Chains:
    """For each limit, its row at each sample ahead. Indexed by sample, then by limit."""

    def __init__(self, setting: Setting, gain: Gain, functions: int, pole: float, hold_gain: Array) -> None:
        self._setting, self._gain, self._hold_gain, m = setting, gain, hold_gain, setting.m
        S, C = _laguerre(functions, pole)
        self._shift = block_diag(np.kron(np.eye(m), S), np.eye(m))
        self._law = np.hstack([gain.K, np.kron(np.eye(m), C), setting.offset(gain.K)])
        self._step = block_diag(setting.A, self._shift, 1.0)
        self._step[: len(setting.A)] += setting.B @ self._law
        self._step[: len(setting.A), -1] += setting.c
        self._first, self._at_once = setting.limit_rows(self._law, self._step)
        self.settles = min(max(gain.settles, int(1.5 * functions * (1 + pole) / (1 - pole))), LONGEST)

    def _rows(self, count: int) -> tuple[Array, Array, Array]:
        setting, rows = self._setting, _powers(self._first, self._step, count)
        felt = np.concatenate([self._at_once[None], rows[:-1, :, : len(setting.entry)] @ setting.entry])
        loss = np.cumsum(np.abs(felt) @ setting.noise + SLACK, axis=0) - SLACK
        offsets = np.cumsum(felt @ setting.middle, axis=0) + rows[..., -1]
        return rows[..., :-1], setting.least + loss - offsets, setting.most - loss - offsets

    def _plans(self, kept: list[Array], H: Array, lower: Array, upper: Array) -> Plans:
        """`kept` holds the samples at which each limit has a row. The rows for the plan's end come last."""
        setting, gain = self._setting, self._gain
        at = np.concatenate(kept).astype(int), np.repeat(np.arange(len(kept)), [len(samples) for samples in kept])
        ends = np.pad(setting.outputs @ setting.rest[:, :-1], ((0, 0), (H.shape[2] - setting.m, 0)))
        return Plans(
            H=np.vstack([H[at], ends]),
            lower=np.concatenate([lower[at], gain.end_lower]),
            upper=np.concatenate([upper[at], gain.end_upper]),
            labels=np.column_stack([np.append(at[1], range(len(ends))), np.append(at[0], [-1] * len(ends))]).astype(
                float
            ),
            law=self._law,
            shift=np.pad(self._shift, (len(setting.A) - setting.layout.size, 0)),
            charge=setting.charge,
            rest=setting.rest,
            hold_gain=self._hold_gain[:, setting.layout.memory],
            debts=setting.debts,
            moves=setting.moves,
        )

    def sketch(self) -> Plans:
        """A thinned set of rows, which is good enough to compare choices and proves nothing."""
        samples = np.unique(np.geomspace(4, self.settles + 3, 40).astype(int)) - 4
        return self._plans([samples] * len(self._first), *self._rows(self.settles))

    def close(self) -> Plans | None:
        """Follow each limit until the rows so far imply its next one. None if that takes too many."""
        H, lower, upper = self._rows(min(4 * self.settles, LONGEST) + 1)
        ends = self._plans([np.zeros(0)] * len(self._first), H, lower, upper)
        wide = np.full(len(self._shift), PLAN_RADIUS + 1)
        lp = Lp(
            ends.H, ends.upper, np.append(self._setting.lower, -wide), np.append(self._setting.upper, wide), ends.lower
        )
        lengths, live, length = np.zeros(len(self._first), int), list(range(len(self._first))), 0
        while live:
            start, length = length, max(length + 2, int(length * _STRIDE), self.settles // 8)
            lengths[live] = length
            if length >= len(H) or lengths.sum() + len(lengths) > MOST_PLAN_ROWS or (lower >= upper)[:length].any():
                return None
            fresh = slice(start, length), live
            lp.add(H[fresh].reshape(-1, H.shape[2]), upper[fresh].ravel(), lower[fresh].ravel())
            live = [j for j in live if not _implied(lp, H[length, j], lower[length, j], upper[length, j])]
        return self._plans([np.arange(length) for length in lengths], H, lower, upper)


def _implied(lp: Lp, row: Array, lower: float, upper: float) -> bool:
    peaks = ((lp.maximise(sign * row), bound) for sign, bound in ((1, upper), (-1, -lower)))
    return all(peak is not None and peak.value <= bound for peak, bound in peaks)
