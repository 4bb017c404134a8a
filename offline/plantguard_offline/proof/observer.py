"""That an observer forgets how it started.

Once the readings, inputs and loads in the memory are true, only its errors can differ from those of an observer that
has always run. After its last start gain, the difference d follows `d(k+1) = -C [d(k); d(k-1); ...]`, and adds to the
disturbance.
"""

import numpy as np

from plantguard_runtime.core.design import Design
from plantguard_runtime.core.shape.observer import LONGEST
from plantguard_runtime.core.tolerances import PAST_ERRORS

from .claims import require, worst_push


def prove_start(design: Design) -> list[str]:
    layout, points, n = design.layout, design.model.disturbance, len(design.states)
    if not design.model.centre[:, layout.past_errors].any():
        return []
    at_ends = (points == points.min(axis=0)) | (points == points.max(axis=0))
    corners = np.unique(points[at_ends.all(axis=1)], axis=0)
    require(len(corners) == 2**n, "a model in innovation form needs a box for its disturbance")
    require(design.margin > 1 and design.settling < LONGEST, "the margin leaves no room for the observer's start")

    # Each entry is measured in what the margin adds to its bound.
    unit = np.tile((design.margin - 1) * np.ptp(points, axis=0) / 2, layout.errors)
    step = np.vstack([-design.model.centre[:, layout.past_errors], np.eye(len(unit))[:-n]]) * unit / unit[:, None]
    admitted = PAST_ERRORS * np.maximum(worst_push(design, np.eye(n)), worst_push(design, -np.eye(n)))
    start = np.tile(admitted + np.abs(points).max(axis=0), layout.errors) / unit
    late, power = np.linalg.matrix_power(step, design.settling - len(design.start_gains)) * start, np.eye(len(unit))
    claim = "the observer does not forget its start in time"
    for _ in range(LONGEST):  # until a power that lengthens nothing: from there on, the same bounds repeat
        require(np.abs(power @ late).sum(axis=1) <= 1 + 1e-9, claim)
        power = step @ power
        if np.abs(power).sum(axis=1).max() <= 1:
            return [f"{design.settling} samples after its history is true, the observer's start is within the margin"]
    require(False, claim)
    return []
