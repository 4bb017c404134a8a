"""A model, the problem that it poses, and what the logs say of it."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property

from plantguard_runtime.core.design import Array

from ..models.allowances import charged
from ..models.identify import Identified
from ..models.validation.verdict import Survey, Verdict, judge
from ..sets.family import room
from ..sets.noise_loss import noise_loss
from ..sets.problem import Problem
from ..spec.plant import Plant


@dataclass(frozen=True, eq=False)
class Candidate:
    """Each figure is worked out only if it is asked for, since most candidates are dropped at the first."""

    plant: Plant
    found: Identified
    problem: Problem
    survey: Survey

    @cached_property
    def loss(self) -> float:
        return noise_loss(self.problem)

    @cached_property
    def verdict(self) -> Verdict:
        return judge(self.plant, self.found, self.survey)

    @cached_property
    def room(self) -> float:
        return room(self.under("filter"))

    @property
    def shortfall(self) -> Array:
        """What its estimated bounds lack for the plant's curve beyond the logs."""
        found = self.found
        growth = self.survey.growth if any(found.estimated) else 1.0
        needed: Array = (growth - 1) * found.own_bound * found.estimated
        return needed - found.allowances.get("curvature", 0.0)

    def wary(self, share: float) -> "Candidate":
        """The same, with this share of the shortfall allowed for."""
        if not (share * self.shortfall).any():
            return self
        found = charged(self.found, {"curvature": share * self.shortfall})
        model = found.model.with_margin(self.plant.margin or 1.0)
        return dataclasses.replace(self, found=found, problem=dataclasses.replace(self.problem, model=model))

    def under(self, policy: str) -> Problem:
        return dataclasses.replace(self.problem, policy=policy)
