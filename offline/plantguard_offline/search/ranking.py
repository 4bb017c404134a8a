"""The one figure by which candidates are ranked: their merit."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property

from ..models.validation.agreement import settles_elsewhere
from ..sets.family import build_sets, estimated_share, share
from ..sets.growth import Family, Progress
from ..sets.problem import Problem
from .candidate import Candidate
from .doubts import doubts_of

_DOUBTFUL = 0.1  # a design with a caveat is kept only where one with none would be next to useless
_WRONG_GAIN = 0.3  # a history that noise has biased may keep its bound, but it misleads whoever reads its summary


@dataclass(frozen=True, eq=False)
class Attempt:
    """A candidate under one policy."""

    candidate: Candidate
    policy: str
    quick: bool
    progress: Progress

    @cached_property
    def problem(self) -> Problem:
        return dataclasses.replace(self.candidate.problem, policy=self.policy, quick=self.quick)

    @cached_property
    def family(self) -> Family | None:
        """Its sets, if it has any."""
        return build_sets(self.problem, self.progress)

    @cached_property
    def doubts(self) -> list[str]:
        return doubts_of(self.candidate, self.policy)

    @property
    def weight(self) -> float:
        return self.candidate.weight * (_DOUBTFUL if self.doubts else 1.0) * (_WRONG_GAIN if self._wrong_gain else 1.0)

    @cached_property
    def _wrong_gain(self) -> bool:
        found, survey = self.candidate.found, self.candidate.survey
        if found.noise or not found.remembers or not survey.plant.estimates_all or not survey.whole.reference:
            return False
        return settles_elsewhere(found, survey.whole.reference)

    @cached_property
    def merit(self) -> float:
        """The share of the limits that a controller can use, times a weight for simplicity and trust."""
        return self.weight * self._usable_share()

    def _usable_share(self) -> float:
        problem = self.problem
        if (estimate := estimated_share(problem)) is not None:
            return estimate
        if self.family is None:
            return 0.0
        if problem.domain is not None or problem.levels is not None:
            return 1.0  # it has all that the plant file asks for
        return share(problem, self.family)
