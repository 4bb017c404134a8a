"""The period of a first draft: from the logs' clock where that is sure, and otherwise from the user."""

import numpy as np

from plantguard_runtime.errors import InputError
from plantguard_runtime.live.pacer import SHORTEST_PERIOD, timing_for

from ...readers.chosen_columns import Table
from ...readers.clocks import Clock, clock_at, could_be_days, find_clocks, scan_period, steady_interval
from ...readers.decoding import quoted
from ...readers.stamps import HOURS_FIRST, MINUTES_FIRST
from ..log_timing import is_coarse, mean_interval, overruled, runs_backwards, stated_interval
from .choices import Channel, Choices, Timing
from .columns import column_name, position_of

_STEADY = 0.8  # of the intervals, near the usual one. With fewer, no one period can be read off.
_MISMATCH = 0.03  # of the period: `design` takes no more
_SUSPECT = 50  # whole "seconds" between rows: so many, unless they are whole minutes, are more often millis()


def clocks_of(table: Table, choices: Choices) -> list[Clock]:
    """The one to use comes first."""
    taken = {position_of(table, name) for name in choices.roles}
    clocks = find_clocks(table, [k for k in range(len(table.chosen)) if k not in taken], choices.data)
    if choices.time_column is None:
        return clocks
    at = position_of(table, choices.time_column)
    if at is None or not np.isfinite(table.values[:, at]).any():
        raise InputError(
            f"{table.source} has no column {quoted(choices.time_column)} that holds times. Correct --time-column."
        )
    return [clock_at(table, at, choices.data), *(clock for clock in clocks if clock.position != at)]


def _is_multiple(period: float, interval: float) -> bool:
    return abs(max(1, round(period / interval)) * interval - period) <= _MISMATCH * period


def _check_unit(table: Table, clock: Clock, interval: float, choices: Choices) -> None:
    """Ask where custom is a poor guide. A period from the user that only fits the custom is an answer."""
    if not clock.assumed or (choices.sample_time and abs(choices.sample_time / interval - 1) <= _MISMATCH):
        return
    where, ticks = f"{table.source}: {clock.label}", clock.ticks[np.isfinite(clock.ticks)]
    if clock.position in table.unsure:
        raise InputError(
            f"{where} could hold hours and minutes, or minutes and seconds. Say which: "
            f"--data time_format={HOURS_FIRST} or --data time_format={MINUTES_FIRST}."
        )
    if interval >= _SUSPECT and (round(interval) % 60 or interval > 3600) and (ticks == ticks.round()).all():
        raise InputError(
            f"{where} states no unit, and moves by {interval:g} in each row. Say what it counts: "
            "--data time_unit=ms, or us, or s."
        )
    if could_be_days(interval):
        raise InputError(
            f"{where} states no unit, and moves by {interval:.4g} in each row, which as days is "
            f"{interval * 86400:.0f} s. Say what it counts: --data time_unit=d, or s."
        )


def _check_agreement(clocks: list[Clock], source: str) -> None:
    sure = [
        (clock.label, interval * clock.scale)
        for clock in clocks
        for interval, steady in [steady_interval(clock.ticks)]
        if clock.scale and not clock.assumed and steady >= _STEADY
    ]
    for label, interval in sure[1:]:
        if abs(interval / sure[0][1] - 1) > _MISMATCH:
            raise InputError(
                f"{source}: rows are {sure[0][1]:.4g} s apart by {sure[0][0]}, but {interval:.4g} s by {label}. "
                "Say which is true, with --time-column NAME or --data row_interval=SECONDS."
            )


def polled_every(table: Table, clock: Clock | None, states: list[Channel]) -> float | None:
    """The seconds between polls, if a state is logged only when it changes."""
    if clock is None or clock.scale is None or table.input_delay is not None:
        return None
    found = (scan_period(clock.seconds, table.values[:, position_of(table, state.column)]) for state in states)
    return max(filter(None, found), default=None)


