"""Typed access to a TOML file, with messages that say where and what to change."""

import difflib
import tomllib
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from plantguard_runtime.core.design import Array
from plantguard_runtime.errors import InputError
from plantguard_runtime.files import MEGABYTE, PathLike, read_bytes

from ..readers.decoding import decode, quoted

_LARGEST = 1e30  # products of such numbers stay finite


def read_toml(path: PathLike) -> tuple[dict[str, Any], bool]:
    """The file's tables, and whether its encoding had to be guessed."""
    text = decode(read_bytes(path, MEGABYTE), str(path))
    try:
        return tomllib.loads(text.content.replace("\xa0", " ")), text.guessed
    except (ValueError, RecursionError) as error:
        raise InputError(
            f'{path} is not valid TOML: {error}. Text needs straight "quotes", numbers a decimal point, '
            "and paths forward slashes." + (" Save the file as UTF-8." if text.guessed else "")
        ) from None


class Section:
    """One table. A key that is not listed is an error, so that a misspelt one is never ignored."""

    def __init__(self, table: object, where: str, keys: Collection[str]) -> None:
        self.where = where
        if not isinstance(table, Mapping):
            raise self.error("this must be a table of keys and values.")
        self._table: Mapping[str, Any] = table
        for key in table:
            if key not in keys:
                close = difflib.get_close_matches(str(key)[:60].lower(), list(keys), 1)
                cure = f'Did you mean "{close[0]}"?' if close else f"Use only: {', '.join(keys)}."
                raise self.error(f"unknown key {quoted(key)}. {cure}")

    def __contains__(self, key: str) -> bool:
        return key in self._table

    def error(self, message: str) -> InputError:
        return InputError(f"{self.where}: {message}")

    def raw(self, key: str, default: object = None) -> Any:
        if key not in self._table and default is None:
            raise self.error(f'"{key}" is missing. Add it.')
        return self._table.get(key, default)

    def wrong(self, key: str, wanted: str) -> InputError:
        return self.error(f'"{key}" must be {wanted}, not {quoted(self._table.get(key))}.')

    def check_version(self, newest: int) -> None:
        if self.whole("format", 1, 10**9, 1) > newest:
            raise self.error(
                f"this file is newer than format {newest}, which this plantguard reads. Upgrade plantguard."
            )

    def number(self, key: str, default: float | None = None, least: float = -_LARGEST, most: float = _LARGEST) -> float:
        value = self.raw(key, default)
        if key not in self:
            return float(value)
        if (
            isinstance(value, bool)
            or not isinstance(value, int | float | np.number)
            or not -_LARGEST <= value <= _LARGEST
        ):
            raise self.wrong(key, "a finite number, without quotes")
        if not least <= value <= most:
            raise self.wrong(key, f"at least {least:g}" if value < least else f"at most {most:g}")
        return float(value)

    def whole(self, key: str, least: int, most: int, default: int | None = None) -> int:
        value = self.raw(key, default)
        if isinstance(value, bool) or not isinstance(value, int) or not least <= value <= most:
            raise self.wrong(key, f"a whole number from {least} to {most}")
        return value

    def flag(self, key: str, default: bool) -> bool:
        value = self.raw(key, default)
        if not isinstance(value, bool):
            raise self.wrong(key, "true or false")
        return value

    def text(self, key: str, default: str | None = None, choices: Collection[str] = ()) -> str:
        value = self.raw(key, default)
        if choices and not (isinstance(value, str) and value in choices):
            raise self.wrong(key, "one of " + ", ".join(f'"{choice}"' for choice in choices))
        if not isinstance(value, str) or len(value) > 500 or any(letter < " " for letter in value):
            raise self.wrong(key, "one short line of text in quotes")
        return "".join(filter(str.isprintable, value))  # invisible marks come in with pasted text

    def array(self, key: str, *shape: int | None, most: int = 200) -> Array:
        """Nested lists of numbers. None in the shape stands for any length from 1 to `most`."""
        wanted = "a list of " + " lists of ".join(f"1 to {most}" if size is None else str(size) for size in shape)
        try:
            array = np.asarray(self.raw(key))
        except (ValueError, OverflowError):
            raise self.wrong(key, f"{wanted} numbers") from None
        sizes = zip(array.shape, shape, strict=False)
        fits = array.ndim == len(shape) and all(0 < got <= most if want is None else got == want for got, want in sizes)
        if not fits or array.dtype.kind not in "fiu" or not (np.abs(array) <= _LARGEST).all():
            raise self.wrong(key, f"{wanted} finite numbers")
        return array.astype(np.float64)

    def section(self, key: str, keys: Collection[str]) -> "Section":
        return Section(self.raw(key, {}), f"{self.where}, [{key}]", keys)

    def sections(self, key: str, keys: Collection[str]) -> list["Section"]:
        tables = self.raw(key, [])
        if not isinstance(tables, list | tuple):
            raise self.error(f"write each {key} as [[{key}]], with double brackets.")
        labels = (
            quoted(table["name"]) if isinstance(table, Mapping) and "name" in table else i + 1
            for i, table in enumerate(tables)
        )
        return [
            Section(table, f"{self.where}, [[{key}]] {label}", keys)
            for table, label in zip(tables, labels, strict=True)
        ]
