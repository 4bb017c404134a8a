"""Write TOML values, so that a user's text stays text."""

import json
from collections.abc import Mapping

import numpy as np


def toml_value(value: object) -> str:
    """Strings, finite numbers, booleans and lists of them are spelt in TOML as in JSON."""
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{toml_value(key)} = {toml_value(inner)}" for key, inner in value.items()) + " }"
    plain = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    return json.dumps(plain, ensure_ascii=False, allow_nan=False).replace("\x7f", "\\u007f")


def toml_lines(table: Mapping[str, object]) -> list[str]:
    return [f"{key} = {toml_value(value)}" for key, value in table.items() if value is not None]
