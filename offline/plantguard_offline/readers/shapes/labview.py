"""LabVIEW measurement files (.lvm): segments, each with its settings, and then perhaps names, and rows."""

import itertools
import math
from typing import NamedTuple

from plantguard_runtime.errors import InputError

from ..cells import is_number, parse_number
from ..stamps import SECONDS, parse_stamps, unit_named

_START, _NAMES, _END = "LabVIEW Measurement", "X_Value", "***End_of_Header***"

Settings = dict[str, list[str]]


class Measurement(NamedTuple):
    lines: list[str]  # one header and its rows, split by tabs. Every other line is empty, so the numbering holds.
    mark: str | None
    period: float | None
    notes: list[str]


class _Segment(NamedTuple):
    settings: Settings
    rows: list[int]  # indices of its lines


def _number(text: str) -> float:
    """LabVIEW groups no digits, so a comma is always a decimal mark."""
    return parse_number(text, "," if "," in text else ".") if is_number(text) else math.nan


def _setting(settings: Settings, key: str) -> str:
    return settings.get(key, [""])[0].strip()


def _x_unit(settings: Settings) -> str:
    timed = _setting(settings, "X_Dimension") in ("Time", "")
    return _setting(settings, "X_Unit_Label") or ("s" if timed else "-")


def _step(settings: Settings) -> float:
    """NaN if it is not known. With one sample in a segment, a Delta_X of 1 is only LabVIEW's default."""
    step = _number(_setting(settings, "Delta_X"))
    is_default = step == 1 and _number(_setting(settings, "Samples")) == 1
    return step if step > 0 and not is_default else math.nan


def _header(names: list[str], settings: Settings) -> list[str]:
    names = [name.strip() for name in names if name.strip()]
    names = names[:-1] if names[-1] == "Comment" else names
    # With a clock for each channel, the settings leave an empty cell under each further clock.
    units = itertools.chain([_x_unit(settings)], map(str.strip, settings.get("Y_Unit_Label", [])), itertools.repeat(""))
    return [
        f"{name}{i + 1} ({_x_unit(settings)})" if i and name == _NAMES else f"{name} ({unit})" if unit else name
        for i, (name, unit) in enumerate(zip(names, units, strict=False))
    ]


def _starts(segments: list[_Segment], scale: float, source: str) -> tuple[list[float], list[float]]:
    """When each segment says that it began, and how finely it says so, in the unit of X. NaN if none says."""
    times = [_setting(segment.settings, "Time") for segment in segments]
    if len(set(times)) > 1:
        dates = [_setting(segment.settings, "Date").replace("/", "-") for segment in segments]
        stamps = [f"{date} {time.replace(',', '.')}".strip() for date, time in zip(dates, times, strict=True)]
        seconds = parse_stamps(stamps, [segment.rows[0] + 1 for segment in segments], source, None)
        grain = [0.0 if "." in stamp else 1 / scale for stamp in stamps]
        return ((seconds - seconds[0]) / scale).tolist(), grain
    offsets = [_number(_setting(segment.settings, "X0")) for segment in segments]
    return offsets if len(set(offsets)) > 1 else [math.nan] * len(segments), [0.0] * len(segments)


def _write_clock(kept: list[str], segments: list[_Segment], scale: float, mark: str, source: str) -> None:
    """Give each row its time, from its segment's start and step."""
    follows = 0.0  # where the next row would be, with no pause
    for segment, start, grain in zip(segments, *_starts(segments, scale, source), strict=True):
        step = _step(segment.settings)
        if math.isnan(start) or abs(start - follows) < grain:
            start = follows
        own = [_number(kept[i].partition("\t")[0]) for i in segment.rows]
        for count, i in enumerate(segment.rows):
            since = own[count] - own[0]
            if math.isnan(since):
                since = count * step if count else 0.0
            time = start + since
            cell = "" if math.isnan(time) else f"{time:.7f}".replace(".", mark)
            kept[i] = cell + "\t" + kept[i].partition("\t")[2]
        follows = time + step


def _has_own_clock(kept: list[str], segments: list[_Segment]) -> bool:
    """Whether the rows have an X that runs on from segment to segment."""
    firsts = [_number(kept[segment.rows[0]].partition("\t")[0]) for segment in segments]
    return not math.isnan(firsts[0]) and (len(segments) == 1 or len(set(firsts)) > 1)


def labview_lines(lines: list[str], source: str) -> Measurement | None:
    """None for any other kind of file."""
    if not lines[0].startswith(_START):
        return None
    delimiter = "," if lines[0][len(_START) :].startswith(",") else "\t"
    settings: Settings = {}
    header: list[str] = []
    kept, segments, is_new = [""] * len(lines), list[_Segment](), True
    for i, line in enumerate(lines):
        cells = line.split(delimiter)
        if cells[0] == _NAMES:
            if header and _header(cells, settings) != header:
                raise InputError(f"{source}, line {i + 1}: a second header changes the columns. Split the file there.")
            if not header:
                header = _header(cells, settings)
                kept[i] = "\t".join(header)
        elif cells[0][:1].isalpha() or cells[0].startswith("*"):
            settings[cells[0]], is_new = cells[1:] or [""], True
        elif header and any(map(str.strip, cells)):
            if is_new:
                segments.append(_Segment(dict(settings), []))
            kept[i], is_new = "\t".join(cells[: len(header)]), False
            segments[-1].rows.append(i)
    if not header:
        raise InputError(f'{source} is a LabVIEW file with no "{_NAMES}" line after "{_END}". Save it again, whole.')
    stated = _setting(settings, "Decimal_Separator")
    mark = stated if stated in (".", ",") else "," if "," in _setting(settings, "Delta_X") else None
    if not segments or not (unit := unit_named(_x_unit(settings))):
        return Measurement(kept, mark, None, [])
    steps = sorted({step * SECONDS[unit] for segment in segments if not math.isnan(step := _step(segment.settings))})
    notes = []
    if len(steps) > 1:
        notes.append(
            f"{source}: its segments have different rates, with rows from {steps[0]:g} to {steps[-1]:g} s apart. "
            "Those that are slower than most are not used. Split the file to use them."
        )
    if not _has_own_clock(kept, segments):
        if steps or len(segments) > 1:
            _write_clock(kept, segments, SECONDS[unit], mark or ".", source)
        return Measurement(kept, mark, None, notes)
    in_blocks = _number(_setting(settings, "Samples")) != 1
    return Measurement(kept, mark, steps[0] if len(steps) == 1 and in_blocks else None, notes)
