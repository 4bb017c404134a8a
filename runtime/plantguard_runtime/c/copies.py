"""Several copies of the kernel in one file. Each then has its region's sizes and tables as constants."""

import re

_COMMENT = r"/\*.*?\*/"
# The kernel's style, which a compiler enforces here: whatever stands at file scope begins its line.
_DECLARED = (
    r"^#define (\w+)",
    r"^static [^=(\[]*?(\w+) ?[=(\[]",
    r"^(?:\}|typedef .*?) (\w+)(?: VECTOR\(.*\))?;",
    r"^(?:void|int) (pg_\w+)\(",
)
_ENUMERATION = r"^(?:typedef )?enum \{(.*?)\}"


def own_names(source: str) -> set[str]:
    """Those that the source declares at file scope."""
    code = re.sub(_COMMENT, "", source, flags=re.DOTALL)
    names = {name for pattern in _DECLARED for name in re.findall(pattern, code, re.MULTILINE)}
    for body in re.findall(_ENUMERATION, code, re.MULTILINE | re.DOTALL):
        names |= set(re.findall(r"(?:^|,)\s*(\w+)", body))
    return names


def numbered(source: str, names: set[str], region: int) -> str:
    """With the region's number after each of these names, and none left public. Region 0 keeps its private names."""

    def rename(found: re.Match[str]) -> str:
        word = found[0]
        return f"{word}_r{region}" if word in names and (region or word.startswith("pg_")) else word

    source = re.sub(r"^(void|int) pg_", r"static \1 pg_", source, flags=re.MULTILINE)
    return re.sub(rf"{_COMMENT}|(?:\.|->)\w+|\w+", rename, source, flags=re.DOTALL)