def _interval(
    table: Table, clocks: list[Clock], states: list[Channel], choices: Choices, notes: list[str]
) -> float | str:
    """The seconds between a log's readings, or why they are not known."""
    clock = next(iter(clocks), None)
    backwards = clock is not None and runs_backwards(clock, table.source)
    if backwards:
        notes.append(f"{table.source}: time runs backwards, so the rows are read from the last to the first.")
    if stated := stated_interval(table, choices.data):
        notes += overruled(clock, stated, table.source)
        return stated
    if clock is None or (clock.scale is None and not clock.remark):
        return f"{table.source} has no clock"
    seconds = clock.seconds[:: -1 if backwards else 1]
    readings = [
        np.isfinite(table.values[:: -1 if backwards else 1, position_of(table, state.column)]) for state in states
    ]
    times = seconds[min(readings, key=np.count_nonzero)]
    if choices.data.hold == "all" and (polled := polled_every(table, clock, states)):
        return float(f"{polled:.3g}")
    if is_coarse(times) and clock.position is not None:
        raise InputError(
            f"{table.source}: the stamps in {clock.label} repeat, so they are too coarse for its rows, which "
            f"seem to be {mean_interval(times):.3g} s apart. Give the figure: --data row_interval=SECONDS."
        )
    interval, steady = steady_interval(times)
    if steady:
        _check_unit(table, clock, interval, choices)
    notes += filter(None, [clock.remark])
    if steady < _STEADY:
        if choices.data.hold != "all":
            notes.append(
                f"{table.source}: only {steady:.0%} of its readings are evenly spaced, and steps need even ones. "
                "If states are logged only when they change, add --data hold=all."
            )
        return f"the readings in {table.source} are unevenly spaced"
    if choices.time_column is None and not clock.assumed:
        _check_agreement(clocks, table.source)
    # A round figure that the stamps' own scatter cannot tell from the mean is the one that the logger was set to.
    steps, rounded = np.diff(times[np.isfinite(times)]), float(f"{interval:.2g}")
    steps = steps[np.abs(steps - interval) < interval / 2]
    return rounded if len(steps) and abs(rounded - interval) < 3 * steps.std() / len(steps) else interval


def draft_timing(
    tables: list[Table], clocks: list[list[Clock]], channels: list[Channel], choices: Choices, notes: list[str]
) -> Timing:
    states = [channel for channel in channels if channel.role == "state"]
    found = [_interval(table, own, states, choices, notes) for table, own in zip(tables, clocks, strict=True)]
    columns = {
        column_name(table, own[0].position)[1] if own and own[0].position is not None and own[0].scale else None
        for table, own in zip(tables, clocks, strict=True)
    }
    time_column = columns.pop() if len(columns) == 1 else None
    intervals = {table.source: one for table, one in zip(tables, found, strict=True) if not isinstance(one, str)}
    unknown = next((why for why in found if isinstance(why, str)), None)
    period = choices.sample_time or (None if unknown else float(f"{max(intervals.values()):.3g}"))
    for source, interval in intervals.items():
        if period and not _is_multiple(period, interval) and choices.data.hold != "all":
            notes.append(
                f"{source}: rows are {interval:.4g} s apart, and {period:g} s is no multiple of that, so `design` will "
                "refuse it. Change --sample-time, or give the clock's unit with --data time_unit=UNIT."
            )
    if choices.sample_time:
        basis = "as given" + (f"; {unknown}" if unknown else f"; rows are {max(intervals.values()):.4g} s apart")
    else:
        basis = unknown or f"from {'row_interval' if stated_interval(tables[0], choices.data) else clocks[0][0].label}"
    return Timing(period, basis, time_column)


def draft_delay(logged: list[float | None], period: float | None, choices: Choices) -> tuple[float | None, str]:
    """The seconds from a reading to its input, and where they come from."""
    if choices.input_delay is not None:
        if period and choices.input_delay > 0.9 * period:
            raise InputError(f"--input-delay must be at most 90% of the period ({period:g} s). Change one of them.")
        return choices.input_delay, "as given"
    if recorded := [delay for delay in logged if delay is not None]:
        return max(recorded), "as recorded in the logs"
    if period is None or period < SHORTEST_PERIOD:
        return None, ""
    return float(f"{timing_for(period).window:.6g}"), "the default of plantguard run"
