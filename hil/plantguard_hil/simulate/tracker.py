"""The paper's networked tracking controller: an LQR designed from the data, with saturation."""

import inspect
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from plantguard_offline.sets.problem import regulator
from plantguard_runtime.core.design import Array, Design
from plantguard_runtime.core.tolerances import ABSURD

from .dynamics import memory_units
from .signals.actuators import Actuators, drive_of

_LOAD_RATE = 0.05  # of each error, taken into the estimate of a load: slow beside the loop, and beside a dead time
_WEAK = 0.01  # of the strongest: an input that acts this little is not used to cancel a load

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


class _Law:
    """For one linear model. Everything is scaled."""

    def __init__(self, design: Design) -> None:
        layout, centre, n, m = design.layout, design.model.centre, len(design.states), len(design.inputs)
        self.transition = layout.transition(centre)
        A, B = self.transition[:, layout.memory], self.transition[:, layout.input]
        # Inputs are weighed by their own effect, so that the loop is about as brisk at any period.
        effect = max(np.linalg.norm((np.linalg.matrix_power(A, k) @ B)[:n], 2) for k in range(max(design.history)))
        measured = np.eye(layout.size)[layout.reading]
        found = regulator(A, B, measured.T @ measured, min(30 * float(effect) ** 2, 1.0) * np.eye(m))
        K = np.zeros((m, layout.size)) if found is None else found[0]
        # Each of these maps `[x; u; loads]`, at an equilibrium, to a part of it or to its memory.
        x_part, u_part, load_part = np.split(np.eye(n + m + len(design.loads)), [n, n + m])
        at_rest = layout.at_rest(x_part.T, u_part.T, load_part.T).T
        balance = A[:n] @ at_rest + B[:n] @ u_part - x_part
        # Least squares over [x; u]: hold the balance, then meet the reference, then spare the inputs.
        free, weights = slice(n + m), 1e4 / np.maximum(np.linalg.norm(balance, axis=1), 1e-9)
        solve = np.linalg.pinv(np.vstack([weights[:, None] * balance[:, free], np.diag([1.0] * n + [0.01] * m)]))
        self.aim, unbalanced = solve[:, n : 2 * n], -solve[:, :n] * weights
        feed = u_part - K @ at_rest
        self.gain, self.feed = K, feed[:, free] @ self.aim
        self.gain[:, layout.load] += (feed[:, free] @ unbalanced @ balance + feed) @ load_part.T
        self.offset = unbalanced @ centre[:, -1]
        self.rest = feed[:, free] @ self.offset
        carried = np.eye(n) + centre[:, layout.past_errors].reshape(n, -1, n).sum(axis=1)
        rate = min(_LOAD_RATE, 0.3 / max(design.history))
        self.learning = rate * np.linalg.pinv(balance @ u_part.T, _WEAK) @ carried


