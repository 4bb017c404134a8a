"""Numbers in 16-bit registers, and in single bits. A bit is kept as a word that is 0 or 1."""

import math
import struct
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ..rigs.rounding import Float32

TABLES = ("holding", "input", "coil", "discrete")
BIT_TABLES, WRITABLE = ("coil", "discrete"), ("holding", "coil")
TYPES = {"int16": "h", "uint16": "H", "int32": "i", "uint32": "I", "float32": "f"}  # and their codes in `struct`
WORD_ORDERS = ("big", "little")  # the high word or byte first, or the low one
_LONGEST_BLOCK = 123  # registers in one request, by the specification
_LARGEST_FLOAT = 3.4e38
_SAME = 1e-7  # of a step: decimal scales such as 0.1 are not exact in binary


@dataclass(frozen=True, kw_only=True)
class Register:
    """One channel's place: `value = scale * raw + offset`."""

    name: str
    address: int
    table: str = "holding"
    type: str = "int16"
    scale: float = 1.0
    offset: float = 0.0
    word_order: str = "big"
    byte_order: str = "big"  # within each word

    @property
    def addresses(self) -> range:
        return range(self.address, self.address + (2 if self.type.endswith("32") else 1))

    @property
    def _raw_range(self) -> tuple[float, float]:
        if self.type == "float32":
            return -_LARGEST_FLOAT, _LARGEST_FLOAT
        if self.type == "bit":
            return 0, 1
        count = 1 << 16 * len(self.addresses)
        return (0, count - 1) if self.type.startswith("u") else (-count // 2, count // 2 - 1)

    @property
    def span(self) -> tuple[float, float]:
        """The least and the greatest value that it can hold."""
        low, high = sorted(self.scale * raw + self.offset for raw in self._raw_range)
        return low, high

    @property
    def _code(self) -> str:
        return ">H" if self.type == "bit" else ">" + TYPES[self.type]

    def _ordered(self, words: Sequence[int]) -> list[int]:
        if self.byte_order == "little" and self.type != "bit":
            words = [word >> 8 | (word & 0xFF) << 8 for word in words]
        return list(words if self.word_order == "big" else reversed(words))

    def raw(self, table: Mapping[int, int]) -> float:
        words = self._ordered([table[address] for address in self.addresses])
        raw: float = struct.unpack(self._code, struct.pack(f">{len(words)}H", *words))[0]
        return raw

    def value(self, table: Mapping[int, int]) -> float:
        return self.scale * self.raw(table) + self.offset

    def words(self, value: float) -> dict[int, int]:
        """The nearest value that it can hold, by address. Past its span it saturates."""
        low, high = self._raw_range
        raw = min(max((value - self.offset) / self.scale, low), high)
        packed = struct.pack(self._code, raw if self.type == "float32" else round(raw))
        words = self._ordered(struct.unpack(f">{len(self.addresses)}H", packed))
        return dict(zip(self.addresses, words, strict=True))

    def around(self, value: float) -> tuple[float, float]:
        raw = (value - self.offset) / self.scale
        if self.type == "float32":
            sides = Float32().around(raw)
        elif abs(raw - round(raw)) <= _SAME:
            return value, value
        else:
            sides = math.floor(raw), math.ceil(raw)
        if sides[0] == sides[1]:
            return value, value
        below, above = sorted(self.scale * side + self.offset for side in sides)
        return below, above

    def step(self, lower: float, upper: float) -> float:
        if self.type != "float32":
            return abs(self.scale)
        return abs(self.scale) * Float32().step((lower - self.offset) / self.scale, (upper - self.offset) / self.scale)


class Block(NamedTuple):
    """Neighbouring registers, which one request can carry."""

    table: str
    address: int
    size: int

    @property
    def addresses(self) -> range:
        return range(self.address, self.address + self.size)

    def holds(self, register: Register) -> bool:
        return register.table == self.table and register.address in self.addresses

    def __str__(self) -> str:
        last = f"s {self.address} to {self.addresses[-1]}" if self.size > 1 else f" {self.address}"
        noun = {"coil": "coil", "discrete": "discrete input"}.get(self.table, f"{self.table} register")
        return noun + last


def blocks(registers: Iterable[Register]) -> list[Block]:
    """A gap starts a new block: many devices refuse a request that touches an address which they do not have."""
    found: list[Block] = []
    for register in sorted(registers, key=lambda register: (register.table, register.address)):
        size = len(register.addresses)
        follows = found and (found[-1].table, found[-1].addresses.stop) == (register.table, register.address)
        if follows and found[-1].size + size <= _LONGEST_BLOCK:
            found[-1] = found[-1]._replace(size=found[-1].size + size)
        else:
            found.append(Block(register.table, register.address, size))
    return found
