"""What a log shows of an actuator: the few values that it takes, how long it holds them, or how fast it moves."""

from typing import NamedTuple

import numpy as np

from plantguard_runtime.core.design import Array

from ..plant import MOST_VALUES
from ..plant_logs import Log

_VISITS = 2  # to each value, on average: with fewer, the log is a step test of an input that may take any value
_OFTEN = 5  # holds or moves at one extreme: so many are no chance
_PILE = 0.25  # of all holds: where so many are the shortest, a timer ends them, and not the plant
_SHORT = 4  # rows: so short a dwell costs the design little, so it is assumed without further proof
_SAME_RATE = 0.01  # moves within this share of the largest are at the limit, but for rounding
_FINE = 4  # the largest move, in the smallest: below this, the log's resolution alone makes moves equal


class Shown(NamedTuple):
    """`likely` is False where an experiment or the plant's own pace would explain the log as well."""

    key: str
    value: float | list[float]
    likely: bool
    why: str


def _moves(logs: list[Log], k: int, interval: float) -> Array:
    """From each row to the next. NaN across a gap, and between logs."""
    parts = []
    for log in logs:
        moves = np.diff(log.inputs[:, k])
        if log.times is not None:
            moves[~(np.abs(np.diff(log.times) / interval - 1) < 0.5)] = np.nan
        parts += [moves, np.full(1, np.nan)]
    return np.concatenate(parts)


def _values(taken: Array, switches: int, limits: tuple[float, float] | None) -> Shown:
    spans = (taken[0], taken[-1]) == limits if limits else 0 in taken
    likely = spans and (switches >= _VISITS * len(taken) or taken.tolist() == [0, 1])
    return Shown("values", taken.tolist(), likely, "the only values that it takes in the logs")


def _dwell(moves: Array, interval: float) -> list[Shown]:
    ends = np.flatnonzero(moves != 0)  # a gap ends a hold too, but then its length is not known
    holds = np.diff(ends)[np.isfinite(moves[ends[:-1]] + moves[ends[1:]])]
    if not len(holds) or holds.min() < 2:
        return []
    least, often = int(holds.min()), int((holds == holds.min()).sum())
    is_timed = often >= max(_OFTEN, _PILE * len(holds))
    seen = f"seen in {often} of {len(holds)} holds"
    why = f"its shortest hold in the logs, in seconds, {seen}"
    if not is_timed and 2 < least <= _SHORT:  # the plant set that pace, and will in time ask for a shorter hold
        least, why = least - 1, f"one row less than its shortest hold in the logs, {least * interval:.6g} s, {seen}"
    return [Shown("dwell", float(f"{least * interval:.6g}"), is_timed or least <= _SHORT, why)]


def _slew(moves: Array, interval: float, span: float) -> list[Shown]:
    sizes = np.abs(moves[np.isfinite(moves) & (moves != 0)])
    if not len(sizes) or sizes.max() > span / 2:
        return []
    fastest = np.abs(moves) >= (1 - _SAME_RATE) * sizes.max()
    ramps = (fastest[1:] & fastest[:-1] & (moves[1:] * moves[:-1] > 0)).any()
    likely = bool(ramps and fastest.sum() >= _OFTEN and sizes.max() >= _FINE * sizes.min())
    why = f"its fastest move in a second in the logs, seen in {fastest.sum()} of {len(sizes)} moves"
    return [Shown("slew", float(f"{sizes.max() / interval:.3g}"), likely, why)]


def actuator_shown(logs: list[Log], k: int, interval: float, limits: tuple[float, float] | None) -> list[Shown]:
    """The keys to propose for input k, from logs whose rows are `interval` seconds apart."""
    logged, moves = np.concatenate([log.inputs[:, k] for log in logs]), _moves(logs, k, interval)
    taken = np.unique(logged[np.isfinite(logged)])
    if not 2 <= len(taken) <= MOST_VALUES:
        return _slew(moves, interval, float(np.ptp(taken)))
    values = _values(taken, int((np.abs(moves) > 0).sum()), limits)
    return [values, *(dwell._replace(likely=dwell.likely and values.likely) for dwell in _dwell(moves, interval))]
