"""A program's periodic report among its other messages, as Klipper writes it: `Stats 5.0: bed: temp=52.0 pwm=0.5`."""

import re
from collections import Counter
from collections.abc import Sequence

from ..headers import names_counter

_REPORT = re.compile(r"([^\W\d]\w{0,30}) (\d{1,12}(?:\.\d{1,9})?): +(?=(?:[\w.-]{1,60}: +)?[\w.]{1,60}=)")
_FEWEST = 3  # reports in the sample: fewer are boot text


def _flattened(line: str, word: str) -> str:
    """The pairs of one report, each named after its group. Empty for any other line."""
    found = _REPORT.match(line)
    if not found or found[1] != word:
        return ""
    pairs, group = [f"{word if names_counter(word) else 'time'}={found[2]}"], ""
    for token in line[found.end() :].split():
        if token.endswith(":"):
            group = re.sub(r"\W", "_", token[:-1]) + "."
        elif "=" in token:
            pairs.append(group + token)
    return ",".join(pairs)


def report_lines(lines: list[str], sample: Sequence[str]) -> list[str] | None:
    """The reports as plain pairs, with every other line empty. None for any other kind of file."""
    words = Counter(found[1] for found in map(_REPORT.match, sample) if found)
    if not words:
        return None
    word, count = words.most_common(1)[0]
    if count < max(_FEWEST, sum(line[:1].isdigit() for line in sample)):
        return None
    return [_flattened(line, word) for line in lines]
