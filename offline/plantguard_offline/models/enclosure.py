"""Turn the faces of a parallelotope until it encloses a polytope of models closely, where it matters."""

from collections.abc import Callable

import numpy as np

from plantguard_runtime.core.design import Array

# Small turns refine a face, and large ones get it out of a poor start.
_SHEARS = np.array([0.1, 0.25, 0.5, 1.0, 2.0, -0.1, -0.25, -0.5, -1.0, -2.0])
_SWEEPS = 8  # bounds the time; the search usually settles sooner
_WORTHWHILE = 0.998  # a turn must gain 0.2%, or rounding could keep the search going
_FLATTEST = 300.0  # condition number; past it, the generators amplify the LPs' rounding


def _uncertainty(normals: Array, widths: Array, probes: Array) -> Array:
    """The mean spread of the predictions at the probes, for each of a stack of parallelotopes."""
    weights = np.abs(probes @ np.linalg.inv(normals)).mean(axis=-2)
    uncertainty: Array = (weights * widths).sum(axis=-1)
    return uncertainty


def best_normals(extreme: Callable[[Array], Array], probes: Array) -> Array:
    """Face normals, one for each row, starting from the axes. `extreme` gives the polytope's furthest point.

    The choice affects only how tight the enclosure is. The caller measures it along whatever comes back.
    """
    normals = np.eye(probes.shape[1])
    cloud = [extreme(sign * normal) for normal in normals for sign in (1, -1)]
    widths = np.ptp(np.array(cloud), axis=0)
    for _ in range(_SWEEPS if len(normals) > 1 else 0):
        before = normals
        for k in range(len(normals)):
            options = (normals[k] + _SHEARS[:, None, None] * np.delete(normals, k, axis=0)).reshape(-1, len(normals))
            options /= np.linalg.norm(options, axis=1, keepdims=True)
            trials, trial_widths = np.tile(normals, (len(options), 1, 1)), np.tile(widths, (len(options), 1))
            trials[:, k] = options
            enough = _WORTHWHILE * _uncertainty(normals, widths, probes)
            # The points seen so far can only understate a width, so they screen the options for free.
            for _try in range(4):
                trial_widths[:, k] = np.ptp(np.array(cloud) @ options.T, axis=0)
                scores = _uncertainty(trials, trial_widths, probes)
                if scores[best := scores.argmin()] >= enough or np.linalg.cond(trials[best]) > _FLATTEST:
                    break
                cloud += [extreme(options[best]), extreme(-options[best])]
                trial_widths[best, k] = (cloud[-2] - cloud[-1]) @ options[best]
                if _uncertainty(trials[best], trial_widths[best], probes) < enough:
                    normals, widths = trials[best], trial_widths[best]
                    break
        if normals is before:
            break
    return normals
