"""A file that is one JSON value: a list of records, a list for each column, or `columns` with `data`."""

import json
from collections.abc import Iterator

from plantguard_runtime.errors import InputError
from plantguard_runtime.files import MEGABYTE

from ..chosen_columns import MOST_CELLS
from ..isolated.workbook_cells import cell_text

_LARGEST = 100 * MEGABYTE  # parsed, it takes ten times as much
_FEWEST = 3  # rows: a shorter list is a setting, and no log

Record = dict[str, str]


def fields(record: dict[str, object], prefix: str = "") -> Record:
    """A nested field is named after its parents. Lists are left out."""
    found: Record = {}
    for key, value in record.items():
        name = " ".join((prefix + str(key)).split())
        if isinstance(value, dict):
            found |= fields(value, f"{name}.")
        elif name and not isinstance(value, list):
            found[name] = cell_text(value)
    return found


def _tables(value: object) -> Iterator[list[Record]]:
    """Each way in which some part of the value is a table."""
    if isinstance(value, list):
        items = [item for part in value for item in (part if isinstance(part, list) else [part])]
        yield [fields(item) for item in items if isinstance(item, dict)]
        for item in items[:_FEWEST]:
            yield from _tables(item)
    elif isinstance(value, dict):
        names, rows = value.get("columns"), value.get("data", value.get("values"))
        if isinstance(names, list) and isinstance(rows, list):
            yield [fields(dict(zip(names, row, strict=False))) for row in rows if isinstance(row, list)]
        lists = {name: part for name, part in value.items() if isinstance(part, list)}
        length = max(map(len, lists.values()), default=0)
        columns = {name: part for name, part in lists.items() if len(part) == length}
        if len(columns) > 1:
            yield [fields(dict(zip(columns, row, strict=True))) for row in zip(*columns.values(), strict=True)]
        for part in value.values():
            yield from _tables(part)


def json_lines(content: str, source: str) -> list[str] | None:
    """The largest table, as a header and rows that are split by tabs. None for any other kind of file."""
    if content[:100].lstrip()[:1] not in ("[", "{") or len(content) > _LARGEST:
        return None
    try:
        records = max(_tables(json.loads(content)), key=lambda table: sum(map(len, table)), default=[])
    except (ValueError, RecursionError, TypeError):
        return None
    names = list(dict.fromkeys(name for record in records for name in record))
    if len(records) < _FEWEST or len(names) < 2:
        raise InputError(f"{source} is JSON with no table in it. Give a list of samples, or a list for each channel.")
    if len(names) * len(records) > MOST_CELLS:
        raise InputError(f"{source} names {len(names):,} different values. Export only those of the plant.")
    return ["\t".join(names), *("\t".join(record.get(name, "") for name in names) for record in records)]
