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


def _within(values: Array, most: Array) -> bool:
    return b"\0" not in (np.abs(values) <= most).tobytes()  # several times quicker than `all`, in every sample


class Tracker:
    """Steers to the equilibrium of the identified model that is nearest the reference.

    With a history it remembers its readings and the inputs applied, and takes the plant to be at rest after a gap in k.
    """

    def __init__(self, design: Design) -> None:
        states, inputs, history = design.states, design.inputs, design.history
        n, m, size = len(states), len(inputs), design.memory_size
        A, B, _ = np.split(history.transition(design.model.centre, m), [size, size + m], axis=1)
        # Inputs are weighed by their own effect, so that the loop is about as brisk at any period.
        effect = max(np.linalg.norm((np.linalg.matrix_power(A, k) @ B)[:n], 2) for k in range(max(history)))
        found = regulator(A, B, np.diag(1.0 * (np.arange(size) < n)), min(30 * float(effect) ** 2, 1.0) * np.eye(m))
        K = np.zeros((m, size)) if found is None else found[0]
        # Least squares over [x; u]: hold the balance, then meet the reference, then spare the inputs.
        x_part, u_part = np.split(np.eye(n + m), [n])
        at_rest = history.at_rest(x_part.T, u_part.T).T
        balance = A[:n] @ at_rest + B[:n] @ u_part - x_part
        weights = 1e4 / np.maximum(np.linalg.norm(balance, axis=1), 1e-9)
        solve = np.linalg.pinv(np.vstack([weights[:, None] * balance, np.diag([1.0] * n + [0.01] * m)]))
        feed = (u_part - K @ at_rest) @ solve
        self._gain = inputs.scale[:, None] * K / history.at_rest(states.scale, inputs.scale)
        self._feed = inputs.scale[:, None] * feed[:, n : 2 * n] / states.scale
        self._rest = inputs.unscaled(feed[:, :n] @ (-weights * design.model.c))
        self._design, self._plausible = design, ABSURD * states.scale
        self._memory, self._sent, self._next = np.zeros(size), inputs.operating, -1

    @property
    def law(self) -> Array:
        """The command before saturation is `law @ [memory; reference; 1]`, in the user's units."""
        states, inputs = self._design.states, self._design.inputs
        operating = self._design.history.at_rest(states.operating, inputs.operating)
        offset = self._rest - self._gain @ operating - self._feed @ states.operating
        return np.column_stack([self._gain, self._feed, offset])

    def _remember(self, away: Array, k: int, applied: Array | None) -> Array:
        design, n, memory = self._design, len(away), self._memory
        if k != self._next:
            resting = design.resting_input(design.states.operating + away)
            return design.history.at_rest(away, resting - design.inputs.operating)
        if applied is None or not _within(applied - design.inputs.operating, ABSURD * design.inputs.scale):
            applied = self._sent
        past = n * design.history.readings
        return np.concatenate([away, memory[: past - n], applied - design.inputs.operating, memory[past:]])[
            : len(memory)
        ]

    def __call__(self, x: Array, reference: Array, k: int = 0, applied: Array | None = None) -> Array | None:
        states, inputs, (H, h) = self._design.states, self._design.inputs, self._design.input_cuts
        away = x - states.operating
        if not _within(away, self._plausible):
            return None
        if len(self._memory) > len(away):
            away = self._memory = self._remember(away, k, applied)
        u = self._rest + self._gain.dot(away) + self._feed.dot(reference - states.operating)
        u = np.minimum(np.maximum(u, inputs.lower), inputs.upper)
        if len(h) and (excess := (H @ inputs.scaled(u) / h).max() * (1 + 1e-6)) > 1:
            u = inputs.operating + (u - inputs.operating) / excess
        self._sent, self._next = u, k + 1
        return np.asarray(u)
