"""From each sample's verdict to findings: one for each run of samples, with its time and a plain sentence."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from plantguard_runtime.core.decision import NO_LEVEL, REASONS, Reason, Standing
from plantguard_runtime.core.design import Array, Design, Park
from plantguard_runtime.core.health import Fault

from .drift import find_drift
from .play import Mask, Played
from .samples import NOT_LIVE, Samples
from .starts import filling
from .words import amount, counted, difference, duration, span

KINDS = ("past_limit", "outside", "misfit", "drift", "bad_reading", "changed")  # the gravest first
MOST_FINDINGS = 2000  # of one kind in one log; past that, the nearest runs are joined
_LULL = 5  # samples: runs with no more between them are one event, which flickers with the sensor's noise
_STUCK = 16  # equal readings in a row, up to the start of a drift: so many are worth a mention
_NOTABLE = 0.2  # of the largest effect that a change has on any state: a smaller one was not its purpose
_WHY = {
    Reason.ALARM: "the detector had raised an alarm",
    Reason.NO_COMMAND: "no command had come",
    Reason.COASTING: "no command had come",
    Reason.BAD_COMMAND: "the command was no number",
    Reason.INPUT_LIMIT: "the actuator cannot take that command",
    Reason.RECOVERING: "it was taking the plant back to its operating point",
    Reason.TRIPPED: "it had tripped",
    Reason.BAD_DESIGN: "the design failed its own check",
}

Rows = NDArray[np.intp]


class Finding(NamedTuple):
    kind: str
    time: float  # seconds on the log's clock, of its first sample
    end: float  # and of its last
    text: str
    samples: int
    channel: str  # the one most concerned
    log: str
    line: int
    when: str | None  # the date and time of day, if the log gives them
    first_row: int  # among the log's samples
    last_row: int


def _runs(mask: Mask, missed: NDArray[np.int32]) -> list[Rows]:
    rows = np.flatnonzero(mask)
    if not len(rows):
        return []
    lulls = np.diff(np.cumsum(np.where(missed < 0, len(mask) + _LULL, missed + 1))[rows]) - 1
    cuts = np.flatnonzero(lulls > _LULL)
    if len(cuts) >= MOST_FINDINGS:
        cuts = np.sort(cuts[np.argsort(-lulls[cuts], kind="stable")[: MOST_FINDINGS - 1]])
    return np.split(rows, cuts + 1)


def _largest(values: Array) -> tuple[int, int]:
    row, column = np.unravel_index(np.argmax(np.where(np.isnan(values), -np.inf, values)), values.shape)
    return int(row), int(column)


def protected_limits(design: Design) -> tuple[Array, Array]:
    """Each state's lower and upper limit, which is infinite at an end that is not protected."""
    ends, states = np.array(design.protect or "both"), design.states
    return np.where(ends == "max", -np.inf, states.lower), np.where(ends == "min", np.inf, states.upper)


