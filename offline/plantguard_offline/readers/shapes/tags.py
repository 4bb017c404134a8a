"""One row for each tag and time, as historians and Home Assistant export them, or for each event as it happens."""

import itertools
import math
import re
from array import array
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from plantguard_runtime.core.design import Array
from plantguard_runtime.errors import InputError

from ..cells import AmbiguousNumberError, decimal_mark, is_missing, is_number, is_switch, split_suffix
from ..chosen_columns import MOST_CELLS
from ..decoding import quoted
from ..header_rows import filled, labels
from ..headers import matches, names_time, plain_unit, prefix_ratio, split_unit
from ..options import Column, DataOptions, Progress
from ..sheets import HEAD, Row, Sheet, is_value
from ..stamps import is_stamp
from ..tables import Table, choose, read_sheet
from .columns import switch_or_number
from .repeated_hour import in_repeated_hour, repeated_hour_note
from .side_columns import QUALITY, bad_quality

_TAG = re.compile(
    r"_?(entity|tag|var(iable)?|sensor|channel|topic|field|signal|param(eter)?|point|key|metric|item|series|measurement"
    r"|node)?[_ ]?(id|name|index|path)?",
    re.IGNORECASE,
)
_VALUE = re.compile(r"_?(var|tag|raw|float|int|numeric)?[_ ]?val(ue|eur|or)?|state|reading|payload|wert", re.I)
_TYPED = re.compile(r"int|float", re.IGNORECASE)  # a column for each type, of which a row fills one
_UNIT = re.compile(r"(eng(ineering)?)?[_ ]?units?(_of_measurement)?|uom", re.IGNORECASE)
_UNTAGGED = "reading"  # the name for lines that have none, among lines that do
_MOST_TAGS = 10_000  # a whole home or a plant's area; more are free text


class Entry(NamedTuple):
    time: str
    tag: str
    value: str
    unit: str = ""


class Layout(NamedTuple):
    start: int  # the index of the first row after the header
    time_label: str
    entry: Callable[[Row], Entry | None]


class Series(NamedTuple):
    times: Array
    values: Array  # NaN where the source says that it had none
    lines: NDArray[np.int64]


def names_value(label: str) -> bool:
    return bool(_VALUE.fullmatch(split_unit(label)[0]))


def _words(cells: Sequence[str]) -> set[str]:
    return {cell for cell in cells if not (is_value(cell) or is_missing(cell) or is_switch(cell))}


def _headed(names: list[str], start: int, sample: list[Row]) -> Layout | None:
    bare = [split_unit(name)[0] for name in names]
    rows = [row for row in sample if len(row) >= len(names) and any(map(is_value, row[: len(names)]))]

    def named(pattern: re.Pattern[str]) -> list[int]:
        return [i for i, name in enumerate(bare) if name and pattern.fullmatch(name)]

    def variety(i: int) -> int:
        return len({row[i] for row in rows})

    values, times = named(_VALUE), [i for i, name in enumerate(names) if names_time(name)]
    tags = [i for i in named(_TAG) if 2 * variety(i) <= len(rows)]
    if len(names) == 3 and times and not (tags and values):  # the third column needs no usual name
        rest = [i for i in range(3) if i != times[0]]
        texts = [i for i in rest if _words([row[i] for row in rows]) and not any(is_number(row[i]) for row in rows)]
        if len(texts) == 1 and (tags == texts or values):
            tags, values = texts, [i for i in rest if i not in texts]
    if not (tags and values and times and rows):
        return None
    tag, value = max(tags, key=variety), max(values, key=variety)
    time = max(times, key=lambda i: (2 * variety(i) > max(map(variety, times)), is_stamp(rows[0][i]), variety(i)))
    unit, quality = named(_UNIT)[:1], named(QUALITY)[:1]
    is_bad = bad_quality([row[i] for i in quality for row in rows])
    typed = [i for i in values if _TYPED.match(bare[i]) and _TYPED.match(bare[value])]
    others = [i for i in range(len(names)) if i not in (value, *times) and is_number(rows[0][i]) and variety(i) > 1]
    if variety(tag) < 2 and others:
        return None  # an ordinary table, with the name of its one device in each row

    def entry(row: Row) -> Entry | None:
        if len(row) <= max(time, tag, value) or any(row[len(names) :]) or row[tag] == names[tag]:
            return None
        if row[tag].startswith("$RT_"):  # WinCC's notes to itself
            return None
        text = next((row[i] for i in typed if i < len(row) and not is_missing(row[i])), "") if typed else row[value]
        bad = quality and any(is_bad(row[i]) for i in quality if i < len(row))
        own_unit = row[unit[0]] if unit and unit[0] < len(row) else ""
        return Entry(row[time], row[tag].strip(), "" if bad else text, own_unit)

    return Layout(start, names[time], entry)


