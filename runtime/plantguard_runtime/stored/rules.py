"""Read one policy's rules."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..core.design import Filter, Park
from ..core.parts import Actuator, Array, Level, Plans
from ..core.shape.layout import Layout
from .checks import LARGEST, Arrays, require, take
from .limits import MOST_PLAN, MOST_PLAN_ROWS

_MOST_ROWS = 2_000_000  # levels times the rows of the widest, which is what the guard allocates


def _levels(arrays: Arrays, n: int, m: int) -> tuple[Level, ...]:
    sizes = arrays["level_sizes"]
    require(sizes.dtype == "<i8" and sizes.ndim == 2 and sizes.shape[1] == 3, "level_sizes has the wrong shape")
    require(sizes.min() > 0 and int(sizes.max()) * len(sizes) <= _MOST_ROWS, "level_sizes is out of range")
    rows, steps, pieces = sizes.T
    require(((pieces == 1) | (pieces == rows)).all(), "a witness has the wrong number of gains")
    require((steps == np.r_[rows[0], rows[:-1]]).all(), "a level does not match the one below it")

    def split(name: str, counts: NDArray[np.int64], *shape: int) -> list[Array]:
        return np.split(take(arrays, f"level_{name}", int(counts.sum()), *shape), np.cumsum(counts)[:-1])

    lower, upper, offset = (
        take(arrays, f"level_{part}", len(sizes), m) for part in ("input_lower", "input_upper", "offset")
    )
    parts = split("H", rows, n), split("h", rows), split("F", steps, n + m), split("f", steps)
    require((arrays["level_h"] > 1 / LARGEST).all(), "a level leaves out the operating point")
    require((lower <= upper).all(), "a level's input bounds are out of order")
    return tuple(
        Level(*level) for level in zip(*parts, lower, upper, split("gains", pieces, m, n), offset, strict=True)
    )


def _park(arrays: Arrays, layout: Layout) -> Park:
    n, m = layout.states, layout.inputs
    require(layout == Layout(n, m), "the policy is malformed")
    vertex_rows, hessian = take(arrays, "vertex_rows", n, None, layout.width), take(arrays, "qp_hessian", m, m)
    park = Park(_levels(arrays, n, m), vertex_rows, hessian, take(arrays, "qp_gradient", m, n + 1))
    require(vertex_rows.size, "the vertex matrices are missing")
    require(np.array_equal(hessian, hessian.T), "the emergency cost is not symmetric")
    curvatures = np.linalg.eigvalsh(hessian)
    require(curvatures[0] > 1e-12, "the emergency cost is not convex")
    require(max(curvatures[-1], np.abs(park.gradient).max()) < 1e12, "the emergency cost is out of scale")
    return park


def _plans(arrays: Arrays, layout: Layout) -> Plans:
    n, m, memory = layout.states, layout.inputs, layout.size
    rows, size = len(take(arrays, "plans_lower", None)), len(take(arrays, "plans_shift", None, None))
    require(0 < rows <= MOST_PLAN_ROWS and m <= size <= MOST_PLAN, "the plans are out of range")
    shapes = {
        "H": (rows, memory + size),
        "lower": (rows,),
        "upper": (rows,),
        "labels": (rows, 2),
        "law": (m, memory + size + 1),
        "shift": (size, size),
        "charge": (n,),
        "rest": (n + m, m + 1),
        "hold_gain": (m, memory),
    }
    shapes |= {part: (m,) for part in ("debts", "moves") if len(arrays.get(f"plans_{part}", ()))}
    plans = Plans(**{part: take(arrays, f"plans_{part}", *shape) for part, shape in shapes.items()})
    require(all(np.abs(getattr(plans, part)).max() < 1e12 for part in shapes), "the plans are out of scale")
    require((plans.lower < plans.upper).all(), "the plans' bounds are out of order")
    limits = n + m + len(arrays["state_cuts_h"]) + len(arrays["input_cuts_h"]) + np.count_nonzero(plans.moves)
    require(np.isin(plans.labels[:, 0], range(limits)).all(), "a row of the plans names no limit")
    ends = plans.H[plans.labels[:, 1] < 0, -m:]
    require(
        len(ends) and np.linalg.matrix_rank(plans.rest[:, :-1]) == np.linalg.matrix_rank(ends) == m,
        "the plans have no ends",
    )
    return plans


def rules_of(arrays: Arrays, settings: dict[str, Any], layout: Layout, facts: dict[str, Any]) -> Park | Filter:
    if settings["policy"] == Filter.policy:
        require(arrays["domain_h"].size == 2 * layout.states + arrays["state_cuts_h"].size, "the domain is malformed")
        return Filter(_plans(arrays, layout), settings["park_after"])
    plain = set(facts.get("protect", ())) <= {"both"} and set(facts.get("actuators", ())) <= {Actuator()}
    straight = not facts.get("band") and not any("_curve_" in name for name in arrays)
    require(
        settings["policy"] == Park.policy and plain and straight and not facts.get("bridge"), "the policy is malformed"
    )
    return _park(arrays, layout)
