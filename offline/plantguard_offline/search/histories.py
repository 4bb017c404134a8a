"""The candidates with a history. The best fit is seldom the roomiest, so many are fitted."""

from collections.abc import Iterator

from plantguard_runtime.core.design import History
from plantguard_runtime.design_file import MOST_LAGS, MOST_MEMORY
from plantguard_runtime.errors import DesignError

from ..models.delay import retimed
from ..models.history.fit import delayed, identify_with_history, without_faults
from ..models.history.lengths import candidates
from ..models.history.smoothing import Form
from ..models.validation.verdict import Survey
from ..sets.problem_setup import pose_model, usable_steps
from ..spec.plant import Plant
from ..spec.plant_logs import Log
from .candidate import Candidate

_SPANS, _QUICK_SPANS = (1, 3, 5, 9), (1, 9)  # of summed errors; each gains about a quarter on the last
_SMALLEST_SHIFT = 0.02  # of the period: a shorter delay is not worth a longer history
ROOMY = 0.1  # of a half-range: with a loss under this, a longer history has nothing to gain
_HOPELESS = 20.0  # half-ranges: no span brings such a loss under 1
_QUICK_FITS = 5


class Histories:
    def __init__(self, plant: Plant, logs: list[Log], quick: bool) -> None:
        self._plant, self._quick = plant, quick
        self._delay = (plant.input_delay or 0.0) / plant.sample_time
        steps, self._dropped = usable_steps(plant, logs), list[str]()
        if plant.data.drop_outliers:
            steps, self._dropped = without_faults(plant, steps, plant.history or [*candidates(steps), History()][0])
        self._survey = Survey(plant, steps)
        self.errors: list[DesignError] = []

    def __iter__(self) -> Iterator[Candidate]:
        """The best fit first."""
        if self._plant.history is not None:
            yield from self._exactly(self._plant.history)
            return
        needed = self._survey.histories if self._survey.histories[:1] != [History()] else []
        if self._quick:
            needed = needed[:1] + sorted(needed[1:])[:: len(needed) // _QUICK_FITS + 1]
        for fitted in dict.fromkeys([*needed, History()]):
            shifted = self._shifts(fitted)
            if fitted == History() and not shifted:
                continue
            least = float("inf")
            for span in self._spans(_QUICK_SPANS if self._quick else _SPANS):
                # The longest span that the memory has room for stands in for the longer ones.
                form = next(form for k in range(span, 0, -1) if self._fits((form := Form(fitted, k)).history, shifted))
                if (span > 1 and form.span <= span // 2 + 1) or not (candidate := self._candidate(form, shifted)):
                    break
                yield candidate
                if not ROOMY < candidate.loss < min(least, _HOPELESS):
                    break
                least = candidate.loss

    def _exactly(self, history: History) -> Iterator[Candidate]:
        """Every form that has just this history."""
        for shifted in False, True:
            for span in self._spans(_SPANS):
                fitted = History(history.readings - span + 1, history.inputs - span + 1 - shifted)
                if min(fitted) >= 1 and (not shifted or self._shifts(fitted)):
                    yield from filter(None, [self._candidate(Form(fitted, span), shifted)])

    def _spans(self, spans: tuple[int, ...]) -> tuple[int, ...]:
        """Errors within a stated bound may all be at it together, so their sum gains nothing."""
        return spans if self._plant.estimates_all else (1,)

    def _fits(self, history: History, shifted: bool) -> bool:
        history = History(history.readings, history.inputs + shifted)
        return (
            max(history) <= MOST_LAGS and history.size(len(self._plant.states), len(self._plant.inputs)) <= MOST_MEMORY
        )

    def _shifts(self, fitted: History) -> bool:
        """Whether the input's delay, beyond the logs' own, is to be added to the model."""
        steps = self._survey.steps
        logged = 0.0 if fitted == History() or not len(steps) else float(steps.late.mean())
        return self._delay - logged > _SMALLEST_SHIFT and self._fits(fitted, True)

    def _candidate(self, form: Form, shifted: bool) -> Candidate | None:
        plant, survey = self._plant, self._survey
        if form.fitted == History() and shifted:  # the logs' own delay can then be taken out exactly
            survey = Survey(plant, retimed(plant, survey.steps))
        try:
            plant, found = identify_with_history(plant, survey.steps, form, self._dropped)
        except DesignError as error:
            self.errors.append(error)
            return None
        found = delayed(plant, found, self._delay - found.modelled_delay) if shifted else found
        return Candidate(*pose_model(plant, found), survey)
