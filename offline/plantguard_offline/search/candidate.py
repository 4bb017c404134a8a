"""A model, the problem that it poses, and what the logs say of it."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from plantguard_runtime.core.design import Array, History

from ..models.allowances import with_wider_bound
from ..models.identify import Identified
from ..models.validation.verdict import Survey, Verdict, judge
from ..sets.noise_loss import noise_loss
from ..sets.problem import Problem
from ..spec.plant import Plant

SMALL_LOSS = 0.1  # of a half-range: with so little lost to the disturbance, a kind proposes nothing further
_LONE_FIT = 1 / 1.3  # a model set is proved, and one fit is not, so the fit must cover clearly more
_MEMORY = 1 / 1.1  # a model with a memory starts and recovers more slowly
_ENTRY = 0.004  # each entry of z costs time in every sample, so the shorter of two like models is kept


@dataclass(frozen=True, eq=False)
class Candidate:
    """Each figure is worked out only if it is asked for, since most candidates are dropped at the first."""

    plant: Plant  # a copy, with the operating point and the margin that this model gets
    found: Identified
    problem: Problem
    survey: Survey

    @cached_property
    def loss(self) -> float:
        return noise_loss(self.problem)

    @cached_property
    def verdict(self) -> Verdict:
        return judge(self.plant, self.found, self.survey)

    @property
    def weight(self) -> float:
        """Up to 1: what a share of the limits is worth on this model, beside the same share on the simplest."""
        if self.found.history != History():
            return _MEMORY * (1 - _ENTRY * self.found.model.centre.shape[1])
        return _LONE_FIT if self.found.lone_fit else 1.0

    @property
    def shortfall(self) -> Array:
        """What its estimated bounds lack for the plant's curve beyond the logs."""
        found = self.found
        growth = self.survey.growth if any(found.estimated) else 1.0
        needed: Array = (growth - 1) * found.own_bound * found.estimated
        return needed - found.allowances.get("curvature", 0.0)

    def allowing(self, share: float) -> "Candidate":
        """The same, with this share of the shortfall in its bound."""
        if not (share * self.shortfall).any():
            return self
        found = with_wider_bound(self.found, {"curvature": share * self.shortfall})
        model = found.model.with_margin(self.plant.margin or 1.0)
        return dataclasses.replace(self, found=found, problem=dataclasses.replace(self.problem, model=model))


class Effort(NamedTuple):
    quick: bool = False  # stop at the first design, as a diagnosis must many times over
    validate: bool = True

    def accepts(self, candidate: Candidate) -> bool:
        return not (self.validate and candidate.verdict.failures)