def _event(row: Row) -> Entry | None:
    """A time before a value, and perhaps a word: `pwm: 4.0 51`, `4.0,pwm,51` or `4.0 42.07`."""
    cells = [cell.strip() for cell in row[:5] if cell.strip()]
    at = next((i for i, cell in enumerate(cells[:2]) if cell[0].isalpha() and not is_value(cell)), None)
    tag = cells.pop(at).rstrip(":= ") if at is not None and len(cells) == 3 else _UNTAGGED
    if len(cells) != 2 or not is_value(cells[0]):
        return None
    time, value = cells[::-1] if is_stamp(cells[1]) and not is_stamp(cells[0]) else cells
    return Entry(time, tag, value)


def find_layout(head: list[Row], sample: list[Row], columns: Sequence[Column] | None) -> Layout | None:
    """None for a table with a column for each channel."""
    names = [column for column in columns or () if isinstance(column, str)]
    if columns and not names:
        return None
    for i, row in enumerate(head):
        if 3 <= filled(row) <= 50 and not any(map(is_value, row[:50])):
            if names and all(matches(labels(row), name) for name in names):
                return None
            if any(map(names_time, row[:50])):
                if layout := _headed(labels(row), i + 1, sample):
                    return layout
                if any(len(other) == len(row) and any(map(is_value, other[:50])) for other in head[i + 1 : i + 3]):
                    return None
    rows = [row for row in (head + sample if len(head) == HEAD else sample) if filled(row)]
    counts = Counter(entry.tag for entry in map(_event, rows) if entry)
    if sum(count > 2 for count in counts.values()) > 1 and counts.total() > 0.8 * len(rows):
        return Layout(0, "time", _event)
    return None


