"""LabVIEW measurement files (.lvm): blocks of settings, each followed by names and rows."""

import itertools
from typing import NamedTuple

from plantguard_runtime.errors import InputError

from ..cells import is_number, parse_number

_START, _NAMES, _END = "LabVIEW Measurement", "X_Value", "***End_of_Header***"


class Measurement(NamedTuple):
    lines: list[str]  # one header and its rows, split by tabs. Every other line is empty, so the numbering holds.
    mark: str | None
    period: float | None


def _header(names: list[str], settings: dict[str, list[str]]) -> list[str]:
    names = [name for name in names if name.strip()]
    names = names[:-1] if names[-1] == "Comment" else names
    timed = settings.get("X_Dimension", ["Time"])[0] == "Time"
    # With a clock for each channel, the settings leave an empty cell under each further clock.
    units = itertools.chain(["s" if timed else "-"], settings.get("Y_Unit_Label", []), itertools.repeat(""))
    return [
        f"{name}{i + 1} (s)" if i and name == _NAMES else f"{name} ({unit})" if unit else name
        for i, (name, unit) in enumerate(zip(names, units, strict=False))
    ]


def labview_lines(lines: list[str], source: str) -> Measurement | None:
    """None for any other kind of file."""
    if not lines[0].startswith(_START):
        return None
    delimiter = "," if lines[0][len(_START) :].startswith(",") else "\t"
    settings: dict[str, list[str]] = {}
    header: list[str] = []
    kept = [""] * len(lines)
    for i, line in enumerate(lines):
        cells = line.split(delimiter)
        if cells[0] == _NAMES:
            if header and _header(cells, settings) != header:
                raise InputError(f"{source}, line {i + 1}: a second header changes the columns. Split the file there.")
            if not header:
                header = _header(cells, settings)
                kept[i] = "\t".join(header)
        elif cells[0][:1].isalpha() or cells[0].startswith("*"):
            settings[cells[0]] = cells[1:] or [""]
        elif header:
            kept[i] = "\t".join(cells[: len(header)])
    if not header:
        raise InputError(f'{source} is a LabVIEW file with no "{_NAMES}" line after "{_END}". Save it again, whole.')
    stated = settings.get("Decimal_Separator", [""])[0]
    mark, step = stated if stated in (".", ",") else None, settings.get("Delta_X", [""])[0]
    period = parse_number(step, mark or ("," if "," in step else ".")) if is_number(step) else 0.0
    return Measurement(kept, mark, period if period > 0 and header[0].endswith("(s)") else None)
