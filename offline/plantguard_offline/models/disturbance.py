"""The disturbance set W: what the user states, what the sensors add, and whether the logs agree with it."""

import numpy as np

from plantguard_runtime.core.design import Array
from plantguard_runtime.errors import DesignError

from ..geometry import corners, facets
from ..lp import Lp
from ..readers.decoding import quoted
from ..spec.plant import MOST_PARK_STATES, Plant
from .least_squares import SMALLEST_BOUND
from .steps import Steps

_GAIN_ALLOWANCE = 0.1  # for the error of the fitted A, which multiplies the sensor's error
_MOST_NORMALS = 200  # each costs the detector a row in every sample
_MOST_VERTICES = 2**16  # ten generators and six sensors; past it, W is replaced by its bounding box
_BATCH = 60  # rows added to the LP at a time
_TOUCHING = 1e-6  # of the set's width: logs that touch a face do not contradict it


class ContradictionError(DesignError):
    """No model of the kind tried explains the logs within the stated disturbance."""


def stated_box(plant: Plant) -> tuple[Array, Array]:
    """The centre and the half-widths of a box around the stated disturbance, scaled. NaN where none is stated."""
    if plant.disturbance_vertices is None:
        return np.zeros(len(plant.states)), plant.disturbance / plant.states.least_scale
    points = plant.disturbance_vertices / plant.states.scale
    return (points.max(axis=0) + points.min(axis=0)) / 2, np.ptp(points, axis=0) / 2


def sensor_share(plant: Plant, A: Array) -> Array:
    """A reading is x + v, so from one reading to the next the sensor adds v+ - A v. A may span several readings."""
    error = plant.sensor_error / plant.states.least_scale
    share: Array = error + np.abs(A) @ np.resize(error, A.shape[1]) + _GAIN_ALLOWANCE * error.sum()
    return share


def widened(points: Array, half: Array) -> Array:
    """The vertices of a set that holds the sum of the points' hull and a box."""
    lower, upper = points.min(axis=0), points.max(axis=0)
    is_box = len(points) == 2 ** len(half) and np.array_equal(points, corners(lower, upper))
    if is_box or len(points) * 2 ** len(half) > _MOST_VERTICES:
        return corners(lower - half, upper + half)
    return (points[:, None] + corners(-half, half)).reshape(-1, len(half))


def _faces(plant: Plant) -> Array:
    """The general set's unit normals, scaled."""
    faces = np.zeros((0, len(plant.states))) if plant.disturbance_faces is None else plant.disturbance_faces
    faces = faces * plant.states.scale
    unit: Array = faces / np.linalg.norm(faces, axis=1, keepdims=True)
    return unit


def disturbance_set(plant: Plant, half: Array, sensed: Array) -> tuple[Array, Array]:
    """The vertices of W, and the directions in which the detector looks."""
    axes = np.vstack([np.eye(len(half)), -np.eye(len(half))])
    if plant.disturbance_vertices is None:
        return corners(-half, half), axes
    points = plant.disturbance_vertices / plant.states.scale
    if len(half) > MOST_PARK_STATES:
        faces = _faces(plant)
    else:
        faces = np.zeros((0, len(half))) if (hull := facets(points)) is None else hull.H
    if sensed.any():
        points = widened(points, np.maximum(sensed, SMALLEST_BOUND))
    return points, np.vstack([axes, faces[:_MOST_NORMALS]])


def contradiction(plant: Plant, steps: Steps, state: int, stated: float, least: float, residuals: Array) -> DesignError:
    scale = plant.states.least_scale[state]
    return ContradictionError(
        f"The data contradict the disturbance bound of {quoted(plant.states.names[state])}: "
        f"it is {stated * scale:.4g}, "
        f"but no linear model explains the logs with less than {least * scale:.4g} (worst: "
        f"{steps.place(int(np.abs(residuals).argmax()))}). Raise `disturbance`, remove it so that it is estimated, "
        "or, if a few rows are faulty, set drop_outliers under [data]."
    )


def check_general_set(plant: Plant, steps: Steps, z: Array, fitted: Array, sensed: Array) -> None:
    """Some one model must leave every residual inside the [disturbance] set itself, not only inside its box."""
    if plant.disturbance_vertices is None:
        return
    n, points = len(fitted), plant.disturbance_vertices / plant.states.scale
    H = np.vstack([np.eye(n), -np.eye(n), _faces(plant)])
    size = max(float(np.ptp(points, axis=0).max()), SMALLEST_BOUND)
    room = ((H @ points.T).max(axis=1) + np.abs(H) @ (sensed + SMALLEST_BOUND)) / size
    start, basis = (steps.successors - z @ fitted.T) / size, np.linalg.qr(z)[0] * np.sqrt(len(z))
    # The unknowns are a change to the model, in whitened coordinates, and the excess over the faces.
    wide = np.full(fitted.size + 1, 1e3)
    lp, residuals, least = Lp(np.zeros((0, len(wide))), np.zeros(0), -wide, wide), start, 0.0
    while True:
        excess = residuals @ H.T - room
        face, worst = excess.argmax(axis=1), excess.max(axis=1)
        if worst.max() <= max(least, 0.0) * 1.01 + _TOUCHING:
            break
        new = np.argsort(-worst)[:_BATCH]
        rows = -(H[face[new], :, None] * basis[new, None, :]).reshape(len(new), -1)
        lp.add(np.column_stack([rows, -np.ones(len(new))]), room[face[new]] - (start[new] * H[face[new]]).sum(axis=1))
        if (best := lp.maximise(-np.eye(len(wide))[-1])) is None:
            raise DesignError("The solver could not check [disturbance] against the logs. Enlarge or remove it.")
        residuals, least = start - basis @ best.point[:-1].reshape(n, -1).T, best.point[-1]
    if least > _TOUCHING:
        step = int((start @ H.T - room).max(axis=1).argmax())
        needed = ", ".join(f"{worst.max() * size * scale:.3g}" for scale in plant.states.scale)
        raise ContradictionError(
            "The data contradict the [disturbance] set: they fit a box around it, but no linear model leaves every "
            f"step inside the set itself (worst: {steps.place(step)}). Widen it by {needed} along the states, "
            "remove it so that a bound is estimated, or set drop_outliers under [data] if a few rows are faulty."
        )
