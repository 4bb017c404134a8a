"""Simulators that others wrote, and nonlinear textbook plants, judged by their true values."""

import runpy

import numpy as np
import pytest

from plantguard import design_plant, summarise
from support import ROOT

pytestmark = pytest.mark.slow

OUTSIDE = runpy.run_path(str(ROOT / "benchmarks" / "outside_plants.py"))


# The cart-pole's park design is slow to build, so it is left to the benchmark.
@pytest.mark.parametrize(
    ("name", "settings", "remembers", "reach"),
    [
        ("Heaters", {}, True, 0.8),
        ("FourTanks", {}, True, 0.8),
        ("Pendulum", {}, False, 0.6),
        ("CartPole", {"policy": "filter"}, False, 0.3),
    ],
)
def test_hostile_commands_break_no_true_limit_and_can_use_the_range(name, settings, remembers, reach):
    kind = OUTSIDE[name]
    design = design_plant(kind.table() | {"design": settings}, [OUTSIDE["experiment"](kind, 3)])
    assert (design.history != (1, 1), design.caveats) == (remembers, [])
    seen, states = OUTSIDE["attacked"](kind, design, 4, 600), design.states
    assert (seen >= states.lower).all()
    assert (seen <= states.upper).all()
    assert (np.ptp(seen, axis=0) >= reach * (states.upper - states.lower)).all()


def test_a_curve_that_narrow_logs_barely_show_is_allowed_for_out_to_the_limits():
    kind = OUTSIDE["Reactor"]
    timid = type("Timid", (kind,), {"inputs": {"coolant": (291, 295, 299)}, "samples": 600})
    log = OUTSIDE["experiment"](timid, 0)
    assert np.ptp(log[:, 1]) < 0.6 * 18
    design = design_plant(kind.table(), [log])
    assert design.origin["allowances"]["curvature"][1] > design.own_disturbance[:, 1].max() * 9
    assert '"coolant" acts about 3 samples late' in summarise(design)["model"][-1]
    seen = OUTSIDE["attacked"](kind, design, 4, 300)
    assert ((seen >= design.states.lower) & (seen <= design.states.upper)).all()
    assert seen[:, 1].max() > 323
