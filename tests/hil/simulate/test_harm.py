"""The guard beside the same loop unguarded, on true plants. benchmarks/harm.py plays many more events."""

import numpy as np
import pytest

from plantguard import Fault, Guard
from plantguard_hil.simulate.truth import play, step_load
from simulated import everyday, true_plant

pytestmark = pytest.mark.slow

_FRESH = [f"random-{seed}" for seed in (2001, 2002)]


@pytest.mark.parametrize("name", ["kettle", "tanks", "cart", "six-zones", *_FRESH])
def test_a_step_load_near_a_limit_costs_at_most_three_samples_and_not_the_set_point(name, engine):
    plant, guard = true_plant(name), Guard(everyday(name), engine)
    count = len(plant.table["input"])
    lower, upper = (plant.column("state", key)[:count] for key in ("min", "max"))
    # Between them, the two engines play a load either way near either limit.
    for depth, way in ((0.86, 1), (0.14, 1)) if engine == "c" else ((0.86, -1), (0.14, -1)):
        guarded, bare = step_load(plant, guard, 0.3 * way * np.eye(count)[0], lower + depth * (upper - lower), 500)
        assert guarded.past_limit <= bare.past_limit + 3
        assert guarded.regained or not bare.regained
        assert not guarded.tripped


@pytest.mark.parametrize("name", ["house", "cold-room", "kettle"])
def test_a_slow_observer_that_starts_on_a_moving_plant_trips_nothing_and_gets_its_promise(name, engine):
    guard = Guard(everyday(name), engine, on_fault="failsafe")
    for at in 40, 73, 213:
        lost = lambda k, x, at=at: x * np.nan if at <= k < at + 3 else x  # noqa: E731
        for event in {"restarts": {at: False}}, {"sensor": lost}:
            samples = at + guard.design.settling + 10 if engine == "c" else at + 40
            trial = play(true_plant(name), guard, samples, at, **event)
            assert (trial.tripped, trial.past_limit, trial.misfits.sum() <= 2) == (False, 0, True)
            assert guard.health.fault == Fault.NONE
            assert guard.promised or engine != "c"


@pytest.mark.parametrize("reads", [2, 3.6, 11, 14])
def test_it_stops_pushing_against_a_noisy_fallen_probe_where_the_failsafe_leads_nowhere(reads, engine):
    def probe(k, x):
        return x if k < 60 else reads + 0.01 * np.sin([2.0 * k])

    guard = Guard(everyday("acid"), engine)
    trial = play(true_plant("acid"), guard, 300, controller=lambda *_: [50], sensor=probe)
    assert trial.u[200:] == pytest.approx(50)
    assert trial.past_limit < 40
