"""Find a model that the logs support and that the plant can be guarded on: the plain one first, then a history."""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np

from plantguard_runtime.core.design import History
from plantguard_runtime.errors import DesignError

from ..models.history.moving_inputs import inputs_move
from ..models.validation.verdict import Survey
from ..sets.family import build_sets, exists, share
from ..sets.growth import Family, Progress
from ..sets.problem_setup import pose
from ..spec.plant import Plant
from ..spec.plant_logs import Log
from .candidate import Candidate
from .histories import ROOMY, Histories

_POOR, _WORTHWHILE = 0.75, 1.3  # below this share, another model is tried, and kept if it covers this much more
_ROOMIER = 1.1  # a history must gain this much on a sound design with none, since it starts and recovers more slowly
_RANKED = 4  # histories whose room is measured: each takes up to half a second
_NO_ROOM = 2.0  # half-ranges of loss: the quick guess is never out by this much
_WARINESS = (1.0, 0.3, 0.0)  # shares of a curve beyond the logs: as much is allowed for as leaves a design
_ENTRY_COST = 0.004  # of a half-range, for each entry of memory, so that the shorter of two like histories is kept


def _cost(candidate: Candidate) -> float:
    return _ENTRY_COST * len(candidate.found.model.centre.T)


class Attempt(NamedTuple):
    candidate: Candidate
    family: Family
    share: float


class Search:
    """`quick` only asks whether there is a design, as a diagnosis must many times over, and builds no sets."""

    def __init__(
        self, plant: Plant, logs: list[Log], progress: Progress, *, quick: bool = False, validate: bool = True
    ) -> None:
        self._plant, self._logs, self._progress, self._quick, self._validate = plant, logs, progress, quick, validate
        self.plain: Candidate | None = None
        self.histories: list[Candidate] = []  # the best fit first
        self.errors: list[DesignError] = []  # why a model could not be fitted

    def run(self) -> Attempt | None:
        plant, best = self._plant, None
        readings = [plant, *[dataclasses.replace(plant, moving=True)] * inputs_move(plant, self._logs)]
        for reading in readings if plant.history in (None, History()) else ():
            if best := self._without_history(reading):
                break
        if not plant.may_have_history or (best and (self._quick or not self._may_gain(best))):
            return best
        other = self._with_history(readings[-1])
        if best is None or other is None:
            return best or other
        if best.family.plans is None:
            return other if other.share > _WORTHWHILE * best.share else best
        return other if other.candidate.room > _ROOMIER * best.candidate.room else best

    def accepts(self, candidate: Candidate) -> bool:
        return not (self._validate and candidate.verdict.failures)

    def _build(self, candidate: Candidate, policy: str = "filter") -> Attempt | None:
        problem = candidate.under(policy)
        if policy == "filter" and candidate.loss > _NO_ROOM * len(candidate.plant.states):
            return None
        if self._quick:
            return Attempt(candidate, Family((), problem.limits, ""), 1.0) if exists(problem) else None
        family = build_sets(problem, self._progress)
        return family and Attempt(candidate, family, share(problem, family))

    def _without_history(self, plant: Plant) -> Attempt | None:
        self._progress("Bounding the model set")
        try:
            moved, found, problem = pose(plant, self._logs)
        except DesignError as error:
            self.errors.append(error)
            return None
        self._progress("Checking the model against the logs")
        wide = self.plain = Candidate(moved, found, problem, Survey(moved, found.steps))
        narrow, shaped = None, plant.domain is not None or plant.levels is not None
        for policy in plant.policies if self.accepts(wide) else ():
            # A park design stays as it was released, and its summary warns of a curve that it does not allow for.
            choices = dict.fromkeys(map(wide.wary, _WARINESS)) if policy == "filter" else [wide]
            best = next(filter(None, (self._build(choice, policy) for choice in choices)), None)
            # Spiky logs can leave an estimated model set too wide to use. The best fit alone is then tried.
            poor = best and best.share < _POOR and (wide.loss > _POOR if policy == "filter" else not shaped)
            if plant.estimates and (not best or poor):
                narrow = narrow or Candidate(*pose(dataclasses.replace(plant, widen=False), self._logs), wide.survey)
                other = self._build(narrow, policy) if narrow.loss < wide.loss and self.accepts(narrow) else None
                best = other if not best or (other and other.share > _WORTHWHILE * best.share) else best
            if best:
                return best
        return None

    def _may_gain(self, best: Attempt) -> bool:
        """A sound design with no history is kept, unless a delay or a lag takes much of its room."""
        found, past = best.candidate.found, best.candidate.verdict.past
        costly_delay = bool(np.any(found.allowances.get("delay", 0.0) > found.own_bound))
        if best.family.plans is None:
            return costly_delay and best.share < _POOR
        lagging = past is not None and bool(((past.ratio < _POOR) & ~past.curved).any()) and any(found.estimated)
        return costly_delay or (lagging and best.share < _POOR / 2)

    def _with_history(self, plant: Plant) -> Attempt | None:
        self._progress("Choosing how much of the past the model needs")
        try:
            histories = Histories(plant, self._logs, self._quick)
        except DesignError as error:
            self.errors.append(error)
            return None
        for candidate in histories:
            self.histories.append(candidate)
            wary = candidate.wary(1.0) if len(self.histories) == 1 else None
            if wary and wary.loss + _cost(wary) < ROOMY and self.accepts(wary) and (best := self._build(wary)):
                return best  # the best fit leaves nothing to gain
        self.errors += histories.errors
        hopeful = [candidate for candidate in self.histories if candidate.loss < _NO_ROOM]
        hopeful.sort(key=lambda candidate: candidate.loss + _cost(candidate))
        for wariness in _WARINESS if any(candidate.shortfall.any() for candidate in hopeful) else (0.0,):
            leading = itertools.islice(filter(self.accepts, hopeful), 1 if self._quick else _RANKED)
            if best := self._roomiest([candidate.wary(wariness) for candidate in leading]):
                return best
        return None

    def _roomiest(self, candidates: list[Candidate]) -> Attempt | None:
        ranked = [candidate for candidate in candidates if candidate.loss < _NO_ROOM]
        if len(ranked) > 1:
            self._progress("Ranking the histories by their room")
            ranked.sort(key=lambda candidate: (_cost(candidate) - 1) * candidate.room)
        return next(filter(None, map(self._build, ranked)), None)