class Tracker:
    """Steers to the equilibrium of the identified model that is nearest the reference.

    It remembers its readings and the inputs applied, and takes the plant to be at rest after a gap in k. With
    `integral` it is a PI: it sums its errors into a load on the inputs, and cancels that. The sum rests on the input
    applied, so it cannot wind up. It asks a switched or slow actuator only for what that can take. With regions,
    it uses the model of the one that the plant is in.
    """

    def __init__(self, design: Design, integral: bool = False) -> None:
        layout, n, m = design.layout, len(design.states), len(design.inputs)
        self._design, self._integral, self._entry = design, integral, layout.entry
        self._laws, self._region = [_Law(part) for part in design.parts], 0
        self._remembers, self._plausible = integral or layout.size > n, np.full(n, ABSURD)
        drive = drive_of(design, design.inputs.operating)
        self._actuators, self._restricted = Actuators(drive), drive.restricted
        switched = np.array([bool(values) for values in drive.values])
        self._most_debt = switched * np.maximum(drive.dwell, 1) * 2 * design.inputs.scale  # what one dwell can add
        self._memory, self._load, self._debt = np.zeros(layout.size), np.zeros(m), np.zeros(m)
        self._sent, self._wanted, self._next = design.inputs.operating, design.inputs.operating, -1

    def _law_near(self, x: Array) -> _Law:
        return self._laws[self._design.parts.index(self._design.near(x))]

    @property
    def law(self) -> Array:
        """The command before saturation is `law @ [memory; reference; 1]`, in the units of `Dynamics`."""
        states, inputs, (scale, origin) = self._design.states, self._design.inputs, memory_units(self._design)
        law = self._law_near(states.operating)
        gain, feed = inputs.scale[:, None] * law.gain / scale, inputs.scale[:, None] * law.feed / states.scale
        rest = inputs.origin + inputs.scale * law.rest
        return np.column_stack([gain, feed, rest - gain @ origin - feed @ states.origin])

    def equilibrium(self, reference: Array) -> tuple[Array, Array]:
        """The state at which it would hold the plant, and the input there, which may be past a limit."""
        states, law = self._design.states, self._law_near(reference)
        x, u = np.split(law.aim @ states.scaled(reference) + law.offset, [len(states)])
        return states.unscaled(x), self._design.inputs.unscaled(u)

    def _begin(self, x: Array, loads: Array, k: int, applied: Array | None) -> None:
        design = self._design
        resting = design.resting_input(design.readings.unscaled(np.append(x, loads)))
        self._memory = design.layout.at_rest(x, design.inputs.scaled(resting), loads)
        if k == 0:
            self._load = self._debt = np.zeros(len(resting))
        self._actuators = Actuators(drive_of(design, resting if applied is None else applied))

    def _advance(self, x: Array, loads: Array, applied: Array) -> None:
        layout, inputs, law = self._design.layout, self._design.inputs, self._laws[self._region]
        predicted = law.transition.dot(layout.point(self._memory, inputs.scaled(applied) + self._load))
        error = x - predicted[layout.reading]
        self._memory = predicted + self._entry.dot(np.concatenate([error, loads]))
        if self._integral:
            self._load = np.clip(self._load + law.learning.dot(error), -2.0, 2.0)
        if self._restricted:
            self._actuators.note(applied)
            self._debt = np.clip(self._debt + self._wanted - applied, -self._most_debt, self._most_debt)

    def __call__(self, x: Array, reference: Array, k: int = 0, applied: Array | None = None) -> Array | None:
        """`x` holds the states and then the loads. A load with no reading keeps its last value."""
        design, inputs, (H, h) = self._design, self._design.inputs, self._design.input_cuts
        scaled = design.readings.scaled(x)
        memory = x = scaled[design.layout.reading]
        if not _within(x, self._plausible):
            return None
        if design.regions and abs(at := scaled.item(design.along)) <= ABSURD:
            self._region = design.atlas.home(at, self._region)
        if self._remembers or self._restricted:
            loads = scaled[len(x) :]
            loads = np.where(np.abs(loads) <= ABSURD, loads, self._memory[design.layout.load])
            if applied is not None and not _within(applied - inputs.operating, ABSURD * inputs.scale):
                applied = None
            if k == self._next:
                self._advance(x, loads, self._sent if applied is None else applied)
            else:
                self._begin(x, loads, k, applied)
            memory = self._memory
        law = self._laws[self._region]
        u = law.rest + law.gain.dot(memory) + law.feed.dot(design.states.scaled(reference)) - self._load
        u = np.minimum(np.maximum(inputs.unscaled(u), inputs.lower), inputs.upper)
        if len(h) and (excess := (H @ inputs.scaled(u) / h).max() * (1 + 1e-6)) > 1:
            u = inputs.operating + (u - inputs.operating) / excess
        if self._restricted:  # a switched input makes up later for what it could not give
            self._wanted, u = u, self._actuators.nearest(u + self._debt)
        self._sent, self._next = u, k + 1
        return np.asarray(u)
