"""The `[data]` section of a plant file, which `init --data` also fills."""

import dataclasses
from collections.abc import Mapping

from ..readers.options import HOLDS, INPUT_ROWS, DataOptions
from ..readers.stamps import SECONDS
from .toml_reader import Section

NUMERIC_KEYS = ("drop_outliers", "input_tolerance", "row_interval")


def _words(section: Section) -> dict[str, float]:
    table = section.raw("words")
    if not isinstance(table, Mapping) or not all(str(word)[:1].isalpha() for word in table):
        raise section.wrong("words", "a number for each word, such as { heating = 1, cooling = -1 }")
    words = Section(table, f"{section.where}, words", table)
    return {word: words.number(word) for word in table}


def stated_options(options: DataOptions) -> dict[str, object]:
    """The section that gives these options."""
    return {key: value for key, value in vars(options).items() if value != getattr(DataOptions, key)}


def data_options(table: object, where: str) -> DataOptions:
    section = Section(table, where, [field.name for field in dataclasses.fields(DataOptions)])
    choices = {"decimal": (".", ","), "time_unit": tuple(SECONDS), "hold": HOLDS, "input_row": INPUT_ROWS}
    words = ("encoding", "decimal", "time_format", "time_unit", "sheet", "variable", "hold", "input_row")
    return DataOptions(
        drop_outliers=section.whole("drop_outliers", 0, 10_000, 0),
        input_tolerance=section.number("input_tolerance", 0.0, 0.0, 0.2),
        row_interval=section.number("row_interval", least=1e-9, most=1e7) if "row_interval" in section else None,
        words=_words(section) if "words" in section else None,
        **{key: section.text(key, choices=choices.get(key, ())) for key in words if key in section},
    )
