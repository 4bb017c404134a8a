"""A model, the problem that it poses, and what the logs say of it."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property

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

    def under(self, policy: str) -> Problem:
        return dataclasses.replace(self.problem, policy=policy)
