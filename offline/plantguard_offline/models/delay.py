"""What an input does when it arrives part of a period late."""

import warnings

import numpy as np
from scipy.linalg import LinAlgError, fractional_matrix_power

from plantguard_runtime.core.design import Array

# Times what the input does over three periods. A sampled continuous plant stays under about half of this.
_PLAUSIBLE = 2.0


def late_part(A: Array, B: Array, share: float) -> Array:
    """B1 in `x+ = A x + (B - B1) u + B1 u_before`, when u arrives `share` of a period late.

    It is exact for a sampled continuous plant, for which `[[A, B], [0, I]]` to the power `1 - share` steps over the
    rest of the period. A negative pole is taken as a ringing at half the sample rate. Where A has no such power, as
    in a chain of pure delays, the input's effect is shared out in proportion to time.
    """
    even = min(max(share, 0.0), 1.0) * B
    if not 0 < share < 1:
        return even
    n, m = B.shape
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            rest = fractional_matrix_power(np.block([[A, B], [np.zeros((m, n)), np.eye(m)]]), 1 - share)
    except (LinAlgError, ValueError):
        return even
    late: Array = B - np.real(rest[:n, n:])
    reach = np.abs(B) + np.abs(A) @ (np.abs(B) + np.abs(A) @ np.abs(B))
    return late if (np.abs(late) <= _PLAUSIBLE * reach + 1e-3 * reach.max()).all() else even
