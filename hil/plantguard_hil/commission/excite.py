"""Choose inputs that teach the most about a plant, while keeping it away from its limits."""

import numpy as np
from numpy.typing import NDArray

from plantguard_offline.sets.problem_setup import scaled_cuts
from plantguard_offline.spec.plant import Plant
from plantguard_runtime.core.design import Array, Polytope, box, intersect

from .moves import dwell_samples, most_moves
from .rough_model import LONGEST, Fit, RoughModel

ROAM, TURN, STOP = 0.8, 0.88, 0.97  # shares of the way from the operating point to a limit
_CANDIDATES = 24  # inputs tried for each hold: enough to include most corners of four inputs
_HOLDS = (6, 14)  # the longest hold, for a quick plant and a slow one; longer would leave a log too few moves
_FIRST_HOLDS = (4, 8)  # the longest with no model: at first, and once the plant has proved too slow for that
_GOAL_SAMPLES = 70  # spent on a goal that is not reached: a log of the usual length has time for several
_REACHED = 0.1  # of half a range
_FIRST_BOLDNESS = 0.07  # of the amplitude: nothing is known yet of how strongly the inputs act
_DOUBLING = (12, LONGEST)  # samples in which the boldness doubles, with a model and without: a dead time may hide all
_STILL = 0.08  # until a dead time would have shown, the boldness grows only while the state has never moved this far
_QUIET = 0.3  # after that, with no model, only while it is within this of where it began
_URGENCY = 1.2  # the growth of that force in each sample: faster than any plant that could be excited unguarded
_STRAYED = 0.4  # past this, even a young model is better than none
# A model is believed only so far out at first, then further with each sample, but never much past the plant's visits.
_FIRST_REACH, _CREEP, _STRIDE = 0.3, 0.003, 0.15
_CAUTION, _FORGIVING = 2.0, 0.995  # twice an overshoot is kept clear, and that fades over 200 samples
_COASTING = 4  # samples for which a plant with no model is taken to keep drifting after a stop
_HORIZON = 80  # samples that a turn may take
_FAR = 1e3  # half-ranges: keeps the forecast of an unstable fit finite


def limit_rows(plant: Plant) -> Array:
    """Each row gives a scaled state's share of the way from the operating point to a limit."""
    states = plant.states
    ends = box(states.scaled(states.lower), states.scaled(states.upper))
    H, h = intersect(ends, scaled_cuts(plant.state_cuts, states))
    rows: Array = H / (h - np.abs(H) @ (plant.sensor_error / states.least_scale))[:, None]
    return rows


def protected_rows(plant: Plant) -> NDArray[np.bool_]:
    """Which of `limit_rows` must be kept."""
    ends = [word != other for other in ("min", "max") for word in plant.protect]
    return np.array(ends + [True] * len(plant.state_cuts.h))


