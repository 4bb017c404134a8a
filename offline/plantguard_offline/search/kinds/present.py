"""Models of the present reading: the set of all that explain the logs, and then the best fit alone."""

from collections.abc import Iterator

from plantguard_runtime.core.design import History
from plantguard_runtime.errors import DesignError

from ...models.validation.verdict import Survey
from ...sets.problem_setup import pose_steps
from ..candidate import SMALL_LOSS, Candidate, Effort


def propose(survey: Survey, effort: Effort) -> Iterator[Candidate | DesignError]:
    plant = survey.plant
    if plant.history not in (None, History()):
        return
    try:
        moved, found, problem = pose_steps(plant, survey.steps)
    except DesignError as error:
        yield error
        return
    # Where steps were corrected or dropped, the rest are judged by themselves.
    steps = survey.steps
    if found.dropped or steps.late.any() or steps.stretch.any():
        survey = Survey(moved, found.steps, tuple(found.dropped), survey.fuller)
    whole_set = Candidate(moved, found, problem, survey)
    yield whole_set
    # Spiky logs can leave an estimated model set too wide to use.
    if plant.estimates and whole_set.loss > SMALL_LOSS and effort.accepts(whole_set):
        lone_fit = Candidate(*pose_steps(plant, steps, lone_fit=True), survey)
        if lone_fit.loss < whole_set.loss:
            yield lone_fit