def _drop_repeated_hour(series: dict[int, Series], source: str) -> list[str]:
    """An hour that one series shows to be mixed is lost in all of them."""
    for one in series.values():
        order = np.argsort(one.times)
        if len(mixed := order[in_repeated_hour(one.times[order])]):
            hours = np.unique(one.times[mixed] // 3600)
            for k, (times, values, lines) in series.items():
                series[k] = Series(times, np.where(np.isin(times // 3600, hours), np.nan, values), lines)
            return [repeated_hour_note(source, one.lines[mixed])]
    return []


def merged(
    series: dict[str, Series], time_label: str, stamped: bool, source: str, columns: Sequence[Column] | None
) -> Table:
    """A column for each series, and a row for each time at which a chosen one has a value."""
    header = [time_label, *series]
    chosen = choose(header, len(header), columns, source)
    chosen += [] if 0 in chosen else [0]
    used = {k: series[header[i]] for k, i in enumerate(chosen) if i}
    notes = _drop_repeated_hour(used, source) if stamped else []
    times = np.unique(np.concatenate([np.empty(0), *(one.times for one in used.values())]))
    if len(times) * len(chosen) > MOST_CELLS:
        raise InputError(f"{source} has {len(used)} tags at {len(times):,} times, which is too many. Export fewer.")
    values, lines = np.full((len(times), len(chosen)), np.nan), np.zeros(len(times), np.int64)
    lost = np.zeros(values.shape, bool)
    for k, one in reversed(used.items()):
        order = np.argsort(one.times, kind="stable")
        clashes = np.flatnonzero((np.diff(one.times[order]) == 0) & (np.abs(np.diff(one.values[order])) > 0))
        if len(clashes) > max(2, 0.1 * len(order)) and columns is not None:
            raise InputError(
                f"{source}, line {one.lines[order[clashes[0] + 1]]}: {quoted(header[chosen[k]])} often has two "
                "values at one time. Give each run its own file, and log with a clock that is fine enough."
            )
        at = np.searchsorted(times, one.times)
        values[at, k], lost[at, k], lines[at] = one.values, np.isnan(one.values), one.lines
    values[:, chosen.index(0)] = times
    stamps = [chosen.index(0)] if stamped else []
    return Table(source, header, chosen, values, lines, stamps, notes, lost=lost, tagged=True)


def read_tagged(
    sheet: Sheet,
    layout: Layout,
    source: str,
    columns: Sequence[Column] | None,
    options: DataOptions,
    progress: Progress,
) -> Table:
    sample = [entry for entry in map(layout.entry, sheet.sample) if entry and is_value(entry.time)]
    mark = options.decimal or decimal_mark(
        cell for entry in sample for cell in (entry.time, split_suffix(entry.value)[0])
    )
    numbers: dict[tuple[str, str], int] = {}
    texts: dict[str, tuple[int, str]] = {}  # the first value of each tag that is no number
    tags, values, skipped = array("q"), array("d"), []

    def clock_row(line: int, row: Row) -> tuple[int, Row]:
        """Keeps the tag and the value, and leaves the time to the reader of tables."""
        entry = layout.entry(row)
        if entry is None or not entry.tag:
            skipped.extend([line] if filled(row) else [])
            entry = Entry("", "", "")
        text, unit = (entry.value, "") if entry.value[-1:].isdigit() else split_suffix(entry.value)
        try:
            values.append(switch_or_number(text, mark))
        except AmbiguousNumberError:
            raise InputError(
                f"{source}, line {line}: {quoted(text)} could be a fraction or a thousand. "
                'Set decimal = "," or decimal = "." under [data].'
            ) from None
        except ValueError:
            values.append(math.nan)
            texts.setdefault(entry.tag, (line, text))
        tags.append(numbers.setdefault((entry.tag, unit or plain_unit(entry.unit)), len(numbers)))
        if len(numbers) > _MOST_TAGS:
            raise InputError(f"{source} has more than {_MOST_TAGS:,} tags. Export only those of the plant.")
        return line, [entry.time, "0"]

    rows = itertools.starmap(clock_row, itertools.islice(sheet.rows, layout.start, None))
    clock_sheet = Sheet(
        rows=itertools.chain([(0, [layout.time_label, "value"])], rows),
        sample=[[entry.time, "0"] for entry in sample],
        length=sheet.length,
        mark=mark,
    )
    clock = read_sheet(clock_sheet, source, [layout.time_label], options, progress)
    series = _series(numbers, np.array(tags), Series(clock.values[:, 0], np.array(values), clock.lines), source)
    table = merged(series, clock.label(0), bool(clock.stamped), source, columns)
    table.suffixed = list(range(len(table.chosen)))
    table.unsure, table.style = table.stamped if clock.unsure else [], clock.style
    table.notes += [*sheet.notes, f"{source} has one row for each tag and time. Each tag was read as a column."]
    for k in np.flatnonzero(np.isfinite(table.values).any(axis=0)).tolist():
        if found := texts.get(name := split_unit(table.label(k))[0]):
            table.notes.append(
                f"{source}: values of {quoted(name)} that are no number count as empty, first line {found[0]}: "
                f"{quoted(found[1])}."
            )
    if skipped:
        table.notes.append(
            f"{source}: {len(skipped)} lines hold no tag's value and were skipped, first line {skipped[0]}."
        )
    return table


def _series(
    numbers: dict[tuple[str, str], int], tags: NDArray[np.int64], rows: Series, source: str
) -> dict[str, Series]:
    """By the tag's name, with its unit."""
    order = np.argsort(tags, kind="stable")
    groups = np.split(order, np.searchsorted(tags[order], np.arange(1, len(numbers))))
    parts: dict[str, dict[str, NDArray[np.intp]]] = {}
    for (tag, unit), group in zip(numbers, groups, strict=False):
        if tag and len(timed := group[np.isfinite(rows.times[group])]):
            parts.setdefault(tag, {})[unit] = timed
    series = {}
    for tag, by_unit in parts.items():
        units = [unit for unit, group in by_unit.items() if unit and np.isfinite(rows.values[group]).any()]
        for unit in units[1:]:
            if not (ratio := prefix_ratio(unit, units[0])):
                raise InputError(
                    f"{source} gives {quoted(tag)} in {quoted(units[0])} and in {quoted(unit)}. Convert one."
                )
            rows.values[by_unit[unit]] *= ratio
        at = np.sort(np.concatenate(list(by_unit.values())))
        values = np.where(np.isfinite(rows.values[at]), rows.values[at], np.nan)
        series[f"{tag} ({units[0]})" if units else tag] = Series(rows.times[at], values, rows.lines[at])
    return series