class Verdicts:
    """What was wrong at each sample of one log, and how to say it."""

    def __init__(self, design: Design, samples: Samples, played: Played) -> None:
        self._design, self._samples, self._played = design, samples, played
        states, loads = design.states, design.loads
        self._x, self._loads = np.split(samples.readings, [len(states)], axis=1)
        self._lower, self._upper = protected_limits(design)
        self._past = np.maximum(self._x - self._upper, self._lower - self._x) / span(states)  # negative inside
        self._load_past = np.maximum(self._loads - loads.upper, loads.lower - self._loads) / span(loads)
        settling = played.stood(Standing.STARTING) & (samples.live != NOT_LIVE)
        self._drift = find_drift(design, samples.readings, np.where(settling[:, None], np.nan, played.errors))
        H, h = design.state_cuts
        cut = (states.scaled(self._x) @ H.T > h).any(axis=1)
        unread = np.isnan(samples.readings).any(axis=1) | played.because(Reason.BAD_READING)
        unread |= played.faulted(Fault.INVALID) | played.stood(Standing.BRIDGED)
        blind = played.because(Reason.STARTING) | filling(design, samples)
        undecided = played.because(Reason.BAD_READING) | blind
        # A row that has lost its input says nothing of what was commanded. A recording says that no command came.
        unknown = np.isnan(samples.commands).any(axis=1) & np.isnan(samples.applied).any(axis=1)
        self.unjudged = int((blind | unknown | (samples.missed > 0)).sum())
        self.loads_outside: Mask = np.asarray((self._load_past > 0).any(axis=1))
        self.masks: dict[str, Mask] = {
            "past_limit": np.asarray((self._past > 0).any(axis=1) | cut),
            "outside": ((played.levels == NO_LEVEL) & ~undecided & ~unread & ~unknown) | self.loads_outside,
            "misfit": played.faulted(Fault.MISFIT),
            "drift": self._drift.standing.any(axis=1) | played.faulted(Fault.DRIFT),
            "bad_reading": unread,
            "changed": played.changed & ~undecided & ~unknown,
        }

    def _lasting(self, rows: Rows) -> str:
        if len(rows) == 1:
            return "in one sample"
        time = duration((rows[-1] - rows[0] + 1) * self._design.sample_time)
        return f"for {time}" if rows[-1] - rows[0] < len(rows) else f"in {counted(len(rows), 'sample')} over {time}"

    def _nearest_limit(self, rows: Rows) -> tuple[int, float, str]:
        """The state that came nearest to a limit or went furthest past one, its value then, and that limit."""
        row, i = _largest(self._past[rows])
        value, states = self._x[rows[row], i], self._design.states
        is_upper = value - self._upper[i] > self._lower[i] - value
        limit = amount(states, i, self._upper[i] if is_upper else self._lower[i])
        return i, value, f"{'upper' if is_upper else 'lower'} limit of {limit}"

    def _past_limit(self, rows: Rows) -> tuple[str, str]:
        states = self._design.states
        i, _, limit = self._nearest_limit(rows)
        if not (self._past[rows] > 0).any():
            return states.names[i], f"The plant was past a row of its [state_limits] {self._lasting(rows)}."
        excess = difference(states, i, np.nanmax(self._past[rows, i]) * span(states)[i])
        text = f"{states.names[i]} was past its {limit} {self._lasting(rows)}, by up to {excess}."
        return states.names[i], text

    def _outside(self, rows: Rows) -> tuple[str, str]:
        states, loads = self._design.states, self._design.loads
        lead = f"The guard could not have promised the limits {self._lasting(rows)}"
        if self.loads_outside[rows].any():
            row, j = _largest(self._load_past[rows])
            reached, low, high = (amount(loads, j, v[j]) for v in (self._loads[rows[row]], loads.lower, loads.upper))
            return loads.names[j], f"{lead}: {loads.names[j]} reached {reached}, and the design has {low} to {high}."
        i, value, limit = self._nearest_limit(rows)
        for standing in Standing.STARTING_UP, Standing.NO_EFFECT, Standing.PAST_MODEL:
            if 2 * self._played.at(rows).stood(standing).sum() > len(rows):
                return states.names[i], f"{lead}: {standing.value}."
        return states.names[i], f"{lead}: {states.names[i]} reached {amount(states, i, value)}, against its {limit}."

    def _misfit(self, rows: Rows) -> tuple[str, str]:
        states, errors = self._design.states, self._played.errors[rows]
        row, i = _largest(np.abs(errors) / np.maximum(np.abs(self._design.model.disturbance).max(axis=0), 1e-12))
        side = "above" if errors[row, i] > 0 else "below"
        return states.names[i], (
            f"{states.names[i]} moved as the design does not allow {self._lasting(rows)}: it read up to "
            f"{self._in_units(rows[row], i, errors[row, i])} {side} the prediction. Look for a load, or a fault of "
            "the sensor or the actuator."
        )

    def _in_units(self, row: int, i: int, error: float) -> str:
        """A scaled error, at the reading of this row."""
        states = self._design.states
        reading = np.where(np.isnan(self._x[row]), states.operating, self._x[row])
        return difference(states, i, (reading - states.unscaled(states.scaled(reading) - error))[i])

    def _drifted(self, rows: Rows) -> tuple[str, str]:
        if not self._drift.standing[rows].any():  # the guard's own sums took it for one, and they are quicker
            row, i = _largest(np.abs(self._played.errors[rows]))
            name, error = self._design.states.names[i], self._played.errors[rows[row], i]
            return name, (
                f"{name} strayed from its prediction further than in the design's logs {self._lasting(rows)}: it read "
                f"up to {self._in_units(rows[row], i, error)} {'above' if error > 0 else 'below'} it."
            )
        row, i = _largest(self._drift.ratios[rows])
        name, mean = self._design.states.names[i], self._drift.means[rows[row], i]
        text = (
            f"The plant has moved from what the design's logs showed: {self._lasting(rows)}, {name} kept reading "
            f"{'above' if mean > 0 else 'below'} its prediction, by as much as {self._in_units(rows[row], i, mean)} "
            "on average."
        )
        recent = self._x[max(rows[0] - _STUCK // 2, 0) : rows[-1] + 1, i][: 2 * _STUCK][-_STUCK:]
        if len(recent) == _STUCK and np.ptp(recent) == 0:
            return name, f"{text} It stood at {amount(self._design.states, i, recent[0])}: the sensor may be stuck."
        return name, f"{text} Look for wear, a new load or a drifting sensor."

    def _bad_reading(self, rows: Rows) -> tuple[str, str]:
        channels, readings = self._design.readings, self._samples.readings[rows]
        usual = self._samples.readings[max(rows[0] - 1, 0)]
        jumps = np.abs(readings - np.where(np.isnan(usual), channels.operating, usual)) / span(channels)
        row, i = _largest(np.where(np.isnan(readings), np.inf, np.minimum(jumps, 1e30)))
        value, failed = readings[row, i], int(self._played.at(rows).because(Reason.BAD_READING).sum())
        what = "had no reading" if np.isnan(value) else f"read {amount(channels, i, value)}, which is not plausible,"
        result = f"applied the fail-safe in {counted(failed, 'sample')}" if failed else "carried on from its model"
        return channels.names[i], f"{channels.names[i]} {what} {self._lasting(rows)}. The guard would have {result}."

    def _limit_served(self, row: int, rows: Rows) -> str:
        """Of the limits from which this row's change leads away, the one that the plant came nearest to."""
        design, states, x = self._design, self._design.states, self._x[rows]
        change = design.inputs.scaled(self._played.decided[row]) - design.inputs.scaled(self._samples.commands[row])
        effect = design.near(self._samples.readings[row]).gains @ np.nan_to_num(change)
        rooms = np.hstack([self._upper - x, x - self._lower]) / np.tile(span(states), 2)
        relieved = np.append(-effect, effect) > _NOTABLE * np.abs(effect).max()
        if isinstance(design.rules, Park) or not np.isfinite(rooms[:, relieved]).any():
            relieved[:] = True  # park's input leads to the operating point, whichever limit was at risk
        at, end = _largest(np.where(relieved, -rooms, np.nan))
        i, is_upper = end % len(states), end < len(states)
        side, limit = ("under", self._upper[i]) if is_upper else ("over", self._lower[i])
        aim, reached = "keep" if rooms[at, end] >= 0 else "bring", amount(states, i, x[at, i])
        return f", to {aim} {states.names[i]} {side} {amount(states, i, limit)}. It reached {reached}"

    def _changed(self, rows: Rows) -> tuple[str, str]:
        inputs, asked, given = self._design.inputs, self._samples.commands[rows], self._played.decided[rows]
        row, j = _largest(np.abs(given - asked) / span(inputs))
        name, change = inputs.names[j], given[row, j] - asked[row, j]
        reason = REASONS[self._played.codes[rows[row], 0]]
        why = f": {_WHY[reason]}" if reason in _WHY else self._limit_served(rows[row], rows)
        if np.isnan(change):
            return name, f"The guard would have chosen {name} by itself {self._lasting(rows)}{why}."
        return name, (
            f"The guard would have {'raised' if change > 0 else 'lowered'} {name} {self._lasting(rows)}, by up to "
            f"{difference(inputs, j, change)} (from {amount(inputs, j, asked[row, j])} to "
            f"{amount(inputs, j, given[row, j])}){why}."
        )

    def findings(self) -> Iterator[Finding]:
        samples = self._samples
        sentences: dict[str, Callable[[Rows], tuple[str, str]]] = {
            "past_limit": self._past_limit,
            "outside": self._outside,
            "misfit": self._misfit,
            "drift": self._drifted,
            "bad_reading": self._bad_reading,
            "changed": self._changed,
        }
        for kind in KINDS:
            for rows in _runs(self.masks[kind], samples.missed):
                (channel, text), first, last = sentences[kind](rows), int(rows[0]), int(rows[-1])
                yield Finding(
                    kind=kind,
                    time=round(float(samples.times[first]), 6),
                    end=round(float(samples.times[last]), 6),
                    text=text,
                    samples=len(rows),
                    channel=channel,
                    log=samples.source,
                    line=int(samples.lines[first]),
                    when=samples.when(first),
                    first_row=first,
                    last_row=last,
                )
