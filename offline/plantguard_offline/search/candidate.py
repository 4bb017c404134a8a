"""A model, the problem that it poses, and what the logs say of it."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from plantguard_runtime.core.design import Array, History

from ..models.allowances import with_wider_bound
from ..models.identify import Identified
from ..models.innovation.observer import start_samples
from ..models.unlogged.reserve import default_reserve, effect_of, lasting_effect_of
from ..models.validation.agreement import bias_of
from ..models.validation.verdict import Survey, Verdict, judge
from ..sets.noise_loss import noise_loss
from ..sets.problem import Problem
from ..spec.plant import Plant

SMALL_LOSS = 0.1  # of a half-range: with so little lost to the disturbance, a kind proposes nothing further
_LONE_FIT = 1 / 1.3  # a model set is proved, and one fit is not, so the fit must cover clearly more
BEST_WITH_MEMORY = 1 / 1.1  # a model with a memory starts and recovers more slowly
_ENTRY = 0.004  # each entry of z costs time in every sample, so the shorter of two like models is kept
_START = 0.0003  # for each sample that an observer takes to forget its start, in which nothing is promised


@dataclass(frozen=True, eq=False)
class Candidate:
    """Each figure is worked out only if it is asked for, since most candidates are dropped at the first."""

    plant: Plant  # a copy, with the operating point and the margin that this model gets
    found: Identified
    problem: Problem
    survey: Survey
    bare: "Candidate | None" = None  # the same model before its bound was widened here

    @cached_property
    def loss(self) -> float:
        return noise_loss(self.problem)

    @cached_property
    def verdict(self) -> Verdict:
        return self.bare.verdict if self.bare else judge(self.plant, self.found, self.survey)

    @property
    def weight(self) -> float:
        """Up to 1: what a share of the limits is worth on this model, beside the same share on the simplest."""
        if self.found.remembers:
            start = min(start_samples(self.found.observer), 1 / (4 * _START))
            return BEST_WITH_MEMORY * (1 - _ENTRY * self.found.layout.width - _START * start)
        return _LONE_FIT if self.found.lone_fit else 1.0

    @cached_property
    def default_reserve(self) -> Array:
        """Scaled. A stated bound is the user's word on all that is not modelled, so it gets none."""
        if not self.plant.estimates_all:
            return np.zeros(len(self.plant.inputs))
        return default_reserve(self.plant, self.found.undelayed or self.found, bool(self.survey.controls))

    @property
    def seen_curve(self) -> Array:
        """What its estimated bounds need for the plant's curve beyond the logs."""
        found = self.found
        if found.curve_beyond_logs is not None:
            return found.curve_beyond_logs
        growth = self.survey.growth if any(found.estimated) else 1.0
        return np.asarray((growth - 1) * found.own_bound * found.estimated)

    def curve_allowance(self, more_reserve: Array | float = 0.0) -> Array:
        """The same, or for a curve that is not ruled out. That seldom meets the worst noise, and a reserve holds it."""
        own, reserve = self.found.own_bound, self.found.allowances.get("reserve", 0.0) + more_reserve
        return np.asarray(np.maximum(self.seen_curve, np.hypot(own, self.found.unseen_curve) - own - reserve))

    def beyond_the_logs(self, share: float, policy: str = "filter", sudden: bool = True) -> "Candidate":
        """With this share of the allowance for a curve and of the default reserve.

        Unless `sudden`, the reserve is only as large as it takes to cover a slow motion of that size.
        Park's levels are widened only for logs that a controller made. Its design carries a caveat for a curve.
        """
        reserve = share * self.default_reserve * (policy == "filter" or bool(self.survey.controls))
        if not sudden and reserve.any():
            slow, any_pace = lasting_effect_of(reserve, self.found), effect_of(reserve, self.found)
            reserve *= np.ceil(20 * (slow / np.maximum(any_pace, 1e-300)).max()) / 20
        for_reserve = effect_of(reserve, self.found)
        curve = share * self.curve_allowance(for_reserve) * (policy == "filter")
        if not reserve.any() and not curve.any():
            return self
        return self.widened({"curvature": curve, "reserve": for_reserve}, reserve)

    def with_bias_allowed(self) -> "Candidate":
        """Least squares is biased by feedback and by a noisy sensor. The fit in innovation form says by how much."""
        survey = self.survey.whole
        if self.found.noise or not self.plant.estimates_all:
            return self
        if not (survey.controls or self._sensor_noise_shows()) or survey.reference is None:
            return self
        return self.widened({"bias": bias_of(survey.plant, self.found, survey.reference, bool(survey.controls))})

    def _sensor_noise_shows(self) -> bool:
        """A history averages that noise out. A plain model has the past explain its errors, and no curve does."""
        if self.found.remembers or self.survey.histories[:1] == [History()]:
            return False
        return self.verdict.past is not None and not self.verdict.past.curved.any()

    def widened(self, causes: dict[str, Array], reserve: Array | float = 0.0) -> "Candidate":
        found = with_wider_bound(dataclasses.replace(self.found, reserve=self.found.reserve + reserve), causes)
        model = found.model.with_margin(self.plant.margin or 1.0)
        problem = dataclasses.replace(self.problem, model=model)
        return dataclasses.replace(self, found=found, problem=problem, bare=self.bare or self)


class Effort(NamedTuple):
    quick: bool = False  # stop at the first design, as a diagnosis must many times over
    validate: bool = True

    def accepts(self, candidate: Candidate) -> bool:
        return not (self.validate and candidate.verdict.failures)
