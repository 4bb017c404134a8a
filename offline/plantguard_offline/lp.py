"""Many linear objectives over one polytope, on a warm-started HiGHS model."""

from typing import NamedTuple

import highspy
import numpy as np

from plantguard_runtime.core.design import Array

_OPTIONS = {
    "output_flag": False,
    "presolve": "off",
    "solver": "simplex",
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-10,
    "small_matrix_value": 1e-12,
    "simplex_iteration_limit": 20_000,
}


class Optimum(NamedTuple):
    value: float
    point: Array
    multipliers: Array  # one for each row; negative where its floor binds


class Lp:
    """`H @ x <= h`, with x between `lower` and `upper`. With `floor`, also `floor <= H @ x`."""

    def __init__(self, H: Array, h: Array, lower: Array, upper: Array, floor: Array | None = None) -> None:
        self._model = highspy.Highs()
        for option, value in _OPTIONS.items():
            self._model.setOptionValue(option, value)
        self._columns = np.arange(len(lower), dtype=np.int32)
        self._model.addVars(len(lower), lower, upper)
        self._whole = True  # HiGHS refuses rows with huge entries, and would go on without them
        self.add(H, h, floor)

    def add(self, H: Array, h: Array, floor: Array | None = None) -> None:
        count, width = H.shape
        starts = np.arange(count, dtype=np.int32) * width
        floor = np.full(count, -np.inf) if floor is None else floor
        status = self._model.addRows(count, floor, h, H.size, starts, np.tile(self._columns, count), H.ravel())
        self._whole &= status != highspy.HighsStatus.kError

    def set_bound(self, row: int, bound: float) -> None:
        self._model.changeRowBounds(row, -np.inf, bound)

    def maximise(self, direction: Array) -> Optimum | None:
        """None if the set is empty or the solver fails."""
        self._model.changeColsCost(len(self._columns), self._columns, -direction)
        for _ in range(2 if self._whole else 0):  # a warm start sometimes ends without an optimum that a cold one finds
            self._model.run()
            if self._model.getModelStatus() == highspy.HighsModelStatus.kOptimal:
                solution = self._model.getSolution()
                point = np.array(solution.col_value)
                return Optimum(float(direction @ point), point, -np.array(solution.row_dual))
            self._model.clearSolver()
        return None
