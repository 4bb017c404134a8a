"""The share of the limits from which a true, undisturbed plant can be kept within them. No design is involved."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from plantguard import Design
from plantguard_hil.simulate.plants import Dynamics

HORIZON = 150  # a state that lasts this long counts as viable, which can only overstate what the plant allows


def viable(design: Design, truth: Dynamics, x: np.ndarray) -> bool:
    """The design gives only the limits and the units."""
    states, inputs, ahead = design.states, design.inputs, sparse.eye(HORIZON)
    A, B = truth.A * states.scale / states.scale[:, None], truth.B * inputs.scale / states.scale[:, None]
    drift = np.tile(states.scaled(truth.A @ states.operating + truth.B @ inputs.operating + truth.c), HORIZON)
    drift[: len(x)] += A @ states.scaled(x)
    steps = sparse.eye(len(drift)) - sparse.kron(sparse.eye(HORIZON, k=-1), A)
    bounds = [np.tile(np.column_stack([c.scaled(c.lower), c.scaled(c.upper)]), (HORIZON, 1)) for c in (states, inputs)]
    rows = sparse.hstack([steps, -sparse.kron(ahead, B)])
    return linprog(np.zeros(rows.shape[1]), A_eq=rows, b_eq=drift, bounds=np.vstack(bounds)).status == 0


def share_of_viable(design: Design, truth: Dynamics, count: int) -> tuple[float, float]:
    """The viable share of the limits, and the share of that which the design covers. A covered state is viable."""
    points = np.random.default_rng(1).uniform(design.states.lower, design.states.upper, (count, len(design.states)))
    covered = np.array([design.covers(x) for x in points])
    allowed = covered.sum() + sum(viable(design, truth, x) for x in points[~covered])
    return allowed / count, covered.sum() / allowed
