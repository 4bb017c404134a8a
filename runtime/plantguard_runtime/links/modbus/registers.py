"""Numbers in 16-bit registers."""

import math
import struct
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ..rigs.rounding import Float32

TABLES = ("holding", "input")
TYPES = {"int16": "h", "uint16": "H", "int32": "i", "uint32": "I", "float32": "f"}  # and their codes in `struct`
WORD_ORDERS = ("big", "little")  # the high word first, or the low one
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

    @property
    def addresses(self) -> range:
        return range(self.address, self.address + (1 if self.type.endswith("16") else 2))

    @property
    def _raw_range(self) -> tuple[float, float]:
        if self.type == "float32":
            return -_LARGEST_FLOAT, _LARGEST_FLOAT
        count = 1 << 16 * len(self.addresses)
        return (0, count - 1) if self.type.startswith("u") else (-count // 2, count // 2 - 1)

    @property
    def span(self) -> tuple[float, float]:
        """The least and the greatest value that it can hold."""
        low, high = sorted(self.scale * raw + self.offset for raw in self._raw_range)
        return low, high

    def _ordered(self, words: Sequence[int]) -> list[int]:
        return list(words if self.word_order == "big" else reversed(words))

    def raw(self, table: Mapping[int, int]) -> float:
        words = self._ordered([table[address] for address in self.addresses])
        raw: float = struct.unpack(">" + TYPES[self.type], struct.pack(f">{len(words)}H", *words))[0]
        return raw

    def value(self, table: Mapping[int, int]) -> float:
        return self.scale * self.raw(table) + self.offset

    def words(self, value: float) -> dict[int, int]:
        """The nearest value that it can hold, by address. Past its span it saturates."""
        low, high = self._raw_range
        raw = min(max((value - self.offset) / self.scale, low), high)
        packed = struct.pack(">" + TYPES[self.type], raw if self.type == "float32" else round(raw))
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

    def __str__(self) -> str:
        last = f"s {self.address} to {self.addresses[-1]}" if self.size > 1 else f" {self.address}"
        return f"{self.table} register{last}"


def blocks(registers: Iterable[Register]) -> list[Block]:
    """A gap starts a new block: many devices refuse a request that touches an address which they do not have."""
    found: list[Block] = []
    for register in sorted(registers, key=lambda register: (register.table, register.address)):
        size = len(register.addresses)
        if found and (found[-1].table, found[-1].addresses.stop) == (register.table, register.address):
            found[-1] = found[-1]._replace(size=found[-1].size + size)
        else:
            found.append(Block(register.table, register.address, size))
    return found
