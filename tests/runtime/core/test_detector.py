import numpy as np
import pytest

from plantguard import Detector, summarise
from plantguard_runtime.core.tolerances import MARGIN
from support import case as get_case
from support import edge_point


def test_nothing_is_expected_at_first_after_a_reset_or_after_a_bad_sample(two_tank):
    detector, far = Detector(two_tank), [0.2, 0.2]
    assert detector.check(far) is False
    for forget in (
        detector.reset,
        lambda: detector.expect([0, 0], None),
        lambda: detector.expect([np.nan, 0], [0, 0, 0]),
        lambda: detector.expect([0, 0], [0, np.inf, 0]),
    ):
        detector.expect([0, 0], [0, 0, 0])
        assert detector.check(far) is True
        forget()
        assert detector.check(far) is False


@pytest.mark.parametrize("reading", [None, [np.nan, 0], [0, np.inf], [1e300, 0], [0], "x"])
def test_an_unusable_reading_alarms_and_leaves_no_trace(two_tank, reading):
    detector = Detector(two_tank)
    detector.expect([0, 0], [0, 0, 0])
    assert detector.check(reading) is True
    assert detector.check([0, 0]) is False


def test_the_expected_set_ends_exactly_at_the_vertex_models_plus_the_disturbance(case):
    design, random = case.design, np.random.default_rng(0)
    detector, W = Detector(design), design.model.disturbance
    for _ in range(20):
        x, u = (
            edge_point(design, design.depth, random, random.random()),
            random.uniform(design.inputs.lower, design.inputs.upper),
        )
        rows = design.vertex_rows @ np.concatenate([design.states.scaled(x), design.inputs.scaled(u), [1]])
        detector.expect(x, u)
        assert not any(detector.check(honest) for honest in case.after(x, u))
        for i, axis in enumerate(np.eye(len(x))):
            for sign, extreme in (
                (1, rows.max(axis=1) + W[W[:, i].argmax()]),
                (-1, rows.min(axis=1) + W[W[:, i].argmin()]),
            ):
                middle = extreme * axis + (1 - axis) * (rows.mean(axis=1) + W[(sign * W[:, i]).argmax()])
                assert not detector.check(design.states.unscaled(middle + sign * 0.5 * MARGIN * axis))
                assert detector.check(design.states.unscaled(middle + sign * 1.5 * MARGIN * axis))


def test_a_general_disturbance_set_is_not_widened_to_its_box():
    design = get_case("cuts").design
    detector = Detector(design)
    detector.expect([0, 0], [0, 0, 0])
    assert not detector.check([0.0013, 0.0013])
    assert detector.check([0.0013, -0.0011])


def test_the_reported_jump_is_always_detected(case):
    design, random = case.design, np.random.default_rng(0)
    detector, jumps = Detector(design), np.diag(summarise(design)["detectable_jumps"]) * 1.0001
    for _ in range(30):
        x, u = (
            edge_point(design, design.depth, random),
            np.where(random.random(len(design.inputs)) < 0.5, design.inputs.lower, design.inputs.upper),
        )
        detector.expect(x, u)
        assert all(
            detector.check(honest + sign * jump) for honest in case.after(x, u) for jump in jumps for sign in (1, -1)
        )
