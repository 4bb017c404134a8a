"""Amend a first plant file where a model of its logs shows that it would not design."""

from dataclasses import replace

from plantguard_runtime.errors import PlantguardError

from .advice import logged_a_row_late, needed_period
from .spec.draft.text import DraftText
from .spec.draft.timing import draft_delay
from .spec.plant import Plant
from .spec.plant_logs import Log, with_inputs_a_row_earlier

_ENOUGH = 20_000  # rows of each log: more would only make `init` slow


def _start_of(log: Log) -> Log:
    rows = slice(_ENOUGH)
    times = None if log.times is None else log.times[rows]
    return replace(
        log, times=times, states=log.states[rows], loads=log.loads[rows], inputs=log.inputs[rows], lines=log.lines[rows]
    )


def amended(draft: DraftText, plant: Plant, logs: list[Log], notes: list[str]) -> DraftText:
    """What the user gave is never changed."""
    choices, logs = draft.choices, list(map(_start_of, logs))
    try:
        may_be_late = plant.data.input_row == "same" and all(log.input_delay is None for log in logs)
        if may_be_late and not choices.input_row_given and logged_a_row_late(plant, logs):
            notes.append(
                'Each step is explained by the input of the row after it, so the file has input_row = "after". '
                "If the input in a row is the one applied from then on, add --data input_row=same."
            )
            draft = replace(draft, choices=replace(choices, data=replace(choices.data, input_row="after")))
            logs = list(map(with_inputs_a_row_earlier, logs))
        period = needed_period(plant, logs) if plant.time_column is not None else None
    except PlantguardError:
        return draft  # logs that fit no model get their reason from `design`
    if period is None:
        return draft
    why = f"at {plant.sample_time:g} s an input acts later than any model remembers"
    if choices.sample_time:
        notes.append(f"A period of {period:g} s may be needed, since {why}.")
        return draft
    timing = draft.timing._replace(sample_time=period, basis=f"longer than the rows', since {why}", lengthened=True)
    recorded = [log.input_delay for log in logs]
    return replace(draft, timing=timing, delay=draft_delay(recorded, period, choices))
