"""The hour that comes twice when summer time ends. Once a log is sorted by its local stamps, the two are mixed."""

import numpy as np
from numpy.typing import NDArray

from plantguard_runtime.core.design import Array

from ..chosen_columns import Table
from ..clocks import Clock
from ..stamps import SECONDS

_NEAR = 0.15  # of an hour's usual rows: what lost rows and jitter may add or take


def in_repeated_hour(seconds: Array) -> NDArray[np.bool_]:
    """The rows of each clock hour that has twice the rows of the hours beside it, and is in order."""
    found, known = np.zeros(len(seconds), bool), np.flatnonzero(np.isfinite(seconds))
    steps = np.diff(seconds[known])
    if not steps.any() or ((steps < 0).any() and (steps > 0).any()):
        return found
    times = np.sort(seconds[known])
    hours = np.floor((seconds[known] + 1e-3) / SECONDS["h"])  # a spreadsheet's days are rounded
    labels, firsts, counts = np.unique(np.sort(hours), return_index=True, return_counts=True)
    for i in np.flatnonzero(counts > 1.5 * np.maximum(np.append(0, counts[:-1]), np.append(counts[1:], 0))):
        first, stop = firsts[i], firsts[i] + counts[i]
        beside = np.append(np.diff(times[max(first - counts[i], 0) : first]), np.diff(times[stop : stop + counts[i]]))
        if len(beside) > 1 and abs(counts[i] * np.median(beside) / SECONDS["h"] - 2) <= 2 * _NEAR:
            found[known[hours == labels[i]]] = True
    return found


def repeated_hour_note(source: str, lines: NDArray[np.int64]) -> str:
    return (
        f"{source}, lines {lines.min()} to {lines.max()}: an hour is logged twice, as when summer time ends, and its "
        "rows are mixed. No step in it is used. Log in UTC to keep it."
    )


def drop_repeated_hour(table: Table, clock: Clock | None) -> None:
    """Empty the rows of that hour, and add a note."""
    if clock is None or clock.position is None or clock.scale is None or clock.assumed or table.tagged:
        return
    if (mixed := in_repeated_hour(clock.ticks * clock.scale)).any():
        table.notes.append(repeated_hour_note(table.source, table.lines[mixed]))
        table.values[mixed] = np.nan
        if table.lost is None:
            table.lost = np.zeros(table.values.shape, bool)
        table.lost[mixed] = True
