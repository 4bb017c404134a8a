"""Quick questions about logs, for a first draft of a plant file. None builds a design."""

import dataclasses

from plantguard_runtime.errors import PlantguardError

from .models.validation.verdict import Survey
from .search.attempts import surveys_of
from .spec.plant import Plant
from .spec.plant_logs import Log

_LONGER = (1, 2, 3, 5, 10)  # multiples of the period; a dead time is looked for over four histories at most


def _survey(plant: Plant, logs: list[Log]) -> Survey | None:
    try:
        return surveys_of(plant, logs)[-1]
    except PlantguardError:
        return None  # `design` will say what is wrong


def logged_a_row_late(plant: Plant, logs: list[Log]) -> bool:
    """Whether the logs call for `input_row = "after"`."""
    survey = _survey(plant, logs)
    return survey is not None and survey.row_is_late


def needed_period(plant: Plant, logs: list[Log]) -> float | None:
    """A longer period, if an input acts later than any model at this one remembers."""
    for factor in _LONGER if all(log.times is not None for log in logs) else ():
        survey = _survey(dataclasses.replace(plant, sample_time=factor * plant.sample_time), logs)
        if survey is None:
            return None
        if not survey.beyond_reach:
            return factor * plant.sample_time if factor > 1 else None
    return None
