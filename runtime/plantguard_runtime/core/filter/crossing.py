"""The filter over several regions. c/regions.c is its twin.

Each region's set is invariant, so their union is. The active region always has its witness, and another takes over
only with a plan that has passed its own check.
"""

import numpy as np

from ..design import Design
from ..engine import LastSample
from ..vectors import Sensors
from .engine import FilterEngine
from .holding import CHANGED
from .planner import Found

NO_ANSWER = 1e3  # the cost of a region with no plan: no input is this far from a wish


class CrossingEngine(FilterEngine):
    def __init__(self, design: Design, trips: bool, coast: int) -> None:
        # These never step. Each lends its planner and the constants of its model.
        self._locals = [FilterEngine(part, part.filter_plans, trips, coast) for part in design.parts]
        self._atlas, self._first = design.atlas, np.zeros(design.layout.width)
        self._first_sensors = Sensors(design, self._first[design.layout.reading], self._first[design.layout.load])
        super().__init__(design, design.filter_plans, trips, coast)

    def reset(self, emergency: bool) -> None:
        for local in self._locals:
            local.reset(emergency)
        self._tune(0)
        super().reset(emergency)

    def _tune(self, region: int) -> None:
        """Reason by this region's model. Tuning back undoes it."""
        local = self._locals[region]
        self._design, self._limits = local._design, local._limits
        self._planner, self._trial_planner = local._planner, local._trial_planner
        self._holder, self._best_effort = local._holder, local._best_effort
        self._memory.enter(region)
        self._monitor.adopt(local._monitor)
        self._actuators.adopt(local._actuators)
        self._load.adopt(local._load)
        self._alarm.adopt(local._alarm)
        self._waivers.adopt(local._waivers)

    def _cross(self, region: int) -> None:
        self._tune(region)
        self._holding = False
        self._alarm.change_sums()

    def _first_home(self, x: object) -> int:
        """With no recent past, the reading alone says where the plant is."""
        self._first[self._design.layout.load] = self._memory.load
        if not self._first_sensors.read(x):
            return self._memory.region
        return self._atlas.home(float(self._first[self._atlas.entry]), self._memory.region)

    def _observe(self, x: object) -> bool:
        if (self._memory.starts or self._restored) and (home := self._first_home(x)) != self._memory.region:
            self._cross(home)
        return super()._observe(x)

    def _cost(self, found: Found, at_home: bool) -> float:
        if found is Found.ANOTHER_INPUT:
            cost = 1.0 + sum(map(abs, (self._planner.input - self._u).tolist()))
        else:
            cost = NO_ANSWER if found is Found.NOTHING else 0.0
        return cost if at_home else cost + CHANGED

    def _search(self, within: bool, exact: bool) -> Found:
        """Of the regions that hold the plant, take the one that changes the wish least, and of equals its home."""
        active, at = self._memory.region, self._z.item(self._atlas.entry)
        home, found = self._atlas.home(at, active), super()._search(within, exact)
        best, least, stuck = active, self._cost(found, active == home), found is Found.NOTHING
        if not least:
            return found
        for region in dict.fromkeys([home, *self._atlas.holding(at)]):
            may_gain = region != active and least > (0.0 if region == home else CHANGED)
            if may_gain and (stuck or self._memory.settled(region, active)):
                self._tune(region)
                other = super()._search(self._limits.holds(self._past), exact)
                if (cost := self._cost(other, region == home)) < least:
                    best, least, found = region, cost, other
        if best != active:
            self._cross(best)
        elif self._memory.region != active:
            self._tune(active)
        return found

    def accepts(self, x: object, u: object) -> bool:
        active, safe = self._memory.region, False
        for region in [self._first_home(x)] if self._memory.starts else range(len(self._locals)):
            self._tune(region)
            safe = safe or (super().accepts(x, u) and self._memory.settled(region, active, self._trial_x))
        self._tune(active)
        return safe

    def last_sample(self) -> LastSample:
        return super().last_sample()._replace(region=self._memory.region)
