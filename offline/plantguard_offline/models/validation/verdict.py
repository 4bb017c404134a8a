"""Judge a model by its logs: held-out steps, independent excitation, and whether the past explains its residual."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from plantguard_runtime.core.design import History
from plantguard_runtime.design_file import MOST_LAGS

from ...readers.decoding import quoted
from ...spec.plant import Plant
from ..behaviour import lateness
from ..history.fit import without_faults
from ..history.lengths import SURVEYED, candidates
from ..history.regressors import with_history
from ..identify import Identified, Trial, held_out
from ..innovation.curve import fit_beside_curves
from ..innovation.structure import InnovationFit
from ..least_squares import SMALLEST_BOUND, Fit
from ..steps import Steps
from .curvature import growth_beyond_logs
from .identifiability import Control, controlled_inputs, not_identified, other_gain
from .moves import feedback, large_moves
from .past import Past, compare_with_past, very_late
from .row_order import input_is_a_row_late, next_input_ratio, with_next_inputs

_FEWEST_MOVES = 3  # one step or one pulse cannot tell a lag from a gain
_MANY_MOVES = 10  # with fewer, a lag that the logs leave in doubt counts against the model
_MOST_BEYOND = 0.02  # of the held-out steps, and never fewer than the two that one faulty row spoils
# Of the worst residual. Sensor noise alone lets the past bring it to about 0.7, and lagging plants show 0.35 or less.
EXPLAINED = 0.5
_STEERABLE = 0.3  # of an estimated bound: so much of it depends on the commands, and not on chance
_FAR_BEYOND = 2.5  # times the bound: then the past need not explain much, as when the logged moves were small
_BEYOND = 1.2  # the same for a model with a history, which is chosen from many and must not win by being wrong
_AS_GOOD = 1.3  # times the typical error of the best history: a small model that is worse leaves something out
_SHORT_PAST = History(4, 4)  # also tried, since a long history cannot see the first moves of a log


@dataclass(frozen=True, eq=False)
class Survey:
    """What the steps show, whichever model is fitted to them."""

    plant: Plant
    steps: Steps  # with no history
    dropped: tuple[str, ...] = ()  # the places of the steps that were left out as faults
    fuller: "Survey | None" = (
        None  # one of the same logs with longer runs, where these steps are only the still periods
    )

    @property
    def whole(self) -> "Survey":
        """The survey that shows how the logs were made, and whether they identify the plant."""
        return (self.fuller or self).without_faults

    @cached_property
    def without_faults(self) -> "Survey":
        """Less the faulty readings that the plant file asks to drop, as a model with a memory finds them."""
        if self.dropped or not self.plant.data.drop_outliers:
            return self
        steps, dropped = without_faults(self.plant, self.steps, self.plant.history or [*self.histories, History()][0])
        return Survey(self.plant, steps, tuple(dropped))

    @cached_property
    def histories(self) -> list[History]:
        return candidates(self.steps)

    @cached_property
    def innovations(self) -> InnovationFit | None:
        return fit_beside_curves(self.steps, self.plant.offset)

    @cached_property
    def controls(self) -> list[Control]:
        if self.whole is not self:
            return self.whole.controls
        return controlled_inputs(with_next_inputs(self.steps) if self.row_is_late else self.steps)

    @cached_property
    def row_is_late(self) -> bool:
        return input_is_a_row_late(self.steps)

    @cached_property
    def reference(self) -> InnovationFit | None:
        """The fit in innovation form, if it explains the logs about as well as any history does."""
        if (fit := self.innovations) is None:
            return None
        long = with_history(self.steps, [*self.histories, History()][0], SURVEYED)
        least = Fit(long.z, long.successors).deviation + SMALLEST_BOUND
        return fit if (np.array([each.deviation for each in fit.equations]) <= _AS_GOOD * least).all() else None

    @cached_property
    def not_identified(self) -> str | None:
        if self.whole is not self:
            return self.whole.not_identified
        return not_identified(self.plant, self.controls, self.innovations) if self.controls else None

    @cached_property
    def growth(self) -> float:
        return growth_beyond_logs(self.plant, self.steps, [*self.histories, History()][0])

    @cached_property
    def beyond_reach(self) -> str | None:
        late = " and ".join(very_late(self.plant, self.steps, [*self.histories, History()][0]))
        return f"A history reaches back {MOST_LAGS} samples at most, and {late}." if late else None

    @cached_property
    def moves(self) -> list[int]:
        return large_moves(self.steps)

    @cached_property
    def warnings(self) -> list[str]:
        inputs, states = self.plant.inputs.names, self.plant.states.names
        pairs = ", ".join(f"{quoted(inputs[j])} answers {quoted(states[i])}" for j, i in feedback(self.steps))
        return [f"The logs were taken in closed loop: {pairs}."] if pairs and self.controls else []

    @cached_property
    def out_of_order(self) -> bool:
        """A controller's next input also gives the next reading away, so a closed loop is not judged."""
        ratio = next_input_ratio(self.plant, self.steps)
        return bool(ratio.min() < EXPLAINED and ratio.max() < 1 / EXPLAINED) and not self.warnings


