"""Finish a rough answer to: the shortest d with `rows @ d <= room`.

These QPs are nearly linear programs, on which OSQP can need thousands of iterations, and its own polishing
allocates and prints. From its guess at the binding rows, a few steps of Goldfarb and Idnani's dual
active-set method reach the exact answer.
"""

import math

import numpy as np

from ..design import Array

STEPS_PER_INPUT = 12  # bounds the time; each input takes a step or two to find its binding row
_SOLVED = 1e-11  # well under ROUNDING, by which the solver aims inside each row
_DEPENDENT = 1e-12  # the squared sine below which a row counts as a sum of the active ones


class Polisher:
    """Holds up to `width` active rows, each in a slot, as rank-one updates of one small matrix."""

    def __init__(self, width: int) -> None:
        self._width = width
        # Top half: the active rows' dual basis. Bottom half: the projection onto what they leave free.
        self._fresh = np.vstack([np.zeros((width, width)), np.eye(width)])
        self._basis = self._fresh.copy()
        self._state = np.zeros(2 * width)  # the slots' multipliers, then d
        self._multipliers, self._d = self._state[:width], self._state[width:]
        self._rates = np.zeros(2 * width)  # how fast the state falls as a new row's multiplier rises
        self._column, self._direction = self._rates[:, None], self._rates[width:]
        self._free: list[int] = []

    def _aim(self, row: Array) -> float:
        """Set the rates for a row. Returns how fast its excess falls, or 0 if it adds no new direction."""
        self._basis.dot(row, self._rates)
        pace = float(self._direction.dot(row))
        return pace if self._free and pace > _DEPENDENT else 0.0

    def _take(self, pace: float, multiplier: float) -> None:
        slot, dual = self._free.pop(), self._direction / pace
        self._basis -= self._column * dual
        self._basis[slot] = dual
        self._state[slot] = multiplier

    def _release(self, slot: int) -> None:
        dual = self._basis[slot].copy()
        self._basis.dot(dual, self._rates)
        np.negative(dual, self._direction)
        self._rates /= self._rates[slot]
        self._state -= self._state[slot] * self._rates
        self._basis -= self._column * dual
        self._basis[slot] = self._state[slot] = 0.0
        self._free.append(slot)

    def _start(self, rows: Array, room: Array, guess: list[int]) -> None:
        """Make the guessed rows tight, then let go of those that pull instead of push."""
        self._basis[:] = self._fresh
        self._state.fill(0.0)
        self._free = list(range(self._width))
        for index in guess:
            row = rows[index]
            if pace := self._aim(row):
                step = (row.dot(self._d) - room[index]) / pace
                self._state -= step * self._rates
                self._take(pace, step)
        while self._multipliers[slot := int(self._multipliers.argmin())] < 0.0:
            self._release(slot)

    def solve(self, rows: Array, room: Array, guess: list[int]) -> Array:
        """The answer, in a buffer that the next call overwrites. It is only a proposal."""
        self._start(rows, room, guess)
        entering = False
        for _ in range(STEPS_PER_INPUT * self._width):
            if not entering:
                excesses = rows.dot(self._d)
                excesses -= room
                index = excesses.argmax()
                row, excess, multiplier = rows[index], float(excesses[index]), 0.0
                if not excess > _SOLVED:
                    break
            pace = self._aim(row)
            step, leaving = excess / pace if pace else math.inf, -1
            for slot, (held, rate) in enumerate(zip(self._multipliers.tolist(), self._rates.tolist(), strict=False)):
                if rate > _DEPENDENT and held < step * rate:
                    step, leaving = held / rate, slot
            if step == math.inf:
                break
            self._state -= step * self._rates
            excess, multiplier, entering = excess - step * pace, multiplier + step, leaving >= 0
            if entering:
                self._release(leaving)
            else:
                self._take(pace, multiplier)
        return self._d
