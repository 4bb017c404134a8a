"""The `[data]` section of a plant file, which `init --data` also fills."""

import dataclasses

from ..readers.options import DataOptions
from ..readers.stamps import SECONDS
from .toml_reader import Section


def data_options(table: object, where: str) -> DataOptions:
    section = Section(table, where, [field.name for field in dataclasses.fields(DataOptions)])
    choices = {"decimal": (".", ","), "time_unit": tuple(SECONDS)}
    words = ("encoding", "decimal", "time_format", "time_unit", "sheet", "variable")
    return DataOptions(
        drop_outliers=section.whole("drop_outliers", 0, 10_000, 0),
        input_tolerance=section.number("input_tolerance", 0.0, 0.0, 0.2),
        **{key: section.text(key, choices=choices.get(key, ())) for key in words if key in section},
    )
