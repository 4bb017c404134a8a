"""Try each kind of model under each policy. Keep the candidate of most merit, and say why each other was rejected."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from plantguard_runtime.errors import DesignError

from ..models.history.moving_inputs import inputs_move, moving_steps
from ..models.steps import steps_from
from ..models.validation.verdict import Survey
from ..sets.growth import Progress
from ..spec.plant import Plant
from ..spec.plant_logs import Log
from .candidate import BEST_WITH_MEMORY, SMALL_LOSS, Candidate, Effort
from .kinds import KINDS, Kind
from .ranking import Attempt

_SHORTLIST = 4  # candidates of one kind whose merit is measured: each takes up to half a second
_HOPELESS_LOSS = 2.0  # half-ranges for each state: the quick guess at the loss is never out by this much
# Shares of what may lie beyond the logs, and whether it may come suddenly. As much is allowed for as leaves a design.
_ALLOWED = ((1.0, True), (1.0, False), (0.3, True), (0.0, True))
_FAR_BEHIND = 1.3  # times the loss of the best so far: the guess is not out by more
_GOOD_PARK = 0.75  # merit from which a park design is kept, whatever a filter might gain


class Cause(StrEnum):
    UNFITTED = "it could not be fitted"
    UNSUPPORTED = "the logs do not support it"
    NO_SAFE_SET = "it leaves no safe set"
    OUTRANKED = "another serves more of the limits"


class Rejection(NamedTuple):
    kind: Kind
    cause: Cause
    candidate: Candidate | None = None
    error: DesignError | None = None  # with UNFITTED


@dataclass
class Outcome:
    best: Attempt | None = None
    kind: Kind | None = None  # of the best
    rejected: list[Rejection] = field(default_factory=list)  # in the order in which they were judged


def surveys_of(plant: Plant, logs: list[Log]) -> list[Survey]:
    """The periods in which the inputs held still, and then, if those are few, all periods with their mean inputs."""
    still = steps_from(plant, logs, plant.sample_time)
    if not inputs_move(plant, logs):
        return [Survey(plant, still)]
    every = Survey(plant, moving_steps(plant, logs))
    return [Survey(plant, still, fuller=every), every]


def search(surveys: list[Survey], progress: Progress, effort: Effort = Effort()) -> Outcome:  # noqa: B008
    """To design from some of the steps, or within narrower limits, give one `Survey` of that plant and those steps."""
    outcome, proposed = Outcome(), dict[tuple[Survey, Kind], list[Candidate]]()
    for survey, kind, policy in _rounds(surveys):
        if outcome.best and (effort.quick or not _may_replace(outcome.best, kind, policy)):
            continue
        if outcome.best and outcome.best.merit >= BEST_WITH_MEMORY:
            continue
        if (survey, kind) not in proposed:
            progress(f"Fitting models of {kind.name}")
            proposed[survey, kind] = _shortlist(outcome, kind, survey, effort)
        for share, sudden in _ALLOWED:
            candidates = [candidate.beyond_the_logs(share, policy, sudden) for candidate in proposed[survey, kind]]
            for candidate in candidates:
                _judge(outcome, kind, Attempt(candidate, policy, effort.quick, progress))
            if outcome.best or candidates == proposed[survey, kind]:
                break
    return outcome


def _rounds(surveys: list[Survey]) -> Iterator[tuple[Survey, Kind, str]]:
    plant = surveys[0].plant
    for kind in KINDS:
        if not kind.remembers:
            yield from ((survey, kind, policy) for survey in surveys for policy in plant.policies)
        elif plant.may_have_history:
            yield surveys[-1], kind, "filter"  # a memory needs unbroken runs, and the last survey has the longest


def _may_replace(best: Attempt, kind: Kind, policy: str) -> bool:
    """Park is tried first, and kept unless most of its bound is an allowance that a memory would save."""
    if not kind.remembers:
        return False
    if policy == best.policy:
        return True
    found = best.candidate.found
    avoidable = sum(found.allowances.get(cause, 0.0) for cause in ("delay", "bias", "reserve"))
    return bool(np.any(avoidable > found.own_bound)) and best.merit < _GOOD_PARK


def _demerit(candidate: Candidate) -> float:
    """A quick guess, for an order. The reading stays a whole bound short of each limit, so the bound counts again."""
    widened = candidate.beyond_the_logs(1.0)
    return widened.loss + 2 * float(widened.problem.model.bound.mean()) - candidate.weight


def _shortlist(outcome: Outcome, kind: Kind, survey: Survey, effort: Effort) -> list[Candidate]:
    """The few that the logs support and that promise most, by a quick guess at what the disturbance takes."""
    candidates = []
    for proposal in kind.propose(survey, effort):
        if isinstance(proposal, DesignError):
            outcome.rejected.append(Rejection(kind, Cause.UNFITTED, error=proposal))
        else:
            candidates.append(proposal)
    if kind.remembers:
        candidates.sort(key=_demerit)
    kept: list[Candidate] = []
    for candidate in candidates:
        if len(kept) == (2 if effort.quick else _SHORTLIST):
            outcome.rejected.append(Rejection(kind, Cause.OUTRANKED, candidate))
        elif kind.remembers and candidate.loss > _HOPELESS_LOSS:
            outcome.rejected.append(Rejection(kind, Cause.NO_SAFE_SET, candidate))
        elif not effort.accepts(candidate):
            outcome.rejected.append(Rejection(kind, Cause.UNSUPPORTED, candidate))
        else:
            kept.append(candidate.with_bias_allowed())
    return kept


def _outranks(attempt: Attempt, best: Attempt) -> bool:
    """Merit is at most the weight, and the loss is a quick guess at it. They often settle it with no sets built."""
    far_behind = attempt.candidate.loss > _FAR_BEHIND * best.candidate.loss + SMALL_LOSS and not best.doubts
    return not far_behind and attempt.weight > best.merit and attempt.merit > best.merit


def _judge(outcome: Outcome, kind: Kind, attempt: Attempt) -> None:
    best, candidate = outcome.best, attempt.candidate
    hopeless = attempt.policy == "filter" and candidate.loss > _HOPELESS_LOSS * len(candidate.plant.states)
    if best and (attempt.quick or not _outranks(attempt, best)):
        outcome.rejected.append(Rejection(kind, Cause.OUTRANKED, candidate))
    elif hopeless or attempt.family is None:
        outcome.rejected.append(Rejection(kind, Cause.NO_SAFE_SET, candidate))
    else:
        if best and outcome.kind:
            outcome.rejected.append(Rejection(outcome.kind, Cause.OUTRANKED, best.candidate))
        outcome.best, outcome.kind = attempt, kind
