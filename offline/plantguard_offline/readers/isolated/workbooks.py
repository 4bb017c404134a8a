"""The sheets of an xlsx workbook as lines of text, after a look at what calamine would not notice or survive."""

import posixpath
import re
import zipfile
from collections import Counter
from typing import NamedTuple
from xml.etree import ElementTree

from plantguard_runtime.errors import InputError
from plantguard_runtime.files import MEGABYTE, open_archive

from . import workbook_cells
from .process import run_isolated

UNSAVED_CURE = "Open the workbook in a spreadsheet and save it again, or write values in place of the formulas."
_UNPACKED = 600 * MEGABYTE  # a little over the limit of a file, against zip bombs
_MOST_CELLS = 20_000_000  # calamine holds the whole rectangle around a sheet's cells, at 32 bytes each
_MOST_ROWS = 1 << 20  # of a sheet, in Excel
_FEW = 8  # formulas in a column: so many are totals under it, and more are the column itself
_PLACE = rb"""r=["']"""
_FORMULA = re.compile(
    rb'<(?:\w+:)?c [^<>]{0,200}?\br="([A-Z]{1,3})(\d+)"[^<>]{0,200}>\s*'
    rb"<(?:\w+:)?f\b[^<>]{0,400}?(?:/>|>[^<]*</(?:\w+:)?f>)"
    rb"\s*(?:<(?:\w+:)?v>([^<]*)<)?"
)


class Page(NamedTuple):
    lines: list[str]  # cells split by tabs
    unsaved: dict[int, str]  # a cell of each column whose formulas have no stored value
    notes: list[str]


def _column(letters: bytes) -> int:
    """From 0."""
    return sum((letter - ord("A") + 1) * 26**i for i, letter in enumerate(reversed(letters.upper()))) - 1


def _parts(archive: zipfile.ZipFile) -> dict[str, str]:
    """The part of the archive that holds each worksheet, by its title."""
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.get("Id"): link.get("Target", "") for link in links if link.get("Type", "").endswith("/worksheet")}
    return {
        sheet.get("name", ""): posixpath.normpath(posixpath.join("xl", targets[link])).lstrip("/")
        for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind("{*}sheets/{*}sheet")
        for key, link in sheet.attrib.items()
        if key.endswith("}id") and link in targets
    }


def _check_extent(xml: bytes) -> None:
    """Cells that only carry a style do not count: spreadsheets leave them far from the table."""
    filled = rb"""["'][^<>]{0,200}(?<!/)>"""
    letters = {found[1] for found in re.finditer(_PLACE + rb"([A-Za-z]{2,9})\d+" + filled, xml)}
    digits = rb"(\d+)" if letters else rb"(\d{7,})"  # 26 columns of a million rows are near enough the limit
    height = max(
        (int(found[1][:12]) for found in re.finditer(_PLACE + rb"[A-Za-z]+" + digits + filled, xml)), default=0
    )
    if height > _MOST_ROWS or height * max(map(_column, letters), default=0) > _MOST_CELLS:
        raise ValueError(f"a sheet spans more than {_MOST_CELLS:,} cells or {_MOST_ROWS:,} rows")


def _unsaved(xml: bytes, uncalculated: bool) -> list[tuple[bytes, bytes]]:
    """The column and row of each formula with no value. Some writers store 0 for all, and ask for a calculation."""
    if b"f>" not in xml and b"<f " not in xml and b":f " not in xml:
        return []
    formulas = [found for found in _FORMULA.finditer(xml) if b't="str"' not in found[0] or found[3]]
    zeros = uncalculated and all(found[3] in (None, b"", b"0") for found in formulas)
    return [(found[1], found[2]) for found in formulas if zeros or not found[3]]


def _page(text: str, formulas: list[tuple[bytes, bytes]], source: str) -> Page:
    lines, counts = text.split("\n"), Counter(letters for letters, _ in formulas)
    first = {letters: (letters + row).decode() for letters, row in reversed(formulas)}
    for letters, row in formulas:
        if counts[letters] <= _FEW and 0 < int(row) <= len(lines):  # a stored 0 is no reading
            cells = lines[int(row) - 1].split("\t")
            lines[int(row) - 1] = "\t".join("" if i == _column(letters) else cell for i, cell in enumerate(cells))
    return Page(
        lines=lines,
        unsaved={_column(letters): cell for letters, cell in first.items() if counts[letters] > _FEW},
        notes=[
            f"{source}: {len(formulas)} formulas have no stored value, first {first[letters]}. {UNSAVED_CURE}"
            for letters, _ in formulas[:1]
        ],
    )


def read_pages(raw: bytes, source: str, title: str | None) -> tuple[list[str], list[Page]]:
    """Every title, and the sheet with this one, or all of them."""
    try:
        with open_archive(raw, _UNPACKED) as archive:
            parts, formulas = _parts(archive), {}
            uncalculated = b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
            if len(set(parts.values())) < len(parts):
                raise ValueError("two sheets share one part")
            for name, part in parts.items():
                if title in (None, name):
                    _check_extent(xml := archive.read(part))
                    formulas[name] = _unsaved(xml, uncalculated)
                    del xml
        texts = run_isolated(workbook_cells.__name__, raw, *formulas).decode().split(workbook_cells.PAGE_END)
    except Exception as error:  # zipfile, zlib and the XML parser each have errors of their own
        raise InputError(f"{source} is not a readable xlsx workbook ({error}). Save it again, or export CSV.") from None
    return list(parts), [_page(text, found, source) for text, found in zip(texts, formulas.values(), strict=False)]
