"""Least-squares fits with a history. The best fit seldom leaves the most of the limits, so many are proposed."""

from collections.abc import Iterator

from plantguard_runtime.core.design import History
from plantguard_runtime.design_file import MOST_LAGS, MOST_MEMORY
from plantguard_runtime.errors import DesignError

from ...models.delay import retimed
from ...models.history.fit import delayed, identify_with_history
from ...models.history.regressors import layout_with
from ...models.history.smoothing import Form
from ...models.validation.verdict import Survey
from ...sets.problem_setup import pose_model
from ..candidate import SMALL_LOSS, Candidate, Effort

_SPANS, _QUICK_SPANS = (1, 3, 5, 9), (1, 9)  # of summed errors; each gains about a quarter on the last
_SMALLEST_SHIFT = 0.02  # of the period: a shorter delay is not worth a longer history
_BEYOND_SUMMING = 20.0  # half-ranges: no span brings such a loss under 1
_QUICK_FITS = 5


def propose(survey: Survey, effort: Effort) -> Iterator[Candidate | DesignError]:
    """The best fit first."""
    try:
        survey = survey.without_faults
    except DesignError as error:
        yield error
        return
    if survey.plant.history is not None:
        yield from _exactly(survey, survey.plant.history)
        return
    needed = survey.histories if survey.histories[:1] != [History()] else []
    # Feedback biases least squares, so a history seldom wins on a controller's logs.
    few = effort.quick or bool(survey.controls and survey.plant.estimates_all and survey.reference)
    if few:
        needed = needed[:1] + sorted(needed[1:])[:: len(needed) // _QUICK_FITS + 1]
    for number, fitted in enumerate(dict.fromkeys([*needed, History()])):
        for proposal in _with_summed_errors(survey, fitted, _QUICK_SPANS if few else _SPANS):
            yield proposal
            if number == 0 and _leaves_nothing_to_gain(proposal, effort):
                return


def _leaves_nothing_to_gain(proposal: Candidate | DesignError, effort: Effort) -> bool:
    if isinstance(proposal, DesignError) or proposal.found.span > 1:
        return False
    return proposal.beyond_the_logs(1.0).loss < SMALL_LOSS * proposal.weight and effort.accepts(proposal)


def _with_summed_errors(survey: Survey, fitted: History, spans: tuple[int, ...]) -> Iterator[Candidate | DesignError]:
    """Ever longer sums, for as long as they gain. Errors within a stated bound may all be at it together."""
    shifted, least = _shifts(survey, fitted), _BEYOND_SUMMING
    if fitted == History() and not shifted:
        return
    for span in spans if survey.plant.estimates_all else (1,):
        # The longest span that the memory can hold stands in for the longer ones.
        held = max(k for k in range(1, span + 1) if _fits(survey, Form(fitted, k).history, shifted))
        if span > 1 and held <= span // 2 + 1:
            return
        proposal = _candidate(survey, Form(fitted, held), shifted)
        yield proposal
        if isinstance(proposal, DesignError) or not SMALL_LOSS < proposal.loss < least:
            return
        least = proposal.loss


def _exactly(survey: Survey, history: History) -> Iterator[Candidate | DesignError]:
    """Every form that has just this history."""
    for shifted in False, True:
        for span in _SPANS if survey.plant.estimates_all else (1,):
            fitted = History(history.readings - span + 1, history.inputs - span + 1 - shifted)
            if min(fitted) >= 1 and (not shifted or _shifts(survey, fitted)):
                yield _candidate(survey, Form(fitted, span), shifted)


def _fits(survey: Survey, history: History, shifted: bool) -> bool:
    history = History(history.readings, history.inputs + shifted)
    return max(history) <= MOST_LAGS and layout_with(survey.steps.layout, history).size <= MOST_MEMORY


def _delay(survey: Survey) -> float:
    return (survey.plant.input_delay or 0.0) / survey.plant.sample_time


def _shifts(survey: Survey, fitted: History) -> bool:
    """Whether the input's delay, beyond the logs' own, is to be added to the model."""
    logged = 0.0 if fitted == History() or not len(survey.steps) else float(survey.steps.late.mean())
    return _delay(survey) - logged > _SMALLEST_SHIFT and _fits(survey, fitted, True)


def _candidate(survey: Survey, form: Form, shifted: bool) -> Candidate | DesignError:
    if form.fitted == History() and shifted:  # the logs' own delay can then be taken out exactly
        survey = Survey(survey.plant, retimed(survey.plant, survey.steps), survey.dropped)
    try:
        plant, found = identify_with_history(survey.plant, survey.steps, form, list(survey.dropped))
    except DesignError as error:
        return error
    if shifted:
        found = delayed(plant, found, _delay(survey) - found.modelled_delay)
    return Candidate(*pose_model(plant, found), survey)
