"""An unmeasured load, seen as a lasting prediction error; and a reading that does not answer the input."""

from enum import IntEnum

import numpy as np

from ..design import Array, Design
from ..tolerances import MARGIN

QUICK = 0.25  # of each new error: a step of load is mostly known within five samples
SLOW = 0.04  # the same for the hold, which must not pass the noise on to the actuator, unless it lags by a bound
AGREEING = 4  # errors in a row that are like the one before: fewer can be a jump of the reading and its echo
JUMP = 4.0  # bounds from the estimate: no noise is that large
UNANSWERED = 0.3  # of an input's range: the estimate can move this much under a still reading only if that is stuck
LIKELY = 0.3  # of an input's range: an input further from its resting value is more likely a plant on the move
UNLIKELY = 0.4  # of an input's range: a larger load may as well be a sensor that is failing
MIDDLE = 0.5  # half-ranges from the operating point: a reading this near has come back
ABSENT = 1e300  # an anchor that any reading has moved from


def _lasting_error(design: Design) -> Array:
    """From `[x; u; loads; 1]`, to the lasting prediction error that would explain a plant at rest there."""
    layout, centre = design.layout, design.model.centre
    echo = centre[:, layout.past_errors].reshape(layout.states, layout.errors, layout.states).sum(axis=1)
    return np.asarray(-np.linalg.pinv(np.eye(layout.states) + echo) @ layout.steady(centre))


def error_at_rest(design: Design) -> Array:
    """The same from z."""
    layout, z = design.layout, np.eye(design.layout.width)
    return np.asarray(_lasting_error(design) @ np.vstack([z[layout.reading], z[layout.input], z[layout.load], z[-1]]))


def error_per_input(design: Design) -> Array:
    """The lasting prediction error that a load worth one unit of each input gives."""
    return -error_at_rest(design)[:, design.layout.input]


def load_table(design: Design, charge: Array) -> Array:
    """For each state's error: the most that the promise allows, what a load worth the inputs' whole range adds to it,
    and how far a reading that is still may stray."""
    whole = 2 * np.abs(error_per_input(design)).sum(axis=1)
    return np.column_stack([design.guarded_model.bound + charge + MARGIN, whole, design.model.bound + MARGIN])


class Answer(IntEnum):
    """How a reading answers the input."""

    FOLLOWS = 0
    STUCK = 1  # it has stood still while the input moved; until it moves
    OVERPOWERED = 2  # it goes where `failsafe` leads, whatever the input; until it comes back


class Load:
    """Averages of errors within the bound are within it too, so `beyond` is never true while the promise holds.

    It works on plain floats, which are quicker than NumPy for a handful of states.
    """

    def __init__(self, design: Design, charge: Array) -> None:
        self._table, self._leads = load_table(design, charge).tolist(), design.leads.tolist()
        self._at_rest = error_at_rest(design)
        self.reset()

    def reset(self) -> None:
        n = len(self._table)
        self.quick, self.slow, self._errors, self._agreeing = [0.0] * n, [0.0] * n, [0.0] * n, [0] * n
        self.beyond, self.unanswered = False, False  # a load that the promise does not allow; any answer but FOLLOWS
        self.answers = [Answer.FOLLOWS] * n
        self._anchors, self._anchored = [ABSENT] * n, [0.0] * n  # where each reading came to rest, and `quick` then

    def adopt(self, other: "Load") -> None:
        self._table, self._leads, self._at_rest = other._table, other._leads, other._at_rest

    def assume_rest(self, z: Array) -> None:
        """Take the input that the device holds as one that meets a load, as far as that is likely."""
        for i, (error, (_, whole, _)) in enumerate(zip(self._at_rest.dot(z).tolist(), self._table, strict=True)):
            self.slow[i] = min(max(error, -LIKELY * whole), LIKELY * whole)

    def unlikely(self) -> list[bool]:
        return [abs(quick) > UNLIKELY * whole for quick, (_, whole, _) in zip(self.quick, self._table, strict=True)]

    def is_jump(self, error: Array, allowance: Array) -> bool:
        rows = zip(error.tolist(), allowance.tolist(), self.quick, self._table, strict=True)
        return any(abs(w - quick) > JUMP * (bound + extra) for w, extra, quick, (bound, _, _) in rows)

    def update(self, errors: list[float], readings: list[float]) -> None:
        for i, (bound, whole, still) in enumerate(self._table):
            error, before, slow = errors[i], self.quick[i], self.slow[i]
            if -bound <= error <= bound and not self._agreeing[i] and -bound <= slow <= bound:  # as in most samples
                quick = self.quick[i] = before + QUICK * (error - before)
                self.slow[i] = slow + SLOW * (error - slow)
            else:
                quick = self._follow_load(i, error, bound, whole)
            self._errors[i], moved = error, readings[i] - self._anchors[i]
            if not -still <= moved <= still:
                self._anchors[i], self._anchored[i] = readings[i], before
                if self.unanswered and (self.answers[i] == Answer.STUCK or self._comes_back(i, moved)):
                    self.set_answer(i, Answer.FOLLOWS)
            elif abs(quick - self._anchored[i]) > 2 * bound + UNANSWERED * whole and not self.answers[i]:
                self.set_answer(i, Answer.STUCK)

    def _comes_back(self, i: int, moved: float) -> bool:
        """Where `failsafe` leads nowhere, a move alone may be the noise of a probe that has fallen out."""
        if self._leads[i]:
            return bool(moved * self._leads[i] < 0)
        return not self.beyond or abs(self._anchors[i]) < MIDDLE

    def _follow_load(self, i: int, error: float, bound: float, whole: float) -> float:
        before, slow, likely = self.quick[i], self.slow[i], min(max(error, -bound - whole), bound + whole)
        self.quick[i] = before + QUICK * (likely - before)
        self._weigh(i, error, bound)
        agreed = self._agreeing[i] == AGREEING
        if agreed or abs(error) <= bound:  # the hold does not chase a jump
            lags = abs(before - slow) > bound and (agreed or abs(slow) > bound)
            self.slow[i] = slow + (QUICK if lags else SLOW) * (likely - slow)
        return self.quick[i]

    def _weigh(self, i: int, error: float, bound: float) -> None:
        """Count the errors in a row that are past the bound and alike. Enough stand while their average is past it."""
        large = abs(self.quick[i]) > bound
        if self._agreeing[i] < AGREEING or not large:
            alike = abs(error) > bound and abs(error - self._errors[i]) < abs(error) / 2 + bound
            self._agreeing[i] = min(self._agreeing[i] + 1, AGREEING - (not large)) if alike else 0
        self.beyond = AGREEING in self._agreeing

    def set_answer(self, state: int, answer: Answer) -> None:
        self.answers[state] = answer
        self.unanswered = any(self.answers)
