"""The part of an input's effect that a delay moves to the next period."""

import numpy as np
import pytest
from scipy.linalg import expm

from plantguard_offline.models.delay import late_part


def sampled(A, B, seconds):
    n, m = B.shape
    step = expm(np.block([[A, B], [np.zeros((m, n + m))]]) * seconds)
    return step[:n, :n], step[:n, n:]


@pytest.mark.parametrize("share", [0.0, 0.1, 0.5, 0.9, 1.0])
@pytest.mark.parametrize(
    "A", [[[-0.1, 0], [0.3, -2]], [[0, 1], [0, 0]], [[0, 1], [-4, -0.1]], [[0, 1], [1, 0]], [[-40, 0], [1, -0.1]]]
)
def test_it_is_exact_for_a_continuous_plant(A, share):
    A, B = np.array(A, float), np.array([[0.3, 0], [1, -2.0]])
    (_, early), (rest, _) = sampled(A, B, share), sampled(A, B, 1 - share)
    assert late_part(*sampled(A, B, 1), share) == pytest.approx(rest @ early, abs=1e-3)


@pytest.mark.parametrize(
    "A",
    [
        np.zeros((2, 2)),
        np.eye(2, k=1),
        np.eye(2, k=1) + 1e-9 * np.eye(2),
        -np.eye(2),
        [[-0.5, 1], [-1e-12, -0.5]],
        np.diag([-0.9, 1.0]),
    ],
)
def test_it_stays_real_and_small_where_no_continuous_plant_fits(A):
    for share in 0.01, 0.3, 0.99:
        late = late_part(np.array(A), np.array([[0.5], [1.0]]), share)
        assert late.dtype == float
        assert np.abs(late).max() <= 3
