"""Bytes to text, for every file that a user types or saves."""

import codecs
import re
from typing import NamedTuple

from plantguard_runtime.errors import InputError

LONGEST_LINE = 100_000  # characters: room for 2,000 columns. A longer line is not split.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Text(NamedTuple):
    content: str  # with "\n" as the only line end
    guessed: bool  # the file is not Unicode, so its letters beyond ASCII may be wrong


def _marked(raw: bytes) -> str | None:
    head = raw[:4000]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    for mark, encoding in _MARKS:
        # Boot noise can look like a UTF-16 mark, but has few zeros after it.
        if raw.startswith(mark) and (mark == codecs.BOM_UTF8 or even + odd > len(head) / 10):
            return encoding
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _either(line: bytes) -> str:
    """Line by line, because boot noise can sit above a header that is sound UTF-8."""
    try:
        return line.decode()
    except UnicodeError:
        return line.decode("cp1252", "replace")


def decode(raw: bytes, source: str, encoding: str | None = None) -> Text:
    """A byte-order mark wins, then `encoding`, then UTF-8. Anything else is read as Windows-1252."""
    known = _marked(raw) or encoding
    guessed = False
    try:
        content = raw.decode(known, "replace") if known else raw.decode()
    except UnicodeError:
        content, guessed = "".join(map(_either, raw.splitlines(keepends=True))), True
    except (LookupError, ValueError):
        raise InputError(f'{source}: "{encoding}" is not a text encoding. Use a name such as "cp1250".') from None
    if "\r" in content:
        content = (
            re.sub(r"\r\r?\n?", "\n", content)
            if "\r\r\n" in content
            else content.replace("\r\n", "\n").replace("\r", "\n")
        )
    return Text(content.replace("\ufeff", "").rstrip("\x1a\x00"), guessed)


def quoted(value: object) -> str:
    """A user's value for a message: short, and free of control characters."""
    text = "".join(letter if letter.isprintable() else "?" for letter in str(value)[:61])
    return f'"{text[:57]}..."' if len(text) > 60 else f'"{text}"'
