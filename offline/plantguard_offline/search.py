"""Find a model that the logs support and that the plant can be guarded on: the plain one first, then a history."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from plantguard_runtime.core.design import History
from plantguard_runtime.design_file import MOST_LAGS, MOST_MEMORY
from plantguard_runtime.errors import DesignError

from .models.delay import retimed
from .models.history.fit import delayed, identify_with_history, without_faults
from .models.history.lengths import candidates
from .models.history.moving_inputs import inputs_move
from .models.identify import Identified
from .models.validation.verdict import Survey, Verdict, judge
from .sets.family import build_sets, exists, room, share
from .sets.growth import Family, Progress
from .sets.problem import Problem
from .sets.problem_setup import pose, pose_model, usable_steps
from .spec.plant import Plant
from .spec.plant_logs import Log

_POOR, _WORTHWHILE = 0.75, 1.3  # below this share, another model is tried, and kept if it covers this much more
_ROOMIER = 1.1  # a modelled delay must gain this much, since the window can then never be shortened
_SMALLEST_SHIFT = 0.02  # of the period: a shorter delay is not worth a longer history
_RANKED, _BUILT = 5, 3  # histories whose room is measured, and whose sets are tried: each takes up to a second
_LOOSEST = 2.5  # times the tightest bound: a history that fits worse is never the roomiest
_ENTRY_COST = 0.001  # of the room, for each entry of memory, so that the shorter of two like histories is kept


@dataclass(frozen=True, eq=False)
class Candidate:
    plant: Plant
    found: Identified
    problem: Problem
    verdict: Verdict

    @cached_property
    def room(self) -> float:
        return room(dataclasses.replace(self.problem, policy="filter"))

    @property
    def bound(self) -> float:
        """The geometric mean of the half-widths of W."""
        return float(np.exp(np.log(np.ptp(self.problem.model.disturbance, axis=0) / 2 + 1e-12).mean()))

    def under(self, policy: str) -> "Candidate":
        return dataclasses.replace(self, problem=dataclasses.replace(self.problem, policy=policy))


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

    def _build(self, candidate: Candidate) -> Attempt | None:
        problem = candidate.problem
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
        wide = self.plain = Candidate(moved, found, problem, judge(moved, found, Survey(moved, found.steps)))
        narrow = None
        for policy in plant.policies if self.accepts(wide) else ():
            best = self._build(wide.under(policy))
            # Spiky logs can leave an estimated model set too wide to use. The best fit alone is then tried.
            if plant.estimates and (not best or (best.share < _POOR and plant.domain is None and plant.levels is None)):
                narrow = narrow or Candidate(*pose(dataclasses.replace(plant, widen=False), self._logs), wide.verdict)
                other = self._build(narrow.under(policy))
                best = other if not best or (other and other.share > _WORTHWHILE * best.share) else best
            if best:
                return best
        return None

    def _may_gain(self, best: Attempt) -> bool:
        """A sound design with no history is kept, unless a delay or a lag takes much of its room."""
        found, past = best.candidate.found, best.candidate.verdict.past
        own = np.ptp(found.model.disturbance if found.own_disturbance is None else found.own_disturbance, axis=0) / 2
        costly_delay = bool((found.allowances.get("delay", 0.0) > own).any())
        if best.family.plans is None:
            return costly_delay and best.share < _POOR
        lagging = past is not None and bool(((past.ratio < _POOR) & ~past.curved).any()) and any(found.estimated)
        return costly_delay or (lagging and best.share < _POOR / 2)

    def _with_history(self, plant: Plant) -> Attempt | None:
        self._progress("Choosing how much of the past the model needs")
        try:
            self.histories = self._fit_histories(plant)
        except DesignError as error:
            self.errors.append(error)
        sound = [candidate for candidate in self.histories if self.accepts(candidate)]
        tightest = min((candidate.bound for candidate in sound), default=0.0)
        near = sorted((c for c in sound if c.bound <= _LOOSEST * tightest), key=lambda c: c.found.history)
        # Spread from the shortest to the longest, since neither is always the roomiest.
        count = min(len(near), 2 if self._quick else _RANKED)
        ranked = [near[i] for i in np.linspace(0, len(near) - 1, count).round().astype(int)]
        if len(ranked) > 1 and not self._quick:
            ranked.sort(key=lambda c: -c.room * (1 - _ENTRY_COST * c.found.model.centre.shape[1]))
        return next(filter(None, map(self._build, ranked[:_BUILT])), None)

    def _fit_histories(self, plant: Plant) -> list[Candidate]:
        steps, dropped = usable_steps(plant, self._logs), list[str]()
        if plant.data.drop_outliers:
            steps, dropped = without_faults(plant, steps, plant.history or [*candidates(steps), History()][0])
        survey, fitted = Survey(plant, steps), []
        delay = (plant.input_delay or 0.0) / plant.sample_time
        for history, shifted in self._choices(plant, survey, delay):
            # With no history, the logs' own delay can be taken out exactly.
            own = Survey(plant, retimed(plant, steps)) if history == History() else survey
            try:
                moved, found = identify_with_history(plant, own.steps, history, dropped)
            except DesignError as error:
                self.errors.append(error)
                continue
            found = delayed(moved, found, delay - found.modelled_delay) if shifted else found
            moved, found, problem = pose_model(moved, found)
            fitted.append(Candidate(moved, found, problem, judge(moved, found, own)))
        return fitted

    @staticmethod
    def _choices(plant: Plant, survey: Survey, delay: float) -> list[tuple[History, bool]]:
        """Each history to fit, and whether the input's delay is then added to it."""
        n, m = len(plant.states), len(plant.inputs)

        def shifts(history: History) -> bool:
            logged = 0.0 if history == History() or not len(survey.steps) else survey.steps.late.mean()
            fits = history.inputs < MOST_LAGS and history.size(n, m) + m <= MOST_MEMORY
            return bool(delay - logged > _SMALLEST_SHIFT and history.inputs and fits)

        if plant.history is not None:
            shorter = History(plant.history.readings, plant.history.inputs - 1)
            return [(plant.history, False), *[(shorter, True)] * shifts(shorter)]
        needed = survey.histories if survey.histories[:1] != [History()] else []
        choices = [(history, shifts(history)) for history in dict.fromkeys([*needed, History()])]
        return [choice for choice in choices if choice != (History(), False)]