@dataclass(frozen=True, eq=False)
class Verdict:
    failures: dict[str, str]  # the cause and the cure, by the check that failed
    trials: list[Trial]
    past: Past | None  # the longer history that explains most
    survey: Survey

    @property
    def is_about_the_logs(self) -> bool:
        """Whether it failed on what the logs hold, which no change of the period can mend."""
        return any(check in self.failures for check in ("order", "moves", "identified"))

    def record(self) -> dict[str, Any]:
        """For the design's `origin`."""
        past = self.past and {"history": list(self.past.layout.history), "ratio": self.past.ratio.round(4).tolist()}
        return {
            "passed": not self.failures,
            "failures": self.failures,
            "moves": self.survey.moves,
            "past": past,
        }


def judge(plant: Plant, found: Identified, survey: Survey) -> Verdict:
    fitted = found.undelayed or found
    trials = held_out(plant, fitted)
    # A model in innovation form was compared with the histories before it was proposed.
    longer = {} if found.noise else dict.fromkeys([*survey.histories[:1], _SHORT_PAST, History(2, 2)])
    pasts = [past for history in longer if (past := compare_with_past(plant, survey.steps, fitted, history))]
    pasts.sort(key=lambda past: float(past.ratio.min()))
    telling = [past for past in pasts if EXPLAINED * past.ratio.min() <= pasts[0].ratio.min()]
    failures = {
        "order": _order(survey),
        "past": survey.beyond_reach or _any_past(plant, found, telling, survey),
        "moves": _moves(plant, fitted, survey.moves),
        "identified": survey.not_identified if found.remembers or any(found.estimated) else None,
        "gain": _gain(plant, found, survey),
        "held_out": _held_out(plant, trials, survey.steps.overlap),
    }
    failed = {check: failure for check, failure in failures.items() if failure}
    if "gain" in failed and len(failed) > 1:
        del failed["gain"]  # the others say why it is wrong
    # Every other failure follows from rows that are out of order.
    return Verdict({"order": failed["order"]} if "order" in failed else failed, trials, next(iter(pasts), None), survey)


def _order(survey: Survey) -> str | None:
    return (
        "Each step is explained by the input of the row after it. Either the log is stored newest first, or a row "
        "holds the input that led up to it."
        if survey.out_of_order
        else None
    )


def _moves(plant: Plant, found: Identified, moves: list[int]) -> str | None:
    """A stated bound needs no count: the model set is as wide as the logs leave it."""
    needed = _FEWEST_MOVES if found.remembers or any(found.estimated) else 0
    if min(moves) >= needed:
        return None
    return (
        f"Too little excitation: input {quoted(plant.inputs.names[int(np.argmin(moves))])} makes only {min(moves)} "
        f"large move{'s' * (min(moves) != 1)} of its own, and at least {needed} are needed to tell how the plant "
        "answers. Log a run with 20 or more, held for different times (plantguard collect)."
    )


def too_many_beyond(count: int, trial: dict[str, Any], overlap: float) -> bool:
    return bool(count > max(2 * overlap, _MOST_BEYOND * trial["steps"]))


def _held_out(plant: Plant, trials: list[Trial], overlap: float) -> str | None:
    for name, trial in zip(plant.states.names, trials, strict=True):
        if trial and too_many_beyond(trial["unexplained"], trial, overlap):
            return (
                f"A model of the earlier steps does not predict the later: {trial['beyond']} of {trial['steps']} "
                f"held-out steps of {quoted(name)} break its bound, by up to {trial['worst_ratio']:.3g} times "
                f"({trial['worst_step']}). The plant changed during the logs, or is not linear over their range. Log a "
                "longer run that visits the whole range several times, or state a `disturbance` that covers the change."
            )
    return None


def _gain(plant: Plant, found: Identified, survey: Survey) -> str | None:
    """Where the past explains nothing and no controller ran, least squares has no bias to look for."""
    whole = survey.whole
    if found.noise or not plant.estimates_all or not (whole.controls or whole.histories[:1] != [History()]):
        return None
    return other_gain(whole.plant, found, whole.reference) if whole.reference else None


def _any_past(plant: Plant, found: Identified, pasts: list[Past], survey: Survey) -> str | None:
    for past in pasts:
        if failure := _past(plant, found, past, survey):
            return failure
    return None


def _past(plant: Plant, found: Identified, past: Past, survey: Survey) -> str | None:
    bound = found.own_bound
    doubtful = not found.remembers and min(survey.moves) < _MANY_MOVES
    steered = past.steered if doubtful else past.surely_steered
    needs = past.surely_steered + past.noise
    explained = (past.ratio < EXPLAINED) & np.where(
        found.estimated, steered > _STEERABLE * bound, steered + past.noise > bound
    )
    beyond = _BEYOND if found.remembers else _FAR_BEYOND
    hidden = (needs > beyond * bound) & (past.layout.history in survey.histories[:1])
    lagging = (explained | hidden) & ~past.curved
    if not lagging.any():
        return None
    i = int(np.where(lagging, past.steered / bound, 0.0).argmax())
    late = lateness(plant.inputs, past.rows, past.layout)
    what = "The history is too short" if found.remembers else "The present reading is not enough"
    evidence = (
        f"past samples cut the worst error of {quoted(plant.states.names[i])} to {past.ratio[i]:.0%}"
        if explained[i]
        else f"by the past samples, fast commands would take {quoted(plant.states.names[i])} "
        f"{needs[i] / bound[i]:.3g} times past its bound"
    )
    return f"{what}: {' and '.join(late) or 'the plant has a lag, or a state that is not measured'} ({evidence})."
