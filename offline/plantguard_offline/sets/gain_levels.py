"""Levels for three or more states: half-spaces pulled back under the best of a family of LQR gains."""

import numpy as np

from plantguard_runtime.core.design import Array, Level, Polytope, intersect
from plantguard_runtime.core.tolerances import SLACK

from ..geometry import corners, normalised, program, pruned, supports
from .problem import Problem, regulator

MOST_ROWS = 400  # in one level: each is tested in every sample
_INPUT_WEIGHTS = np.logspace(-2.5, 3.5, 13)  # from nearly dead-beat to barely acting, a factor of three apart
_ONE_SIDED = 0.01  # an input with less room than this rests on its limit
_TIGHTENING = 0.1  # of each row's loss: aiming further inside ends the passes after finitely many
_MOST_PASSES = 300  # a set that needs more would pass MOST_ROWS anyway
# A detour of at most so many levels; each must add 0.3% to earn its rows, and all of them 2%.
_LONGEST_DETOUR, _WORTH_A_LEVEL, _WORTH_A_DETOUR = 100, 1.003, 1.02
_TRIES = 3  # gains taken from the quick ranking to the full construction
_HEADROOM = 2.0  # the emergency controller may use this much more input than the witness does


def _gains(problem: Problem) -> list[Array]:
    """Gentle to brisk. States and inputs are weighed by the distance to their nearer limit."""
    A, B = problem.model.A, problem.model.B
    Q = np.diag(np.minimum(-problem.state_lower, problem.state_upper) ** -2.0)
    room = np.minimum(-problem.input_lower, problem.input_upper)
    # A linear law moves an input both ways, so one that rests on a limit is left out.
    usable, R = room > _ONE_SIDED, np.diag(np.maximum(room, _ONE_SIDED) ** -2.0)
    laws = (regulator(A, B * usable, Q, weight * R) for weight in _INPUT_WEIGHTS)
    gains = [law[0] * usable[:, None] for law in laws if law]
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
        return self._weigh(self._problem.gauge.radii(states))

    def _weigh(self, radii: Array) -> float:
        gauge = self._problem.gauge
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
        tries = 1 if self._problem.quick else _TRIES
        for _, start, K, charge, inputs in sorted(ranked, key=lambda entry: -entry[0])[:tries]:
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
            if added is None or len(states.h) > 1.5 * MOST_ROWS:
                return None
            fresh, states = added, intersect(states, added)
            lp.add(*fresh)
        return None

    def _pre(self, target: Polytope, K: Array, charge: Array) -> Polytope | None:
        return _around_origin(intersect(self._unsaturated(K, self._problem.limits), self._step_back(target, K, charge)))

    def _look_ahead(self, target: Polytope, K: Array) -> tuple[float, int]:
        """With no LP: the best score of any level that K alone could grow from `target`, and after how many."""
        gauge, best = self._problem.gauge, (0.0, 0)
        walls, radii = _around_origin(self._unsaturated(K, self._problem.limits)), np.full(len(gauge.rays), np.inf)
        for steps in range(1, _LONGEST_DETOUR + 1):
            rows = _around_origin(self._step_back(target, K, self._charge))
            if walls is None or rows is None:
                break
            radii = np.minimum(radii, gauge.radii(walls))
            score = self._weigh(np.minimum(radii, gauge.radii(rows)))
            best = (score, steps) if score > _WORTH_A_LEVEL * best[0] else best
            if self._weigh(radii) <= _WORTH_A_LEVEL * best[0]:
                break
            target, walls = rows, _around_origin(self._step_back(walls, K, self._charge))
        return best

    def detour(self, start: Level, most: int) -> list[Level]:
        """Picking the best gain for each level alone can stall. One gain kept for many levels may get further."""
        enough = _WORTH_A_DETOUR * self._score(start.states)
        plans = [(*self._look_ahead(start.states, K), K) for K in self._gains]
        charge = self._charge
        for promise, steps, K in sorted(plans, key=lambda plan: -plan[0])[:_TRIES]:
            levels = [start]
            while promise > enough and len(levels) <= min(steps, most) and (level := self._pull_back(levels[-1], [K])):
                levels.append(level)
            scores = [self._score(level.states) for level in levels]
            if max(scores) > enough:
                return levels[1 : int(np.argmax(scores)) + 1]
            self._charge = charge
        return []

    def pull_back(self, target: Level) -> Level | None:
        """The states that one gain takes into `target`, whichever model is the true one."""
        return self._pull_back(target, self._gains)

    def _pull_back(self, target: Level, gains: list[Array]) -> Level | None:
        guess = self._charge
        drafts = [(self._score(draft), draft, K) for K in gains if (draft := self._pre(target.states, K, guess))]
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
