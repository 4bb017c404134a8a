"""Simulators that others wrote, and nonlinear textbook plants, judged by their true values."""

import runpy

import numpy as np
import pytest

from plantguard import design_plant
from support import ROOT

OUTSIDE = runpy.run_path(str(ROOT / "benchmarks" / "outside_plants.py"))


# The cart-pole's park design is slow to build, so it is left to the benchmark.
@pytest.mark.parametrize(
    ("name", "settings", "remembers", "reach"),
    [
        ("Heaters", {}, True, 0.8),
        ("FourTanks", {}, True, 0.8),
        ("Reactor", {}, True, 0.6),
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
