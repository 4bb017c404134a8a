"""Numbers that one process posts and another reads, in shared memory. Neither ever waits for the other."""

import mmap
import struct
import zlib
from collections.abc import Sequence

_SLOT = 2048  # bytes: room for every channel of the largest map, twice
SIZE = 3 * _SLOT
_LOOKS = 3  # a post takes microseconds, so a notice that is torn this often has a writer that died or was paused


class Notice:
    """One of the board's three notices, of `count` numbers. Only one process may post it."""

    def __init__(self, board: mmap.mmap, slot: int, count: int) -> None:
        self._board, self._at, self._numbers = board, slot * _SLOT, struct.Struct(f"{count}d")
        self._last: tuple[float, ...] | None = None

    def post(self, numbers: Sequence[float]) -> None:
        body = self._numbers.pack(*numbers)
        self._board[self._at : self._at + len(body) + 4] = body + zlib.crc32(body).to_bytes(4, "little")

    def read(self) -> tuple[float, ...] | None:
        """The latest whole notice, or None if there has been none."""
        for _ in range(_LOOKS):
            seen = self._board[self._at : self._at + self._numbers.size + 4]
            if zlib.crc32(seen[:-4]).to_bytes(4, "little") == seen[-4:]:
                self._last = self._numbers.unpack(seen[:-4])
                break
        return self._last
