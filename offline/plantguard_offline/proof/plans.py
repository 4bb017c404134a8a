"""The filter's claims. With `s = [memory; plan]`, the set is `lower <= H @ s <= upper`.

The guard acts only on a memory within a box, and keeps only a plan within a ball, so claims are proved for those.
The box holds the next memory too: its reading is within the limits, and the rest are older readings and inputs.
"""

import numpy as np

from plantguard_runtime.core.design import Array, Design, Plans
from plantguard_runtime.core.tolerances import MARGIN, PAST, PLAN_RADIUS, ROUNDING

from .certify import BandProver
from .claims import corners, model_error, require, state_limits, worst_push

_MOST_CORNERS = 16  # entries of z whose corners can all be tried


def _region(design: Design) -> tuple[Array, Array]:
    H, h = state_limits(design)
    return H, np.minimum(h, design.scaled_domain.h)


def _memory_box(design: Design) -> tuple[Array, Array]:
    n, inputs, (readings, lags) = len(design.states), design.inputs, design.history
    reach = _region(design)[1][: 2 * n].reshape(2, n) + ROUNDING
    limits = np.array([inputs.scaled(inputs.upper), -inputs.scaled(inputs.lower)])
    most, least = np.hstack([reach, *[reach + PAST] * (readings - 1), *[limits] * (lags - 1)])
    return -least, most


def _next_memory(design: Design, memory: Array, u: Array, one: Array) -> Array:
    """Each argument is a stack of rows that gives that part of z."""
    n, m, (readings, lags) = len(design.states), len(design.inputs), design.history
    past_inputs = np.vstack([u, memory[n * readings :]])[: m * (lags - 1)]
    return np.vstack([design.model.centre @ np.vstack([memory, u, one]), memory[: n * (readings - 1)], past_inputs])


def _charge(design: Design, plans: Plans) -> str:
    inputs, generators = design.inputs, design.model.generators
    (least, most), lower, upper = _memory_box(design), inputs.scaled(inputs.lower), inputs.scaled(inputs.upper)
    at_least, at_most = (generators * np.concatenate([*ends, [1.0]]) for ends in ((least, lower), (most, upper)))
    highest, lowest = np.maximum(at_least, at_most).sum(axis=2), np.minimum(at_least, at_most).sum(axis=2)
    error = np.maximum(highest, -lowest).sum(axis=1)
    if (error > plans.charge).any() and len(least) + len(lower) <= _MOST_CORNERS:
        error = model_error(design.model, corners(least, most), corners(lower, upper))
    require(error <= plans.charge + ROUNDING / 1000, "the plans allow for less than the model set's error")
    return "the plans allow for every model's error, anywhere that they can lead"


def _keeps_limits(design: Design, plans: Plans, prover: BandProver) -> str:
    # A next reading is not yet known to lie in the box, so each limit must be one of the set's own rows.
    for row, bound in zip(*_region(design), strict=True):
        wide = np.pad(row, (0, plans.H.shape[1] - len(row)))
        ends = np.append(plans.upper[(wide == plans.H).all(axis=1)], -plans.lower[(-wide == plans.H).all(axis=1)])
        require(ends.min(initial=np.inf) <= bound, "the plans reach outside the state limits")
    inputs, cuts, axes = design.inputs, design.input_cuts, np.eye(len(design.inputs))
    rows = np.vstack([axes, -axes, cuts.H]) @ plans.law
    bounds = np.concatenate([inputs.scaled(inputs.upper), -inputs.scaled(inputs.lower), cuts.h])
    for row, bound in zip(rows, bounds, strict=True):
        require(
            prover.by_solver(row[:-1]) + row[-1] <= bound - MARGIN, "a plan asks for an input outside the input limits"
        )
    return "every plan keeps the state within its limits, and asks only for inputs within theirs"


def _is_invariant(design: Design, plans: Plans, prover: BandProver) -> str:
    H, size, count = plans.H, design.memory_size, len(plans.H)
    require(np.linalg.norm(plans.shift, 2) <= 1 + ROUNDING / 1000, "a plan grows as it is followed")
    parts = np.eye(H.shape[1] + 1)
    after = H @ np.vstack([_next_memory(design, parts[:size], plans.law, parts[-1:]), plans.shift @ parts[size:-1]])
    # A row that sees only entries which the shift copies exactly keeps its very value, and needs no margin.
    copied = np.append(np.zeros(size, bool), (plans.shift == np.eye(len(plans.shift))).all(axis=1))
    moving = H[:, ~copied].any(axis=1)
    felt = H[:, : len(design.states)]
    for sign, ends in (1.0, plans.upper), (-1.0, -plans.lower):
        allowed = ends - sign * after[:, -1] - worst_push(design, sign * felt) - np.abs(felt) @ plans.charge - MARGIN
        # Most rows become the row after them. Only the last of each limit needs the solver.
        bounds = prover.by_rows(sign * after[:, :-1], (np.arange(count) + 1) % count, sign)
        for row in np.flatnonzero(moving & ~(bounds <= allowed)):
            require(
                prover.by_solver(sign * after[row, :-1]) <= allowed[row],
                f"following a plan can break row {row} of the set",
            )
    return f"following a plan keeps all {count} rows of the set for ever, for every model and disturbance"


def _holds_still(design: Design, plans: Plans) -> str:
    n, (readings, lags), size = len(design.states), design.history, design.memory_size
    x, u = plans.rest[:n], plans.rest[n:]
    rest = np.vstack([x] * readings + [u] * (lags - 1))
    moved = _next_memory(design, rest, u, np.eye(rest.shape[1])[-1:]) - rest
    require(np.abs(moved) <= 100 * MARGIN, "the places where it holds the plant are not equilibria")
    loop = _next_memory(design, np.eye(size), plans.hold_gain, np.zeros((1, size)))
    require(np.abs(np.linalg.eigvals(loop)) < 1, "the gain that holds the plant is not stable")
    return "with no command, it steers the centre model toward an equilibrium by a stable gain"


def prove_plans(design: Design, plans: Plans) -> list[str]:
    (least, most), wide = _memory_box(design), np.full(len(plans.shift), PLAN_RADIUS + 1)
    prover = BandProver(plans.H, plans.lower, plans.upper, np.append(least, -wide), np.append(most, wide))
    return [
        _charge(design, plans),
        _keeps_limits(design, plans, prover),
        _is_invariant(design, plans, prover),
        _holds_still(design, plans),
    ]
