"""OSQP, wrapped for one problem: the shortest d with `rows @ d <= room`."""

import signal
from typing import Any

import numpy as np
import osqp

from .design import Array

# A capped count bounds the step's time and, unlike a time limit, repeats exactly.
ITERATIONS = 40
ROUNDS = 10
_ACCURACY = 1e-4
_ROOMY = 1e4  # a bound past this is idle, and a huge one would spoil later solves
_SOLVED, _OUT_OF_ITERATIONS, _INTERRUPTED = 1, (2, 7), 10


def _sparse(matrix: Array) -> Any:
    # OSQP accepts only SciPy's sparse type, and has already imported it.
    return osqp.interface.spa.csc_matrix(matrix)


class Projector:
    """Proposes a solution. Nothing here is trusted: the caller checks it by arithmetic."""

    def __init__(self, rows: Array) -> None:
        """`rows` have unit norm, since all of them share one tolerance."""
        count, width = rows.shape
        self._room = np.ones(count)
        self._zeros = np.zeros(width), np.zeros(count)
        problem = osqp.OSQP(algebra="builtin")
        problem.setup(
            _sparse(np.eye(width)), np.zeros(width), _sparse(rows), np.full(count, -np.inf), self._room,
            verbose=False, polishing=False, scaling=0, adaptive_rho=False, rho=RHO, alpha=ALPHA, eps_abs=_ACCURACY, eps_rel=0.0,
            max_iter=ITERATIONS, check_termination=5, check_dualgap=False, warm_starting=True,
        )  # fmt: skip
        # The wrapper's own update and solve cost more than the iterations do.
        self._solver = problem._solver

    def reset(self) -> None:
        self._solver.warm_start(*self._zeros)

    def propose(self, room: Array) -> Array | None:
        """None when the solver gave up."""
        np.minimum(room, _ROOMY, out=self._room)
        self._solver.update_data_vec(None, None, self._room)
        for _ in range(ROUNDS):
            self._solver.solve()
            status = self._solver.info.status_val
            if status not in _OUT_OF_ITERATIONS:
                break
        if status == _SOLVED or status in _OUT_OF_ITERATIONS:
            step: Array = self._solver.solution.x
            return step
        self.reset()
        if status == _INTERRUPTED:  # OSQP swallowed a Ctrl-C that was meant for the program
            signal.raise_signal(signal.SIGINT)
        return None
RHO=1.0
ALPHA=1.6
