"""A recording as a log of the plant: each reading, and the input that really followed it."""

import math
from collections.abc import Iterator
from itertools import chain, pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..core.design import Array, Design
from ..files import PathLike
from .recording import Record, Segment, Told, read_segments


class Sample(NamedTuple):
    segment: Segment
    record: Record
    following: Record | None  # the next of the same run, if none was lost between

    @property
    def applied(self) -> tuple[float, ...]:
        """The input that the plant got. The next sample may know better, from what it read back."""
        record, following = self.record, self.following
        if following and following.told == Told.APPLIED and not following.skipped:
            return following.held
        return record.values[-len(self.segment.design.inputs) :]


class RecordedRun(NamedTuple):
    """Samples with no gap between them, one to a row, in the user's units. NaN is what is not known."""

    design: Design
    time: Array  # the plant's seconds since the run began
    clock: Array  # seconds since 1970
    x: Array  # the states, and then the loads
    u: Array  # NaN too where the plant had more than one input before the next reading
    command: Array  # in shadow, the input that was read back
    flag: NDArray[np.bool_]
    changed: NDArray[np.bool_]  # the guard changed the command, or in shadow would have
    reason: NDArray[np.int64]  # the place in REASONS
    coast: int | None
    zone: float | None  # seconds by which the board's time of day was ahead of UTC
    input_delay: float  # seconds from each reading to its input; 0 if that is not known


def _records(path: PathLike) -> Iterator[tuple[Segment, Record] | None]:
    for segment in read_segments(path):
        yield from ((segment, record) for record in segment.records() if record)
    yield None


def samples(path: PathLike) -> Iterator[Sample]:
    """Each record that is not damaged, in order."""
    for this, after in pairwise(_records(path)):
        assert this is not None
        segment, record = this
        if after and after[0].run == segment.run and after[1].index_in_run == record.index_in_run + 1:
            yield Sample(segment, record, after[1])
        else:
            yield Sample(segment, record, None)


def _row(sample: Sample) -> tuple[float, ...]:
    segment, record, following = sample
    m, clock = len(segment.design.inputs), record.clock
    if segment.version == 1 and (moment := segment.time_of_day(record)):
        clock = moment.timestamp()
    u = (math.nan,) * m if following and following.skipped else sample.applied
    time = record.slot * segment.design.sample_time
    return time, clock, *record.values[:-m], *u, record.flag, record.changed, record.reason


def _stretch(first: Sample, rest: Iterator[Sample]) -> Iterator[tuple[float, ...]]:
    """The rows up to the next gap."""
    for sample in chain([first], rest):
        yield _row(sample)
        if sample.following is None or sample.following.slot != sample.record.slot + 1:
            return


def recorded_runs(path: PathLike) -> Iterator[RecordedRun]:
    """`path` is a folder of `run --record`, or one file in it."""
    rest = samples(path)
    for first in rest:
        design, run, moment = first.segment.design, first.segment.run, first.segment.time_of_day(first.record)
        n, m = len(design.readings), len(design.inputs)
        table: Any = np.fromiter(_stretch(first, rest), np.dtype((np.float64, n + 2 * m + 5)))
        x, command, u = np.split(table[:, 2:-3], [n, n + m], axis=1)
        offset = moment.utcoffset() if moment else None
        yield RecordedRun(
            design=design,
            time=table[:, 0],
            clock=table[:, 1],
            x=x,
            u=u,
            command=command,
            flag=table[:, -3] > 0,
            changed=table[:, -2] > 0,
            reason=table[:, -1].astype(np.int64),
            coast=run.get("coast"),
            zone=None if offset is None else offset.total_seconds(),
            input_delay=run.get("input_delay", 0.0),
        )
