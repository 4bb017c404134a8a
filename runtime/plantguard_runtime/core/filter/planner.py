"""Find the good input nearest a wanted one. DAQP proposes and arithmetic decides."""

import math
import operator
from enum import Enum
from typing import Any

import daqp
import numpy as np

from ..parts import Array
from ..tolerances import MARGIN, PLAN_RADIUS
from .rows import StepRows

MOST_ITERATIONS = 400  # bounds the time. A first sample, with no plan to start from, can need over a hundred.
AIM = 2 * MARGIN  # the solver aims this far inside each row; a kept plan has SLACK, and so leaves it room
SOLVED = 1e-12  # on a unit row, whose true length can be thousands: it must stay well under AIM
# The cost of changing the plan holds the input a little short of a safe command. If the gap is under NEAR, the new
# plan becomes the starting point, which closes the gap a hundredfold or more each round.
NEAR, ROUNDS = 0.05, 4


class Found(Enum):
    THAT_INPUT = True
    ANOTHER_INPUT = False
    NOTHING = None


def solver(normals: Array, bounded: int) -> Any:
    """A DAQP workspace for the shortest d within two-sided rows. The first `bounded` bounds are on d itself."""
    count, width = normals.shape
    model, ones = daqp.Model(), np.ones(bounded + count)
    model.setup(np.eye(width), np.zeros(width), np.ascontiguousarray(normals), ones, -ones)
    model.settings = {"primal_tol": SOLVED, "iter_limit": MOST_ITERATIONS}
    return model


class Planner:
    """Keeps a plan, and the point `[z; next plan]` that is being tried."""

    input: Array = np.zeros(0)  # the last answer, scaled

    def __init__(self, rows: StepRows) -> None:
        self._rows, m, size = rows, len(rows.input_lower), len(rows.shift)
        self._matrix = np.asfortranarray(rows.rows)
        self._point = np.zeros(rows.rows.shape[1])
        self._z, self.next_plan = np.split(self._point, [rows.layout.width])
        self.input = self._z[rows.layout.input]
        self.lower, self.upper = rows.input_lower.copy(), rows.input_upper.copy()  # the input's bounds, in this sample
        self._values, self._excess = np.zeros((2, len(rows.radii)))
        self._bytes = bytearray(len(rows.radii))  # searching bytes is quicker than any NumPy reduction
        self._passes = np.frombuffer(self._bytes, np.bool_)
        # A row that nothing can move gets bounds that never bind.
        self._scales = np.divide(1.0, rows.lengths, out=np.zeros(len(rows.lengths)), where=rows.lengths > 0)
        self._aims = np.where(rows.lengths > 0, (rows.radii - AIM) * self._scales, 1.0)
        self._negative_aims = -self._aims
        self._upper, self._lower = np.zeros((2, m + len(rows.radii)))
        self._on_input, self._on_rows = (self._upper[:m], self._lower[:m]), (self._upper[m:], self._lower[m:])
        self._solver, self._cold = solver(rows.normals, m), np.zeros(len(self._upper), np.intc)
        self.plan = np.zeros(size)

    def reset(self) -> None:
        self.plan[:] = 0.0
        self._solver.update(sense=self._cold)

    def holds(self) -> bool:
        """The check. The caller keeps the input within its own bounds."""
        np.less_equal(np.abs(self._matrix.dot(self._point, self._values), self._excess), self._rows.radii, self._passes)
        return 0 not in self._bytes and math.hypot(*self.next_plan.tolist()) <= PLAN_RADIUS

    def _clip(self) -> None:
        np.minimum(np.maximum(self.input, self.lower, out=self.input), self.upper, out=self.input)

    def _propose(self) -> bool:
        """Move the point, whose values `_holds` has just found, to the solver's answer."""
        rows, m = self._rows, len(self.input)
        np.subtract(self.upper, self.input, self._on_input[0])
        np.subtract(self.lower, self.input, self._on_input[1])
        offsets = np.multiply(self._values, self._scales, self._excess)
        np.subtract(self._aims, offsets, self._on_rows[0])
        np.subtract(self._negative_aims, offsets, self._on_rows[1])
        self._solver.update(bupper=self._upper, blower=self._lower)
        d, _, status, _ = self._solver.solve()
        if status < 1 or not d.dot(d) < PLAN_RADIUS**4:
            self._solver.update(sense=self._cold)
            return False
        self.input += d[:m]
        self.next_plan += rows.colour.dot(d[m:])
        self._clip()
        return True

    def _try_exactly(self, wanted: list[float]) -> bool:
        """Whether some plan makes the wanted input good. If not, the point is left at the last answer."""
        near = NEAR
        for _ in range(ROUNDS):
            answer = self.input.tolist()
            gap = max(map(abs, map(operator.sub, answer, wanted)))
            if gap > near:
                return False
            self.input[:], near = wanted, gap / 2
            if self.holds():
                return True
            if not self._propose():
                self.input[:] = answer
                break
        return False

    def aim(self, z: Array) -> None:
        """Put z at the point, with the rest of the kept plan."""
        self._z[:] = z
        self._rows.shift.dot(self.plan, self.next_plan)

    def solve(self, exact: bool) -> Found:
        """Look for a good input near the point's, which may be any if `exact` is false, and else within its bounds."""
        if self.holds() and exact:
            return Found.THAT_INPUT
        wanted = self.input.tolist()
        if not self._propose():
            return Found.NOTHING
        if exact and self._try_exactly(wanted):
            return Found.THAT_INPUT
        return Found.ANOTHER_INPUT if self.holds() else Found.NOTHING

    def follow(self) -> None:
        """Put the witness at the point: the kept plan's own input, and the rest of that plan."""
        self.next_plan[:] = self.plan
        self.input[:] = self._rows.law.dot(self._point)
        self._rows.shift.dot(self.plan, self.next_plan)
        self._clip()

    def search(self, z: Array, exact: bool = False) -> Found:
        """Solve from z, or else try the witness. The plan that was tried last is kept."""
        self.aim(z)
        found = self.solve(exact)
        if found is Found.NOTHING:
            self.follow()
            found = Found.ANOTHER_INPUT if self.holds() else Found.NOTHING
        self.plan[:] = self.next_plan
        return found

    def find(self, z: Array, exact: bool = False) -> bool | None:
        """`search`, as it was released."""
        found: bool | None = self.search(z, exact).value
        return found
