"""The map file: which register holds each channel. docs/modbus.md lists its keys."""

import dataclasses
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from ...core.design import Channels
from ...errors import InputError
from ...files import PathLike
from ..rigs.map_keys import FORMAT_VERSION as FORMAT_VERSION
from ..rigs.map_keys import HEARTBEAT, MANUAL, SMALLEST, Keys, order_of, read_keys
from ..rigs.map_keys import MOST_CHANNELS as MOST_CHANNELS
from .registers import BIT_TABLES, TABLES, TYPES, WORD_ORDERS, WRITABLE, Register

_STALE_AFTER = 3  # periods: a controller that writes once a period, on its own clock, can be nearly two behind
_STATUS_ADDRESS = 9000  # beyond the registers that most devices have


@dataclass(frozen=True, kw_only=True)
class ManualFlag(Register):
    """The plant is in manual while this register, or one `bit` of it, is anything but `auto`."""

    bit: int | None = None
    auto: int = 0

    def is_set(self, raw: float) -> bool:
        return (int(raw) if self.bit is None else int(raw) >> self.bit & 1) != self.auto

    def raw_for(self, manual: bool) -> int:
        return (int(not self.auto) if manual else self.auto) << (self.bit or 0)


@dataclass(frozen=True, kw_only=True)
class RegisterMap:
    states: tuple[Register, ...]
    inputs: tuple[Register, ...]
    loads: tuple[Register, ...] = ()
    feedback: tuple[Register, ...] = ()  # where each input is read back; empty if some input cannot be
    heartbeat: Register | None = None
    manual: ManualFlag | None = None
    unit: int = 1
    write_function: int = 16
    stale_after: int = _STALE_AFTER
    status_address: int = _STATUS_ADDRESS  # where --serve-modbus shows how the guard stands
    where: str = "the map"

    @property
    def readings(self) -> tuple[Register, ...]:
        return self.states + self.loads

    @property
    def registers(self) -> tuple[Register, ...]:
        """Each one once."""
        apart = [register for register in self.feedback if register not in self.inputs]
        return (*self.readings, *self.inputs, *apart, *filter(None, [self.heartbeat, self.manual]))

    def ordered(self, states: Sequence[str], inputs: Sequence[str], loads: Sequence[str] = ()) -> "RegisterMap":
        """With exactly these channels, in this order. With no `loads`, any that the map has are left out."""
        return dataclasses.replace(
            self,
            states=self._named(self.states, states, "state"),
            inputs=self._named(self.inputs, inputs, "input"),
            loads=self._named(self.loads, loads, "load") if loads else (),
            feedback=self._named(self.feedback, inputs, "input") if self.feedback else (),
        )

    def fitted(self, states: Channels, inputs: Channels, loads: Channels | None = None) -> "RegisterMap":
        """Ordered as these channels are. Each register must hold its channel's whole range."""
        fitted = self.ordered(states.names, inputs.names, loads.names if loads else ())
        self._check_spans(fitted.states, states)
        self._check_spans(fitted.inputs, inputs)
        self._check_spans(fitted.feedback, inputs)
        if loads:
            self._check_spans(fitted.loads, loads)
        return fitted

    def _check_spans(self, registers: Sequence[Register], channels: Channels) -> None:
        for register, lower, upper in zip(registers, channels.lower, channels.upper, strict=False):
            (low, high), slack = register.span, 1e-9 * (upper - lower)
            if lower < low - slack or upper > high + slack:
                raise InputError(
                    f'{self.where}: the register of "{register.name}" holds only {low:g} to {high:g}, and its '
                    f"limits are {lower:g} and {upper:g}. Correct its type, scale or offset."
                )

    def _named(self, registers: Sequence[Register], names: Sequence[str], kind: str) -> tuple[Register, ...]:
        return tuple(registers[i] for i in order_of([one.name for one in registers], names, kind, self.where))


def read_register(keys: Keys, top: Keys, name: str, tables: Collection[str] = TABLES) -> Register:
    table = keys.choice("table", tables, "holding")
    register = Register(
        name=name,
        table=table,
        address=keys.whole("address", 0, 0xFFFF),
        type=keys.choice("type", ["bit"], "bit") if table in BIT_TABLES else keys.choice("type", TYPES, "int16"),
        scale=keys.number("scale", 1.0, SMALLEST),
        offset=keys.number("offset", 0.0),
        word_order=keys.choice("word_order", WORD_ORDERS, top.choice("word_order", WORD_ORDERS, "big")),
        byte_order=keys.choice("byte_order", WORD_ORDERS, top.choice("byte_order", WORD_ORDERS, "big")),
    )
    if register.addresses[-1] > 0xFFFF:
        raise InputError(f"{keys.where}: a {register.type} takes two registers, and 65535 is the last.")
    return register


def _feedback(top: Keys) -> tuple[Register, ...]:
    registers = []
    for keys in top.channels("input"):
        if (place := keys.feedback()) is None:
            return ()
        registers.append(read_register(place, top, keys.name()))
    return tuple(registers)


def _manual(top: Keys) -> ManualFlag | None:
    if (keys := top.section("manual", MANUAL)) is None:
        return None
    place, bit = read_register(keys, top, "[manual]"), None
    if "bit" in keys.table:
        bit = keys.whole("bit", 0, 0 if place.type == "bit" else 15)
    return ManualFlag(
        name=place.name,
        table=place.table,
        address=place.address,
        type="bit" if place.type == "bit" else "uint16",
        byte_order=place.byte_order,
        bit=bit,
        auto=keys.whole("auto", 0, 0xFFFF if bit is None and place.type != "bit" else 1, 0),
    )


def _check_apart(mapped: RegisterMap) -> None:
    owners: dict[tuple[str, int], Register] = {}
    for register in mapped.registers:
        for address in register.addresses:
            if (other := owners.setdefault((register.table, address), register)) is not register:
                raise InputError(
                    f'{mapped.where}: "{other.name}" and "{register.name}" share {register.table} register {address}. '
                    "Correct an address: a 32-bit type takes two registers."
                )


def read_map(path: PathLike) -> RegisterMap:
    top = read_keys(path)
    beat = top.section("heartbeat", HEARTBEAT)
    mapped = RegisterMap(
        states=tuple(read_register(keys, top, keys.name()) for keys in top.channels("state")),
        loads=tuple(read_register(keys, top, keys.name()) for keys in top.channels("load")),
        inputs=tuple(read_register(keys, top, keys.name(), WRITABLE) for keys in top.channels("input")),
        feedback=_feedback(top),
        heartbeat=read_register(beat, top, "[heartbeat]", WRITABLE) if beat else None,
        manual=_manual(top),
        unit=top.whole("unit", 0, 255, 1),
        write_function=int(top.choice("write_function", (16, 6), 16)),
        stale_after=top.whole("stale_after", 1, 1000, _STALE_AFTER),
        status_address=top.whole("status_address", 0, 0xFFFF, _STATUS_ADDRESS),
        where=str(path),
    )
    _check_apart(mapped)
    if mapped.write_function == 6 and any(len(register.addresses) > 1 for register in mapped.inputs):
        raise InputError(
            f"{path}: write_function = 6 would change a 32-bit input one half at a time, through a value that nobody "
            "checked. Use 16, or a 16-bit type."
        )
    return mapped
