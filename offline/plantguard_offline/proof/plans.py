"""The filter's claims. With `s = [memory; plan]`, the set is `lower <= H @ s <= upper`.

The guard acts only on a memory within a box, and keeps only a plan within a ball, so claims are proved for those.
The box holds the next memory too: its reading is within the limits, and the rest are older entries, an input
within its limits, an error within the bound and a load within its range.
"""

import numpy as np

from plantguard_runtime.core.design import Array, Design, Plans
from plantguard_runtime.core.tolerances import MARGIN, PAST, PAST_ERRORS, PLAN_RADIUS, ROUNDING

from .actuators import prove_actuators
from .certify import BandProver
from .claims import corners, input_range, model_error, require, state_limits, worst_push

_MOST_CORNERS = 16  # entries of z whose corners can all be tried


def _region(design: Design) -> tuple[Array, Array]:
    H, h = state_limits(design)
    h, n = np.minimum(h, design.scaled_domain.h), len(design.states)
    if design.band is not None:
        h[: 2 * n] = np.minimum(h[: 2 * n], np.append(design.band.upper[:n], -design.band.lower[:n]))
    return H, h


def _largest_errors(design: Design) -> Array:
    axes = np.eye(len(design.states))
    return np.maximum(worst_push(design, axes), worst_push(design, -axes))


def _memory_box(design: Design) -> tuple[Array, Array]:
    layout, inputs = design.layout, design.inputs
    reaches = _region(design)[1][: 2 * layout.states].reshape(2, -1) + ROUNDING
    ends = np.zeros((2, layout.size))
    for end, reach, u in zip(ends, reaches, (inputs.scaled(inputs.upper), -inputs.scaled(inputs.lower)), strict=True):
        end[layout.reading] = reach
        end[layout.older_readings] = np.tile(reach + PAST, layout.history.readings - 1)
        end[layout.past_inputs] = np.tile(u, layout.history.inputs - 1)
        end[layout.past_errors] = np.tile(PAST_ERRORS * _largest_errors(design), layout.errors)
        end[layout.all_loads] = 1 + ROUNDING
    return -ends[1], ends[0]


def _next_memory(design: Design, memory: Array, u: Array, one: Array, error: Array, load: Array) -> Array:
    """Each argument is a stack of rows that gives that part of z, or of what is not known yet."""
    layout, after = design.layout, np.zeros(memory.shape)
    reading = design.model.centre @ np.vstack([memory, u, one]) + error
    for part, newest in (
        (layout.readings, reading),
        (layout.past_inputs, u),
        (layout.past_errors, error),
        (layout.all_loads, load),
    ):
        after[part] = np.vstack([newest, memory[part]])[: len(after[part])]
    return after


class _Step:
    """One sample of following a plan, as rows on `[s; 1; error; next loads; next debts]`.

    A switched input applies the law's input and its debt, less its next debt.
    """

    def __init__(self, design: Design, plans: Plans) -> None:
        self._design, self._plans, layout, switched = design, plans, design.layout, np.flatnonzero(plans.debts)
        sizes = layout.size, len(plans.shift), 1, layout.states, layout.loads, len(switched)
        memory, plan, one, error, load, debt = np.split(np.eye(sum(sizes)), np.cumsum(sizes[:-1]))
        self.law = plans.law @ np.vstack([memory, plan, one])
        u, next_plan = self.law.copy(), plans.shift @ plan
        u[switched] += plan[: len(switched)] - debt
        next_plan[: len(switched)] = debt
        self.after = np.vstack([_next_memory(design, memory, u, one, error, load), next_plan])
        self.move = plans.law @ np.vstack([self.after, one]) - self.law
        self._cuts, self._others = np.cumsum(sizes)[1:4], np.append(np.ones(layout.loads), plans.debts[switched])

    def split(self, rows: Array) -> tuple[Array, Array]:
        """The rows' part on s, and the most that all the rest can add."""
        on_s, constant, on_error, on_others = np.split(rows, self._cuts, axis=1)
        spread = np.abs(on_error) @ self._plans.charge + np.abs(on_others) @ self._others * (1 + ROUNDING)
        return on_s, constant[:, 0] + worst_push(self._design, on_error) + spread


def _charge(design: Design, plans: Plans) -> str:
    (least, most), (lower, upper), generators = _memory_box(design), input_range(design), design.model.generators
    at_least, at_most = (generators * np.concatenate([*ends, [1.0]]) for ends in ((least, lower), (most, upper)))
    highest, lowest = np.maximum(at_least, at_most).sum(axis=2), np.minimum(at_least, at_most).sum(axis=2)
    error = np.maximum(highest, -lowest).sum(axis=1)
    if (error > plans.charge).any() and len(least) + len(lower) <= _MOST_CORNERS:
        error = model_error(design.model, corners(least, most), corners(lower, upper))
    require(error <= plans.charge + ROUNDING / 1000, "the plans allow for less than the model set's error")
    largest = _largest_errors(design)
    remembered = not design.layout.errors or (largest + plans.charge <= PAST_ERRORS * largest).all()
    require(remembered, "a remembered error can be larger than the plans allow")
    return "the plans allow for every model's error, anywhere that they can lead"


