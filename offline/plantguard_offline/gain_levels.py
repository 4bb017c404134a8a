"""Levels for three or more states: half-spaces pulled back under the best of a family of LQR gains."""

import numpy as np

from plantguard_runtime.design import Array, Level, Polytope, intersect
from plantguard_runtime.tolerances import SLACK

from .geometry import corners, normalised, program, pruned, supports
from .problem import Problem, regulator

MOST_ROWS = 400
_INPUT_WEIGHTS = np.logspace(-2.5, 3.5, 13)
_TIGHTENING = 0.1
_MOST_PASSES = 300
_TRIES = 3  # gains taken from the quick ranking to the full construction
_HEADROOM = 2.0  # the emergency controller may use this much more input than the witness does


def _gains(problem: Problem) -> list[Array]:
    """Gentle to brisk, with states and inputs weighed by the distance to their nearer limit."""
    A, B = problem.model.A, problem.model.B
    Q = np.diag(np.minimum(-problem.state_lower, problem.state_upper) ** -2.0)
    R = np.diag(np.maximum(np.minimum(-problem.input_lower, problem.input_upper), 1e-3) ** -2.0)
    gains = [found[0] for weight in _INPUT_WEIGHTS if (found := regulator(A, B, Q, weight * R))]
    if np.abs(np.linalg.eigvals(A)).max() < 1:
        gains.append(np.zeros(B.T.shape))
    return gains


def _around_origin(polytope: Polytope) -> Polytope | None:
    unit = normalised(polytope)
    return unit if unit is not None and (unit.h > SLACK).all() else None


class GainBuilder:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._gains = _gains(problem)
        self._inputs = problem.witness_inputs(problem.input_lower, problem.input_upper)
        self._wanted = None if problem.domain is None else problem.gauge.radii(problem.domain)
        self._charge = np.zeros(len(problem.state_lower))

    def _loop(self, K: Array) -> Array:
        return self._problem.model.A + self._problem.model.B @ K

    def _unsaturated(self, K: Array, within: Polytope) -> Polytope:
        return intersect(within, Polytope(self._inputs.H @ K, self._inputs.h))

    def _bounds(self, states: Polytope, K: Array) -> tuple[Array, tuple[Array, Array]]:
        """The input bounds of a level, and the model's worst error over them and the level's bounding box."""
        problem, n = self._problem, K.shape[1]
        directions = np.vstack([np.eye(n), K])
        upper, lower = supports(states, directions), -supports(states, -directions)
        widest = _HEADROOM * np.maximum(upper[n:], -lower[n:]) + SLACK
        inputs = np.maximum(problem.input_lower, -widest), np.minimum(problem.input_upper, widest)
        return problem.charge(corners(lower[:n], upper[:n]), *inputs), inputs

    def _score(self, states: Polytope) -> float:
        gauge = self._problem.gauge
        radii = gauge.radii(states)
        if self._wanted is None:
            return gauge.volume(radii)
        # Growth toward the user's domain counts far more than growth elsewhere.
        return gauge.volume(np.minimum(radii, 1.1 * self._wanted)) + 1e-3 * gauge.volume(radii)

    def _level(self, states: Polytope, target: Polytope, charge: Array, inputs: tuple[Array, Array], K: Array) -> Level:
        self._charge = charge
        return self._problem.level(states, target, charge, inputs, K[None], np.zeros(len(K)))

    def _step_back(self, rows: Polytope, K: Array, charge: Array, tightening: float = 0.0) -> Polytope:
        H, h = self._problem.aim(rows, charge)
        return Polytope(H @ self._loop(K), h - tightening * np.abs(self._problem.loss(H, charge)))

    def invariant(self, candidate: Polytope) -> Level | None:
        """The largest subset that one gain keeps invariant, for the gain that promises most."""
        ranked = []
        for K in self._gains:
            start = _around_origin(self._unsaturated(K, candidate))
            if start is not None:
                charge, inputs = self._bounds(start, K)
                if preview := self._preview(start, K, charge):
                    ranked.append((self._score(preview), start, K, charge, inputs))
        for _, start, K, charge, inputs in sorted(ranked, key=lambda entry: -entry[0])[: 2 * _TRIES]:
            if states := self._close(start, K, charge):
                return self._level(states, states, charge, inputs, K)
        return None

    def _preview(self, start: Polytope, K: Array, charge: Array) -> Polytope | None:
        """Every row that the construction could add, with no LP. None if they shut the origin out."""
        parts = [start]
        while len(parts[-1].h) and len(parts) < _MOST_PASSES:
            rows = _around_origin(self._step_back(parts[-1], K, charge, _TIGHTENING))
            if rows is None:
                return None
            parts.append(rows)
        return intersect(*parts[:20], *parts[20::10])

    def _close(self, start: Polytope, K: Array, charge: Array) -> Polytope | None:
        """Add the pre-image of each row that the closed loop can break, until there is none."""
        lp, states, fresh = program(start), start, start
        for _ in range(_MOST_PASSES):
            needed = self._step_back(fresh, K, charge)
            peaks = [lp.maximise(row) for row in needed.H]
            broken = [best is None or best.value > bound for best, bound in zip(peaks, needed.h, strict=True)]
            if not any(broken):
                states = pruned(states, self._problem.gauge.rays)
                return states if len(states.h) <= MOST_ROWS else None
            added = _around_origin(self._step_back(Polytope(fresh.H[broken], fresh.h[broken]), K, charge, _TIGHTENING))
            if added is None or len(states.h) > 3 * MOST_ROWS:
                return None
            fresh, states = added, intersect(states, added)
            lp.add(*fresh)
        return None

    def _pre(self, target: Polytope, K: Array, charge: Array) -> Polytope | None:
        return _around_origin(intersect(self._unsaturated(K, self._problem.limits), self._step_back(target, K, charge)))

    def pull_back(self, target: Level) -> Level | None:
        """The states that one gain takes into `target`, whichever model is the true one."""
        guess = self._charge
        drafts = [(self._score(draft), draft, K) for K in self._gains if (draft := self._pre(target.states, K, guess))]
        best_score, best = 0.0, None
        for promise, draft, K in sorted(drafts, key=lambda entry: -entry[0])[: 2 * _TRIES]:
            if promise <= best_score:
                break
            # A charge no smaller than the guess gives a subset of the draft, over which it was measured.
            charge, inputs = self._bounds(draft, K)
            charge = np.maximum(charge, guess)
            states = self._pre(target.states, K, charge)
            if states is not None and (score := self._score(states)) > best_score:
                best_score, best = score, (states, charge, inputs, K)
        if best is None:
            return None
        states, charge, inputs, K = best
        states = pruned(states, self._problem.gauge.rays)
        return self._level(states, target.states, charge, inputs, K) if len(states.h) <= MOST_ROWS else None
