"""Inputs that move at a limited rate, or take only a few values. `proof/actuators.py` argues that the witness works."""

import copy
import itertools
from collections.abc import Iterator

import numpy as np

from ..parts import Array, Channels, Motion, Plans, nearest
from ..tolerances import ROUNDING
from .planner import Found, Planner
from .rows import FREE, StepRows


class Actuators:
    """What each input may be in this sample, given the last. Everything is scaled."""

    def __init__(self, inputs: Channels, motions: tuple[Motion, ...], plans: Plans, rows: StepRows) -> None:
        self._inputs, self._flattest = inputs, inputs.scales(inputs.lower, inputs.upper)[1].tolist()
        self._motions, self._plans, self._range = motions, plans, (rows.input_lower, rows.input_upper)
        self.switched = [i for i, motion in enumerate(self._motions) if motion.values]
        self.limited = any(motion.values or motion.slew < np.inf for motion in self._motions)
        self.lower, self.upper = (end.copy() for end in self._range)
        self.reset()

    def reset(self) -> None:
        self.last: Array | None = None
        self.waits = [0] * len(self._motions)  # samples for which each must still keep its value
        self._owed = np.zeros(len(self._motions))  # to a hold's wishes, by switched inputs
        self.lower[:], self.upper[:] = self._range

    def adopt(self, other: "Actuators") -> None:
        self._plans = other._plans

    def take(self, u: Array, samples: int = 1) -> None:
        """The plant has had u for this many samples."""
        for i, (values, dwell, _) in enumerate(self._motions):
            now = nearest(values, u[i]) if values else min(max(u[i], self._range[0][i]), self._range[1][i])
            if values and (self.last is None or now != nearest(values, self.last[i])):
                self.waits[i] = dwell
            self.waits[i] = max(self.waits[i] - samples, 0)
            least, most = (now, now) if self.waits[i] else self._reach(i, now)
            self.lower[i], self.upper[i] = max(least, self._range[0][i]), min(most, self._range[1][i])
        self.last = u.copy()

    def restore(self, last: Array, waits: Array) -> None:
        """Go on with the dwells that were under way before a restart."""
        self.last = last.copy()
        self.waits = [int(min(max(wait, 0), motion.dwell)) for wait, motion in zip(waits, self._motions, strict=True)]

    def assume(self, u: Array) -> None:
        """With no word of the last input: a slew starts from u, and a switched input is free."""
        for i, now in enumerate(u.tolist()):
            least, most = self._reach(i, now)
            self.lower[i], self.upper[i] = max(least, self.lower[i]), min(most, self.upper[i])

    def _reach(self, i: int, now: float) -> tuple[float, float]:
        """Where its slew can take an input in one sample. The slew is on the value, and not on the effect."""
        slew, curve = self._motions[i].slew, self._inputs.curve(i)
        if curve is None or slew == np.inf:
            return now - slew, now + slew
        origin, scale, move = self._inputs.origin[i], self._inputs.scale[i], slew * self._flattest[i]
        value = curve.value.at(origin + now * scale)
        return (curve.effect.at(value - move) - origin) / scale, (curve.effect.at(value + move) - origin) / scale

    def after(self, u: Array) -> "Actuators":
        """A copy that has taken u."""
        if not self.limited:
            return self
        other = copy.copy(self)
        other.lower, other.upper, other.waits = self.lower.copy(), self.upper.copy(), self.waits.copy()
        other.take(u)
        return other

    def allow(self, u: Array) -> bool:
        on_values = all(u[i] in self._motions[i].values for i in self.switched)
        return on_values and bool(((self.lower - ROUNDING / 100 <= u) & (u <= self.upper + ROUNDING / 100)).all())

    def nearest(self, u: Array) -> Array:
        """The input nearest u that the actuators can take."""
        u = np.minimum(np.maximum(u, self.lower), self.upper)
        for i in self.switched:
            u[i] = nearest(self._motions[i].values, u[i])
        return u

    def modulate(self, wish: Array) -> None:
        """Turn a hold's wish into values that give it on average."""
        for i in self.switched:
            values, dwell, _ = self._motions[i]
            wanted = min(max(wish[i], values[0]), values[-1])
            wish[i] = min(max(nearest(values, wanted + self._owed[i] / dwell), self.lower[i]), self.upper[i])
            self._owed[i] = min(max(self._owed[i] + wanted - wish[i], -self._plans.debts[i]), self._plans.debts[i])

    def _wait_after(self, i: int, value: float) -> int:
        values, dwell, _ = self._motions[i]
        changes = self.last is None or value != nearest(values, self.last[i])
        return dwell - 1 if changes else max(self.waits[i] - 1, 0)

    def _spare_debt(self, i: int, wait: int) -> float:
        """The largest debt, less what the law's moves can add while the input waits."""
        return float(self._plans.debts[i] - self._plans.moves[i] * wait * (wait - 1) / 2)

    def _fix(self, planner: Planner, values: tuple[float, ...], debts: list[float]) -> None:
        """Put values and debts at the planner's point, and bound the law so that no debt overflows in a wait."""
        count, plan = len(self.switched), planner.next_plan
        for j, (i, value) in enumerate(zip(self.switched, values, strict=True)):
            planner.input[i] = planner.lower[i] = planner.upper[i] = value
            debt = plan[j] = min(max(debts[j], -self._plans.debts[i]), self._plans.debts[i])
            wait, ends = self._wait_after(i, value), self._motions[i].values
            spare = self._spare_debt(i, wait)
            most = value + (spare - debt) / wait if wait and value < ends[-1] else FREE
            least = value - (spare + debt) / wait if wait and value > ends[0] else -FREE
            plan[j - 2 * count], plan[j - count] = FREE - min(most, FREE), FREE + max(least, -FREE)

    def _debts(self, planner: Planner, asked: Array, values: tuple[float, ...]) -> Iterator[list[float]]:
        """The witness's debts, and then those that leave most room toward each limit. A new plan may have any."""
        pairs = list(enumerate(zip(self.switched, values, strict=True)))
        yield [planner.plan[j] + asked[i] - value for j, (i, value) in pairs]
        for signs in itertools.product((-1, 1), repeat=len(pairs)):
            waits = [self._wait_after(i, value) for _, (i, value) in pairs]
            yield [signs[j] * self._spare_debt(i, waits[j]) + waits[j] * (value - asked[i]) for j, (i, value) in pairs]

    def search(self, planner: Planner, z: Array, exact: bool) -> Found:
        """`Planner.search` within this sample's bounds. Values are tried from the nearest to the farthest."""
        if self.limited:
            planner.lower[:], planner.upper[:] = self.lower, self.upper
        if not self.switched:
            return planner.search(z, exact)
        planner.aim(z)
        wanted = planner.input[self.switched]
        planner.lower[self.switched], planner.upper[self.switched] = (end[self.switched] for end in self._range)
        planner.follow()
        asked = planner.input.copy()
        options = [[v for v in self._motions[i].values if self.lower[i] <= v <= self.upper[i]] for i in self.switched]
        found = Found.NOTHING
        for rank, values in enumerate(sorted(itertools.product(*options), key=lambda v: ((v - wanted) ** 2).sum())):
            for debts in self._debts(planner, asked, values):
                planner.aim(z)
                self._fix(planner, values, debts)
                if (found := planner.solve(exact and rank == 0)) is not Found.NOTHING:
                    planner.plan[:] = planner.next_plan
                    return found
        return self._follow(planner, asked)

    def _follow(self, planner: Planner, asked: Array) -> Found:
        values = tuple(
            self.lower[i] if self.waits[i] else nearest(motion.values, asked[i] + planner.plan[j] / motion.dwell)
            for j, (i, motion) in enumerate((i, self._motions[i]) for i in self.switched)
        )
        planner.follow()
        self._fix(planner, values, next(self._debts(planner, asked, values)))
        planner.plan[:] = planner.next_plan
        return Found.ANOTHER_INPUT if planner.holds() else Found.NOTHING