class Exciter:
    """Small random inputs at first, which grow. Once a rough model exists, it steers to random goals.

    An input is then kept only while the model says that the plant could still be turned round after it, lag and dead
    time included. `hold` is the most samples for which an input is held; None suits it to the plant.
    """

    def __init__(self, plant: Plant, amplitude: float, hold: int | None, seed: int, guarded: bool = False) -> None:
        states, inputs = self._states, self._inputs = plant.states, plant.inputs
        self._limits, self._is_kept = limit_rows(plant), protected_rows(plant)
        flattest = inputs.scales(inputs.lower, inputs.upper)[1]  # where a slew moves a curve's effect least
        self._most_move, self._dwell = most_moves(plant) / flattest, max(dwell_samples(plant))
        self._applied = np.zeros(len(inputs))
        self._cuts: Polytope = scaled_cuts(plant.input_cuts, inputs)
        self._lower, self._upper = amplitude * inputs.scaled(inputs.lower), amplitude * inputs.scaled(inputs.upper)
        self._hold, self._random, self._guarded = hold, np.random.default_rng(seed), guarded
        self._model = RoughModel(len(states), len(inputs))
        self._u, self._goal, self._first = np.zeros(len(inputs)), np.zeros(len(states)), np.zeros(len(states))
        self._boldness, self._slowness = 1.0 if guarded else _FIRST_BOLDNESS, _HOLDS[0]
        # For each limit: how near the plant has been, and whether it started near and has not yet come in.
        self._been, self._arriving = np.zeros(len(self._limits)), np.ones(len(self._limits), bool)
        self._reach, self._overshoot, self._moved, self._force = _FIRST_REACH, 0.0, 0.0, self._boldness
        self._left = self._holds = self._goal_until = self._refit_at = 0

    def forget_last(self) -> None:
        """Call after a lost sample: the next state does not follow from the last."""
        self._model.forget_last()

    def applied(self, u: Array) -> None:
        """Call if the input that was applied is not the one that `next_input` gave."""
        self._applied = self._inputs.scaled(u)
        self._model.correct(self._applied)

    def learn(self) -> None:
        """The slow part of a sample. Call it once the input is out, or `next_input` will when it must."""
        model = self._model
        if model.steps >= self._refit_at:
            model.refit()
            self._refit_at = model.steps + 1 + min(model.steps // 20, 50)  # a twentieth more data changes little
            if model.fit is not None:
                self._slowness = _rise_time(model.fit, len(self._goal))

    def next_input(self, reading: Array) -> Array | None:
        """None when the state is at a limit, or about to be."""
        model, x = self._model, self._states.scaled(reading[: len(self._states)])
        self.learn()
        self._first = self._first if model.steps else x
        model.see(x)
        nearness = self._limits @ x
        self._arriving &= nearness > ROAM
        straying = (~self._arriving & (nearness > np.maximum(self._been, _QUIET))).any()
        self._been = np.maximum(self._been, np.where(self._arriving, 0.0, nearness))
        if not (nearness < np.where(self._arriving, 1.0, STOP))[self._is_kept].all():
            return None
        self._embolden(np.minimum(self._limits @ (x - self._first), nearness).max(), nearness)
        # A young model may have missed a dead time, and would then overshoot. It is used only on a plant that keeps
        # straying, and with no more force than that has called for.
        self._force = 1.0 if model.mature else min(self._force * _URGENCY**straying, 1.0)
        if model.fit is not None and (model.mature or self._been.max() > _STRAYED):
            self._steer(model.fit, x)
        else:
            ahead = nearness + _COASTING * self._limits @ model.drift(min(model.steps, _COASTING))
            if not self._guarded and (ahead[~self._arriving & self._is_kept] >= 1).any():
                return None
            if self._left <= 0:
                longest = _FIRST_HOLDS[model.mature]
                self._left = int(self._random.integers(1, min(self._hold or longest, longest) + 1))
                self._u = self._candidates(np.zeros(len(self._u)))[0]
        self._boldness, self._left = min(self._boldness, 1.0), self._left - 1
        model.apply(self._u)
        return np.clip(self._inputs.unscaled(self._u), self._inputs.lower, self._inputs.upper)

    def _embolden(self, moved: float, nearness: Array) -> None:
        model, self._moved = self._model, max(self._moved, moved)
        if not model.mature:
            grows = model.steps > LONGEST and self._moved < _STILL
            self._force = max(self._force, self._boldness)
        else:
            grows = moved < _QUIET or (model.fit is not None and bool((nearness < self._reach)[~self._arriving].all()))
        if grows:
            self._boldness *= 2 ** (1 / _DOUBLING[model.fit is None])

    def _allowed(self, u: Array) -> Array:
        """Each row, brought within the amplitude and the general limits."""
        u, (H, h) = np.minimum(np.maximum(u, self._force * self._lower), self._force * self._upper), self._cuts
        return u / (u @ H.T / h * (1 + 1e-6)).max(axis=1, initial=1.0)[:, None] if len(h) else u

    def _candidates(self, around: Array) -> Array:
        shares = np.clip(self._random.uniform(-0.5, 1.5, (_CANDIDATES, len(around))), 0, 1)  # half are at an extreme
        anywhere = self._lower + shares * (self._upper - self._lower)
        return self._allowed(around + min(self._boldness, 1.0) * (anywhere - around))

    def _forecast(self, fit: Fit, inputs: Array, samples: int) -> Array:
        """How near each limit the plant comes, if each input is held for so long and the law then brings it home."""
        n = len(self._goal)
        s = np.tile(self._model.start(fit.history, np.zeros(n)), (len(inputs), 1))
        peaks = np.full((len(inputs), len(self._limits)), -np.inf)
        before, u, samples = np.abs(peaks), self._applied, samples + self._dwell - 1
        for k in range(_HORIZON):
            wanted = inputs if k < samples else self._allowed(s @ fit.law.T)
            u = np.minimum(np.maximum(wanted, u - self._most_move), u + self._most_move)
            s = np.minimum(np.maximum(s @ fit.A.T + u @ fit.B.T, -_FAR), _FAR)
            nearness = s[:, :n] @ self._limits.T
            peaks = np.maximum(peaks, nearness)
            if k > samples + max(fit.history) + 2 and (np.abs(nearness) <= np.maximum(before, _REACHED)).all():
                break  # all are on their way in
            before = np.abs(nearness)
        return peaks

    def _steer(self, fit: Fit, x: Array) -> None:
        model, random = self._model, self._random
        self._reach = min(self._reach + _CREEP, ROAM)
        reach = np.clip(self._been + _STRIDE, _FIRST_REACH, self._reach)
        # A plant that goes further than the model allowed will do so again, and has shown by how much.
        passed = (self._limits @ x)[~self._arriving].max() - self._reach - (TURN - ROAM) if model.mature else 0.0
        self._overshoot = max(self._overshoot * _FORGIVING, passed)
        reach = np.minimum(reach, max(ROAM - _CAUTION * self._overshoot, _FIRST_REACH))
        if self._left > 0 and (self._forecast(fit, self._u[None], 1) < reach + TURN - ROAM).all():
            return
        if model.steps >= self._goal_until or np.abs(x - self._goal).max() < _REACHED:
            direction = random.normal(size=len(x))
            direction *= -1 if direction @ x > 0 and random.random() < 0.75 else 1  # mostly across the range
            self._goal = ROAM * direction / (self._limits @ direction).max()
            self._goal_until = model.steps + min(_GOAL_SAMPLES, 6 * self._slowness)
        self._left, self._holds = int(random.integers(1, (self._hold or self._slowness) + 1)), self._holds + 1
        homeward, onward = self._allowed(
            np.array([fit.law @ model.start(fit.history, to) for to in (0 * x, self._goal)])
        )
        candidates = self._candidates(self._boldness * homeward)
        # Every other hold is random, or the inputs would be a function of the states.
        cost = np.linalg.norm(candidates - onward, axis=1) if self._holds % 2 else np.arange(_CANDIDATES)
        # No input can help where the plant already is, as after a cold start.
        anyway = self._forecast(fit, homeward[None], 1)[0]
        if (anyway[~self._arriving] < TURN).all():
            for samples in dict.fromkeys((self._left, (self._left + 1) // 2, 1)):
                safe = (self._forecast(fit, candidates, samples) <= np.maximum(reach, anyway + 1e-3)).all(axis=1)
                if safe.any():
                    self._left, self._u = samples, candidates[np.where(safe, cost, np.inf).argmin()]
                    return
        self._left, self._u = 1, homeward


def _rise_time(fit: Fit, n: int) -> int:
    """The longest hold worth having: the samples in which full inputs move some state by half its range."""
    response = fit.B
    for samples in range(1, _HOLDS[1]):
        if np.abs(response[:n]).sum(axis=1).max() >= 1:
            return max(samples, _HOLDS[0])
        response = fit.A @ response + fit.B
    return _HOLDS[1]
