"""The map file: which register holds each channel. docs/rigs.md lists its keys."""

import codecs
import dataclasses
import difflib
import tomllib
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

from ...core.design import Channels
from ...errors import InputError
from ...files import MEGABYTE, PathLike, read_bytes
from .registers import TABLES, TYPES, WORD_ORDERS, Register

FORMAT_VERSION = 1
MOST_CHANNELS = 50  # of two registers each, they fit one request
_TOP = ("format", "unit", "word_order", "write_function", "stale_after", "state", "input", "heartbeat")
_REGISTER = ("name", "table", "address", "type", "scale", "offset", "word_order")
_STALE_AFTER = 3  # periods: a controller that writes once a period, on its own clock, can be nearly two behind
_LARGEST, _SMALLEST = 1e30, 1e-30  # products and quotients of such numbers stay finite


@dataclass(frozen=True, kw_only=True)
class RegisterMap:
    states: tuple[Register, ...]
    inputs: tuple[Register, ...]
    heartbeat: Register | None = None
    unit: int = 1
    write_function: int = 16
    stale_after: int = _STALE_AFTER
    where: str = "the map"

    def ordered(self, states: Sequence[str], inputs: Sequence[str]) -> "RegisterMap":
        """With exactly these channels, in this order."""
        return dataclasses.replace(
            self, states=self._named(self.states, states, "state"), inputs=self._named(self.inputs, inputs, "input")
        )

    def fitted(self, states: Channels, inputs: Channels) -> "RegisterMap":
        """Ordered as these channels are. Each register must hold its channel's whole range."""
        fitted = self.ordered(states.names, inputs.names)
        for channels, registers in (states, fitted.states), (inputs, fitted.inputs):
            for register, lower, upper in zip(registers, channels.lower, channels.upper, strict=True):
                (low, high), slack = register.span, 1e-9 * (upper - lower)
                if lower < low - slack or upper > high + slack:
                    raise InputError(
                        f'{self.where}: the register of "{register.name}" holds only {low:g} to {high:g}, and its '
                        f"limits are {lower:g} and {upper:g}. Correct its type, scale or offset."
                    )
        return fitted

    def _named(self, registers: Sequence[Register], names: Sequence[str], kind: str) -> tuple[Register, ...]:
        mapped = [register.name for register in registers]
        if sorted(mapped) != sorted(names):  # names that differ only in case are the same, unless that is ambiguous
            folded, wanted = [name.casefold() for name in mapped], [name.casefold() for name in names]
            if sorted(folded) != sorted(set(wanted)) or len(folded) != len(wanted):
                raise InputError(
                    f"{self.where} has the {kind}s {mapped}, and the plant has {list(names)}. "
                    f"Give each of the plant's one [[{kind}]] section, under its own name."
                )
            mapped, names = folded, wanted
        return tuple(registers[mapped.index(name)] for name in names)


class _Keys:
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

    def number(self, key: str, default: float, least: float = 0.0) -> float:
        value = self.table.get(key)
        fits = isinstance(value, int | float) and not isinstance(value, bool) and least <= abs(value) <= _LARGEST
        return float(self._take(key, default, f"a finite number{' other than 0' * bool(least)}, without quotes", fits))

    def choice(self, key: str, choices: Collection[object], default: object = None) -> str:
        fits = str(self.table.get(key)).strip().lower() in map(str, choices)
        return str(self._take(key, default, f"one of {', '.join(map(repr, choices))}", fits)).strip().lower()

    def name(self) -> str:
        name = self.table.get("name")
        fits = isinstance(name, str) and 0 < len(name.strip()) <= 500
        return "".join(filter(str.isprintable, self._take("name", None, "the channel's name, in quotes", fits))).strip()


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


def _registers(top: _Keys, kind: str) -> tuple[Register, ...]:
    tables = top.table.get(kind, [])
    if not isinstance(tables, list) or not 1 <= len(tables) <= MOST_CHANNELS:
        raise InputError(f"{top.where} needs 1 to {MOST_CHANNELS} [[{kind}]] sections, with double brackets.")
    registers = []
    for number, table in enumerate(tables, 1):
        keys = _Keys(table, f"{top.where}, [[{kind}]] {number}", _REGISTER)
        register = Register(
            name=keys.name(),
            table=keys.choice("table", TABLES if kind == "state" else TABLES[:1], "holding"),  # the other is read-only
            address=keys.whole("address", 0, 0xFFFF),
            type=keys.choice("type", TYPES, "int16"),
            scale=keys.number("scale", 1.0, _SMALLEST),
            offset=keys.number("offset", 0.0),
            word_order=keys.choice("word_order", WORD_ORDERS, top.choice("word_order", WORD_ORDERS, "big")),
        )
        if register.addresses[-1] > 0xFFFF:
            raise InputError(f"{keys.where}: a {register.type} takes two registers, and 65535 is the last.")
        registers.append(register)
    return tuple(registers)


def read_map(path: PathLike) -> RegisterMap:
    tables = _tables(path)
    if type(version := tables.get("format")) is int and version > FORMAT_VERSION:
        raise InputError(
            f"{path} is a map of format {version}, and this plantguard reads {FORMAT_VERSION}. Upgrade it."
        )
    top = _Keys(tables, str(path), _TOP)
    top.whole("format", 1, FORMAT_VERSION, 1)
    states, inputs, heartbeat = _registers(top, "state"), _registers(top, "input"), None
    if "heartbeat" in tables:
        address = _Keys(tables["heartbeat"], f"{path}, [heartbeat]", ["address"]).whole("address", 0, 0xFFFF)
        heartbeat = Register(name="[heartbeat]", address=address)
    owners: dict[tuple[str, int], str] = {}
    for register in *states, *inputs, *filter(None, [heartbeat]):
        if register.name in owners.values():
            raise InputError(f'{path}: the name "{register.name}" is used twice. Give each channel one section.')
        for address in register.addresses:
            if (other := owners.setdefault((register.table, address), register.name)) != register.name:
                raise InputError(
                    f'{path}: "{other}" and "{register.name}" share {register.table} register {address}. '
                    "Correct an address: a 32-bit type takes two registers."
                )
    write_function = int(top.choice("write_function", (16, 6), 16))
    if write_function == 6 and any(len(register.addresses) > 1 for register in inputs):
        raise InputError(
            f"{path}: write_function = 6 would change a 32-bit input one half at a time, through a value that nobody "
            "checked. Use 16, or a 16-bit type."
        )
    return RegisterMap(
        states=states,
        inputs=inputs,
        heartbeat=heartbeat,
        unit=top.whole("unit", 0, 255, 1),
        write_function=write_function,
        stale_after=top.whole("stale_after", 1, 1000, _STALE_AFTER),
        where=str(path),
    )
