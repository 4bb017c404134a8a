"""OSQP, wrapped for one problem: the shortest d with `rows @ d <= room`."""

import signal
from typing import Any

import numpy as np

from ..design import Array
from .active_set import Polisher

_SETTINGS = {
    "max_iter": 25,  # a count bounds the step's time and, unlike a time limit, repeats exactly
    "check_termination": 0,
    "rho": 0.3,
    "adaptive_rho": False,
    "scaling": 0,  # the rows have unit norm already
    "eps_rel": 0.0,
    "warm_starting": True,
    "polishing": False,
    "verbose": False,
}
_ROOMY = 1e4  # a bound past this could spoil later solves
_ANSWERED = (1, 2, 7)  # solved, nearly solved, out of iterations
_INTERRUPTED = 10


def _osqp() -> Any:
    import osqp  # it brings SciPy, which the other engines should not wait for at a restart

    return osqp


def sparse(matrix: Array) -> Any:
    # OSQP accepts only SciPy's sparse type, and has already imported it.
    return _osqp().interface.spa.csc_matrix(matrix)


class Projector:
    """Proposes a solution. Nothing here is trusted: the caller checks it by arithmetic."""

    def __init__(self, rows: Array, polisher: Polisher) -> None:
        """`rows` have unit norm, since all of them share one tolerance."""
        count, width = rows.shape
        self._rows, self._polisher, self._room = rows, polisher, np.ones(count)
        self._zeros = np.zeros(width), np.zeros(count)
        problem = _osqp().OSQP(algebra="builtin")
        problem.setup(
            sparse(np.eye(width)), np.zeros(width), sparse(rows), np.full(count, -np.inf), self._room, **_SETTINGS
        )
        # The wrapper's own update and solve cost more than the iterations do.
        self._solver = problem._solver

    def reset(self) -> None:
        self._solver.warm_start(*self._zeros)

    def _binding_rows(self, room: Array) -> list[int]:
        """OSQP's guess, strongest first. After a failure it has none, and its next solve starts clean."""
        np.maximum(np.minimum(room, _ROOMY, out=self._room), -_ROOMY, out=self._room)
        self._solver.update_data_vec(None, None, self._room)
        self._solver.solve()
        status = self._solver.info.status_val
        if status not in _ANSWERED:
            self.reset()
            if status == _INTERRUPTED:  # OSQP swallowed a Ctrl-C that was meant for the program
                signal.raise_signal(signal.SIGINT)
            return []
        multipliers = self._solver.solution.y
        strongest = multipliers.argsort()[: -self._rows.shape[1] - 1 : -1].tolist()
        return [row for row in strongest if multipliers[row] > 1e-9]

    def propose(self, room: Array) -> Array:
        return self._polisher.solve(self._rows, room, self._binding_rows(room))
