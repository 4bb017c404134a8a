"""What the maps of Modbus and of OPC UA share. One file may serve both: each ignores the other's keys."""

import codecs
import difflib
import tomllib
from collections.abc import Collection, Sequence
from typing import Any

from ...errors import InputError
from ...files import MEGABYTE, PathLike, read_bytes

FORMAT_VERSION = 1
MOST_CHANNELS = 50  # of each kind: of two registers each, they fit one request
PLACE = (
    "table",
    "address",
    "type",
    "scale",
    "offset",
    "word_order",
    "byte_order",
    "node",
    "node_scale",
    "node_offset",
    "max_age",
)
HEARTBEAT = ("address", "table", "node")
MANUAL = ("address", "table", "bit", "auto", "node")
SMALLEST, _LARGEST = 1e-30, 1e30  # products and quotients of such numbers stay finite
_TOP = (
    "format", "unit", "word_order", "byte_order", "write_function", "stale_after", "max_age",
    "state", "load", "input", "heartbeat", "manual", "status_address", "security",
)  # fmt: skip
_LONGEST_TEXT = 500


class Keys:
    """One table of the file. A key that is not listed is an error, so that a misspelt one is never ignored."""

    def __init__(self, table: object, where: str, known: Collection[str]) -> None:
        if not isinstance(table, dict):
            raise InputError(f"{where} must be a table of keys and values.")
        self.table, self.where = table, where
        for key in sorted(table.keys() - known):
            close = difflib.get_close_matches(key[:60].lower(), list(known), 1)
            cure = f'Did you mean "{close[0]}"?' if close else f"The keys are {', '.join(known)}."
            raise InputError(f"{where}: unknown key {key[:60]!r}. {cure}")

    def _take(self, key: str, default: object, wanted: str, fits: bool) -> Any:
        if key not in self.table and default is None:
            raise InputError(f'{self.where}: "{key}" is missing. Add it: {wanted}.')
        if key in self.table and not fits:
            raise InputError(f'{self.where}: "{key}" must be {wanted}, not {repr(self.table[key])[:60]}.')
        return self.table.get(key, default)

    def whole(self, key: str, least: int, most: int, default: int | None = None) -> int:
        fits = type(value := self.table.get(key)) is int and least <= value <= most
        return int(self._take(key, default, f"a whole number from {least} to {most}", fits))

    def number(self, key: str, default: float | None, least: float = 0.0) -> float:
        value = self.table.get(key)
        fits = isinstance(value, int | float) and not isinstance(value, bool) and least <= abs(value) <= _LARGEST
        return float(self._take(key, default, f"a finite number{' other than 0' * bool(least)}, without quotes", fits))

    def choice(self, key: str, choices: Collection[object], default: object = None) -> str:
        fits = str(self.table.get(key)).strip().lower() in map(str, choices)
        return str(self._take(key, default, f"one of {', '.join(map(repr, choices))}", fits)).strip().lower()

    def text(self, key: str, wanted: str, default: str | None = None) -> str:
        fits = isinstance(value := self.table.get(key), str) and 0 < len(value.strip()) <= _LONGEST_TEXT
        return str(self._take(key, default, f"{wanted}, in quotes", fits)).strip()

    def name(self) -> str:
        return "".join(filter(str.isprintable, self.text("name", "the channel's name"))).strip()

    def section(self, key: str, known: Collection[str]) -> "Keys | None":
        return Keys(self.table[key], f"{self.where}, [{key}]", known) if key in self.table else None

    def channels(self, kind: str) -> list["Keys"]:
        """The [[state]], [[load]] or [[input]] sections."""
        tables, least = self.table.get(kind, []), 0 if kind == "load" else 1
        if not isinstance(tables, list) or not least <= len(tables) <= MOST_CHANNELS:
            raise InputError(
                f"{self.where} needs {least} to {MOST_CHANNELS} [[{kind}]] sections, with double brackets."
            )
        known = ("name", *PLACE, "feedback") if kind == "input" else ("name", *PLACE)
        return [Keys(table, f"{self.where}, [[{kind}]] {number}", known) for number, table in enumerate(tables, 1)]

    def feedback(self) -> "Keys | None":
        """Where an input is read back: its `feedback`, or else its own place. None with `feedback = false`."""
        given = self.table.get("feedback", True)
        if isinstance(given, bool):
            return self if given else None
        return self.section("feedback", PLACE)


def _tables(path: PathLike) -> dict[str, Any]:
    content = read_bytes(path, MEGABYTE)
    try:
        text = content.decode("utf-16" if content.startswith((codecs.BOM_LE, codecs.BOM_BE)) else "utf-8-sig")
    except UnicodeError:
        text = content.decode("cp1252", errors="replace")
    try:
        return tomllib.loads("\n".join(text.replace("\xa0", " ").splitlines()))
    except (ValueError, RecursionError) as error:
        raise InputError(
            f'{path} is not valid TOML: {error}. Put text in straight "quotes", and write numbers as 0.001 or 40.'
        ) from None


def read_keys(path: PathLike) -> Keys:
    """The top of the file."""
    tables = _tables(path)
    if type(version := tables.get("format")) is int and version > FORMAT_VERSION:
        raise InputError(
            f"{path} is a map of format {version}, and this plantguard reads {FORMAT_VERSION}. Upgrade it."
        )
    top = Keys(tables, str(path), _TOP)
    top.whole("format", 1, FORMAT_VERSION, 1)
    names = [keys.name() for kind in ("state", "load", "input") for keys in top.channels(kind)]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f'{path}: the name "{name}" is used twice. Give each channel one section.')
    return top


def order_of(mapped: Sequence[str], names: Sequence[str], kind: str, where: str) -> list[int]:
    """Where each of the plant's `names` is among the map's. The two must hold the same channels."""
    if sorted(mapped) != sorted(names):  # names that differ only in case are the same, unless that is ambiguous
        folded, wanted = [name.casefold() for name in mapped], [name.casefold() for name in names]
        if sorted(folded) != sorted(set(wanted)) or len(folded) != len(wanted):
            raise InputError(
                f"{where} has the {kind}s {list(mapped)}, and the plant has {list(names)}. "
                f"Give each of the plant's one [[{kind}]] section, under its own name."
            )
        mapped, names = folded, wanted
    return [mapped.index(name) for name in names]
