"""The cone with no curve given, and the design that its logs give."""

import functools

from plantguard import design_plant
from plantguard_hil.simulate.truth import routine_log
from plantguard_hil.simulate.truth.curved import CURVED

CONE = CURVED["bare-cone"]


@functools.cache
def cone_design():
    return design_plant(CONE.table, [routine_log(CONE, 3000)])
