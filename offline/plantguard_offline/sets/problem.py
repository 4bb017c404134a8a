"""What the level builders are given, in scaled units, and the rules that they share."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import LinAlgError, solve_discrete_are

from plantguard_runtime.core.design import Array, History, Layout, Level, ModelSet, Polytope, box, intersect
from plantguard_runtime.core.parts import Motion
from plantguard_runtime.core.tolerances import MARGIN, SLACK

from ..geometry import Gauge, corners

# Half-ranges from the operating point. An integrator reaches anywhere, so a design must end somewhere.
_FURTHEST, _FURTHEST_UNSTABLE = 20.0, 4.0


@dataclass(frozen=True, eq=False)
class Problem:
    model: ModelSet  # with the margin already in its W
    state_lower: Array  # already backed off by the sensor error
    state_upper: Array
    state_cuts: Polytope
    input_lower: Array
    input_upper: Array
    input_cuts: Polytope
    terminal: Polytope | None = None
    domain: Polytope | None = None
    levels: int | None = None
    quick: bool = False  # try only some of the candidates, as a diagnosis must many times over
    policy: str = "park"
    history: History = History()  # noqa: RUF009
    layout: Layout | None = None  # replaces `history`, for a model that also remembers errors or loads
    protect: tuple[str, ...] = ()  # as in a design
    actuators: tuple[Motion, ...] = ()  # empty, or one for each input: see `parts.motions`
    part_of_inputs: bool = False  # the plant may have had inputs beyond these limits, under another region

    @cached_property
    def shape(self) -> Layout:
        return self.layout or Layout(len(self.state_lower), len(self.input_lower), self.history)

    @cached_property
    def reach(self) -> tuple[Array, Array]:
        """The state limits, with each end that is not protected moved past anything that the plant can reach."""
        if set(self.protect) <= {"both"}:
            return self.state_lower, self.state_upper
        least, most = _extremes(self)
        protect = np.array(self.protect)
        lower = np.where(protect == "max", np.minimum(self.state_lower, least), self.state_lower)
        return lower, np.where(protect == "min", np.maximum(self.state_upper, most), self.state_upper)

    @cached_property
    def limits(self) -> Polytope:
        return intersect(box(self.state_lower, self.state_upper), self.state_cuts)

    @cached_property
    def gauge(self) -> Gauge:
        return Gauge(self.state_lower, self.state_upper)

    def witness_inputs(self, lower: Array, upper: Array) -> Polytope:
        """The inputs that a witness may use."""
        return intersect(box(lower, upper), Polytope(self.input_cuts.H, self.input_cuts.h - SLACK))

    def charge(self, states: Array, lower: Array, upper: Array) -> Array:
        """The model's worst error over the hull of `states` and a box of inputs. Being convex, it peaks at a corner."""
        inputs = corners(lower, upper)
        z = np.hstack([np.repeat(states, len(inputs), axis=0), np.tile(inputs, (len(states), 1))])
        worst: Array = self.model.spread(np.column_stack([z, np.ones(len(z))])).max(axis=0)
        return worst

    def loss(self, H: Array, charge: Array) -> Array:
        """How much of each row is taken by the disturbance and by the model's error, one for all rows or for each."""
        loss: Array = self.model.push(H) + (np.abs(H) * charge).sum(axis=1)
        return loss

    def aim(self, target: Polytope, charge: Array) -> Polytope:
        """Where a witness must put `A x + B u`, so that every next state is inside `target`."""
        H, h = target
        return Polytope(H, h - H @ self.model.c - self.loss(H, charge) - MARGIN - SLACK)

    def level(
        self,
        states: Polytope,
        target: Polytope,
        charge: Array,
        inputs: tuple[Array, Array],
        gains: Array,
        offset: Array,
    ) -> Level:
        F = target.H @ self.model.centre[:, :-1]
        # A tenth of the slack is kept back for the verifier, which bounds the charge in its own way.
        return Level(*states, F, self.aim(target, charge).h + 0.9 * SLACK, *inputs, gains, offset)


def _extremes(problem: Problem) -> tuple[Array, Array]:
    """The least and the most that any inputs, loads and disturbances can make of each state, with a tenth to spare."""
    layout, model = problem.shape, problem.model
    step = layout.transition(model.centre)
    A, B, far = step[:, layout.memory], step[:, layout.input], np.ones(layout.states)
    if np.abs(np.linalg.eigvals(A)).max() > 0.9995:
        return -_FURTHEST_UNSTABLE * far, _FURTHEST_UNSTABLE * far
    middle, radii = (problem.input_upper + problem.input_lower) / 2, (problem.input_upper - problem.input_lower) / 2
    rest = np.linalg.solve(np.eye(layout.size) - A, B @ middle + step[:, -1])[layout.reading]
    effects = np.hstack([B * radii, layout.entry * np.append(model.bound, np.ones(layout.loads))])
    for _ in range(13):  # 8,192 samples
        effects, A = np.hstack([effects, A @ effects]), A @ A
    swing = 1.1 * np.abs(effects[layout.reading]).sum(axis=1)
    return np.maximum(rest - swing, -_FURTHEST), np.minimum(rest + swing, _FURTHEST)


def regulator(A: Array, B: Array, Q: Array, R: Array) -> tuple[Array, Array] | None:
    """The LQR gain K, for `u = K x`, and its cost-to-go. None if the plant cannot be stabilised."""
    try:
        with np.errstate(all="ignore"):
            P = solve_discrete_are(A, B, Q, R)
            K = -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
            stable = np.abs(np.linalg.eigvals(A + B @ K)).max() < 1
    except (LinAlgError, ValueError):
        return None
    return (K, P) if stable else None


def emergency_cost(model: ModelSet) -> tuple[Array, Array]:
    """The Hessian and gradient map of `|A x + B u + c|_P^2 + |u|_R^2`, whose free minimum is an LQR law."""
    n, m = model.B.shape
    # Weighing inputs by their own effect gives a brisk law and a well-conditioned QP at any period.
    R = max(float(np.linalg.norm(model.B, 2)) ** 2, 1e-9) * np.eye(m)
    found = regulator(model.A, model.B, np.eye(n), R)
    P = np.eye(n) if found is None else found[1]
    hessian = model.B.T @ P @ model.B + R
    size = np.trace(hessian) / m
    return (hessian + hessian.T) / (2 * size), model.B.T @ P @ np.column_stack([model.A, model.c]) / size
