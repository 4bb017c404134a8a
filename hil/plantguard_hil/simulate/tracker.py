"""The paper's networked tracking controller: an LQR designed from the data, with saturation."""

import inspect
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from plantguard_offline.sets.problem import regulator
from plantguard_runtime.core.design import Array, Design
from plantguard_runtime.core.tolerances import ABSURD

Controller = Callable[..., ArrayLike | None]
"""`controller(x, reference, k)` returns the command, or None to send none.

If it has a parameter named `applied`, that is the input which the guard applied last sample, or None if unknown.
"""


def wants_applied(controller: Controller) -> bool:
    try:
        parameter = inspect.signature(controller).parameters.get("applied")
    except (TypeError, ValueError):  # a compiled function may have no signature
        return False
    return parameter is not None and parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)


class Tracker:
    """Steers to the equilibrium of the identified model that is nearest the reference."""

    def __init__(self, design: Design) -> None:
        A, B = design.model.A, design.model.B
        n, m = B.shape
        # Inputs are weighed by their own effect, so that the loop is about as brisk at any period.
        found = regulator(A, B, np.eye(n), min(30 * float(np.linalg.norm(B, 2)) ** 2, 1.0) * np.eye(m))
        K = np.zeros((m, n)) if found is None else found[0]
        # Least squares over [x; u]: hold the balance, then meet the reference, then spare the inputs.
        balance = np.hstack([A - np.eye(n), B])
        weights = 1e4 / np.maximum(np.linalg.norm(balance, axis=1), 1e-9)
        solve = np.linalg.pinv(np.vstack([weights[:, None] * balance, np.diag([1.0] * n + [0.01] * m)]))
        feed = np.hstack([-K, np.eye(m)]) @ solve
        states, inputs = design.states, design.inputs
        self._gain = inputs.scale[:, None] * K / states.scale
        self._feed = inputs.scale[:, None] * feed[:, n : 2 * n] / states.scale
        self._rest = inputs.unscaled(feed[:, :n] @ (-weights * design.model.c))
        self._design, self._plausible = design, ABSURD * states.scale

    def __call__(self, x: Array, reference: Array, k: int = 0) -> Array | None:
        states, inputs, (H, h) = self._design.states, self._design.inputs, self._design.input_cuts
        away = x - states.operating
        if not (np.abs(away) <= self._plausible).all():
            return None
        u = self._rest + self._gain.dot(away) + self._feed.dot(reference - states.operating)
        u = np.minimum(np.maximum(u, inputs.lower), inputs.upper)
        if len(h) and (excess := (H @ inputs.scaled(u) / h).max() * (1 + 1e-6)) > 1:
            u = inputs.operating + (u - inputs.operating) / excess
        return np.asarray(u)
