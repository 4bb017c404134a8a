"""Plants whose logs hardly show their curves. A design with no caveat must still keep their true limits."""

import pytest

from plantguard import Guard, design_plant, summarise
from plantguard_hil.simulate.truth import honest, hostile, random_plant, routine_log
from plantguard_hil.simulate.truth.curved import random_dead_ends, random_vessel
from plantguard_hil.simulate.truth.trials import leaning

pytestmark = pytest.mark.slow

PLANTS = [*map(random_vessel, (8, 104, 218)), *(random_plant(seed, curved=True) for seed in (225, 232, 258))]
PLANTS += map(random_dead_ends, (0, 2))


@pytest.mark.parametrize("plant", PLANTS, ids=lambda plant: plant.name)
def test_no_caveat_means_that_no_true_limit_breaks(plant):
    design = design_plant(plant.table, [routine_log(plant, 4000)])
    guard, seed = Guard(design), int(plant.name.split("-")[1])
    trials = [hostile(plant, guard, 1600, seed), *(leaning(plant, guard, end, 400, seed) for end in ("min", "max"))]
    assert design.caveats == [] and [trial.past_limit for trial in trials] == [0, 0, 0]
    assert trials[0].reach > 0.6


def test_dead_ends_get_a_margin_that_is_explained_and_leaves_the_logged_set_points_free():
    plant = random_dead_ends(0)
    log = routine_log(plant, 4000)
    design = design_plant(plant.table, [log])
    assert design.margin > 1.5 and "near its ends" in " ".join(summarise(design)["notes"])
    assert honest(plant, Guard(design), 2700).changed <= 0.005
    for stated in plant.changed("design", margin=1.2), plant.changed("input", curve=[[0, 0], [100, 1]]):
        assert design_plant(stated.table, [log]).margin == 1.2