def _keeps_limits(design: Design, plans: Plans, prover: BandProver) -> str:
    # A next reading is not yet known to lie in the box, so each limit must be one of the set's own rows.
    for row, bound in zip(*_region(design), strict=True):
        wide = np.pad(row, (0, plans.H.shape[1] - len(row)))
        ends = np.append(plans.upper[(wide == plans.H).all(axis=1)], -plans.lower[(-wide == plans.H).all(axis=1)])
        require(ends.min(initial=np.inf) <= bound, "the plans reach outside the state limits")
    (lower, upper), cuts, axes = input_range(design), design.input_cuts, np.eye(len(design.inputs))
    rows = np.vstack([axes, -axes, cuts.H]) @ plans.law
    bounds = np.concatenate([upper, -lower, cuts.h])
    for row, bound in zip(rows, bounds, strict=True):
        require(
            prover.by_solver(row[:-1]) + row[-1] <= bound - MARGIN, "a plan asks for an input outside the input limits"
        )
    return "every plan keeps the state within its limits, and asks only for inputs within theirs"


def _is_invariant(design: Design, plans: Plans, prover: BandProver, step: _Step) -> str:
    H, size, count = plans.H, design.layout.size, len(plans.H)
    require(np.linalg.norm(plans.shift, 2) <= 1 + ROUNDING / 1000, "a plan grows as it is followed")
    debts = slice(np.count_nonzero(plans.debts))
    require(not plans.shift[debts].any() and not plans.shift[:, debts].any(), "a plan's shift touches its debts")
    # A row that sees only entries which the shift copies exactly keeps its very value, and needs no margin.
    copied = np.append(np.zeros(size, bool), (plans.shift == np.eye(len(plans.shift))).all(axis=1))
    moving = H[:, ~copied].any(axis=1)
    for sign, ends in (1.0, plans.upper), (-1.0, -plans.lower):
        after, added = step.split(sign * H @ step.after)
        allowed = ends - added - MARGIN
        # Most rows become the row after them. Only the last of each limit needs the solver.
        bounds = prover.by_rows(after, (np.arange(count) + 1) % count, sign)
        for row in np.flatnonzero(moving & ~(bounds <= allowed)):
            require(prover.by_solver(after[row]) <= allowed[row], f"following a plan can break row {row} of the set")
    return f"following a plan keeps all {count} rows of the set for ever, for every model and disturbance"


def _moves_slowly(plans: Plans, prover: BandProver, step: _Step) -> None:
    for i in np.flatnonzero(plans.moves):
        for row, added in zip(*step.split(np.array([step.move[i], -step.move[i]])), strict=True):
            require(prover.by_solver(row) + added <= plans.moves[i] - MARGIN, "a plan moves an input too fast")


def _holds_still(design: Design, plans: Plans) -> str:
    layout = design.layout

    def undisturbed(memory: Array, u: Array, one: Array) -> Array:
        return _next_memory(design, memory, u, one, one.repeat(layout.states, 0) * 0, one.repeat(layout.loads, 0) * 0)

    x, u = np.split(plans.rest, [layout.states])
    rest = layout.at_rest(x.T, u.T).T
    moved = undisturbed(rest, u, np.eye(rest.shape[1])[-1:]) - rest
    require(np.abs(moved) <= 100 * MARGIN, "the places where it holds the plant are not equilibria")
    loop = undisturbed(np.eye(layout.size), plans.hold_gain, np.zeros((1, layout.size)))
    require(np.abs(np.linalg.eigvals(loop)) < 1, "the gain that holds the plant is not stable")
    return "with no command, it steers the centre model toward an equilibrium by a stable gain"


def prove_plans(design: Design, plans: Plans) -> list[str]:
    (least, most), wide = _memory_box(design), np.full(len(plans.shift), PLAN_RADIUS + 1)
    wide[: np.count_nonzero(plans.debts)] = plans.debts[plans.debts != 0]
    prover = BandProver(plans.H, plans.lower, plans.upper, np.append(least, -wide), np.append(most, wide))
    actuators, step = prove_actuators(design, plans), _Step(design, plans)
    claims = [_charge(design, plans), _keeps_limits(design, plans, prover), _is_invariant(design, plans, prover, step)]
    _moves_slowly(plans, prover, step)
    return [*claims, *actuators, _holds_still(design, plans)]
