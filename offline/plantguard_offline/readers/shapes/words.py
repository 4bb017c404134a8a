"""Words that stand for numbers, as `words` under `[data]` gives them."""

from collections.abc import Mapping
from decimal import Decimal

from ..cells import SWITCHES, tidy
from ..sheets import Row, Sheet, is_value


def _with_no_mark(number: float) -> str:
    """1.25 is 125e-2, which reads the same under either decimal mark."""
    sign, digits, exponent = Decimal(repr(number)).normalize().as_tuple()
    return ("-" if sign else "") + "".join(map(str, digits)) + (f"e{exponent}" if exponent else "")


def with_words_as_numbers(sheet: Sheet, words: Mapping[str, float]) -> Sheet:
    numbers = {word.lower(): _with_no_mark(number) for word, number in (SWITCHES | dict(words)).items()}

    def translated(row: Row) -> Row:
        if not any(map(is_value, row)):  # a header may use the same word as a name
            return row
        return [cell if cell[:1].isdigit() else numbers.get(tidy(cell).lower(), cell) for cell in row]

    rows = ((line, translated(row)) for line, row in sheet.rows)
    return sheet._replace(rows=rows, sample=list(map(translated, sheet.sample)))
