"""The manual's links, and the names, keys, numbers and flags that it shares with the code."""

import dataclasses
import re
import shlex

import pytest

import plantguard
from manual import blocks
from plantguard.cli import build_parser
from plantguard_offline.readers.options import DataOptions
from plantguard_offline.spec import channel_keys, plant_file
from plantguard_runtime.links.rigs import map_keys
from plantguard_runtime.records.modes import MODES
from support import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
SOURCE_FOLDERS = ("plantguard", "runtime", "offline", "hil", "deploy", "tools", "benchmarks", "tests")
SOURCE_SUFFIXES = {".py", ".c", ".h", ".ino", ".js", ".html", ".toml", ".service"}


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)


def links(page):
    """Each local link, as its file and its anchor."""
    found = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose(page))
    return [((page.parent / name).resolve() if name else page, anchor) for name, anchor in found]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_leads_to_a_file_and_a_heading():
    broken = [
        (page.name, target.name, anchor)
        for page in PAGES
        for target, anchor in links(page)
        if not target.exists() or (anchor and anchor not in anchors(target))
    ]
    assert broken == []


def test_the_readme_links_to_every_page():
    assert set(PAGES[1:]) - {target for target, _ in links(PAGES[0])} == set()


def test_every_page_that_the_source_names_exists():
    named = {
        (name, path.name)
        for folder in SOURCE_FOLDERS
        for path in (ROOT / folder).rglob("*")
        if path.suffix in SOURCE_SUFFIXES
        for name in re.findall(r"docs/[\w-]+\.md", path.read_text(encoding="utf-8", errors="replace"))
    }
    assert named
    assert [(name, source) for name, source in named if not (ROOT / name).exists()] == []


def test_every_public_name_is_in_the_manual():
    text = prose(ROOT / "docs" / "embedding.md")
    assert [name for name in plantguard.__all__ if not re.search(rf"`{name}\b", text)] == []


@pytest.mark.parametrize(
    ("pages", "keys"),
    [
        (["plant-file"], [*plant_file._TOP, *plant_file._DESIGN, *channel_keys.STATE_KEYS, *channel_keys.INPUT_KEYS]),
        (["plant-file"], [field.name for field in dataclasses.fields(DataOptions)]),
        (["modbus", "opcua"], [*map_keys._TOP, *map_keys.PLACE, *map_keys.MANUAL]),
    ],
)
def test_every_key_is_in_the_manual(pages, keys):
    text = "".join((ROOT / "docs" / f"{page}.md").read_text(encoding="utf-8") for page in pages)
    assert [key for key in keys if not re.search(rf"^\[{key}]|`\[*{key}\b", text, re.MULTILINE)] == []


@pytest.mark.parametrize(("page", "names"), [("safety", plantguard.Standing.__members__), ("operating", MODES)])
def test_the_numbers_that_a_plc_reads_are_those_of_the_manual(page, names):
    rows = re.findall(r"^\| ([\d, ]+) \| (`.*?`) \|", prose(ROOT / "docs" / f"{page}.md"), re.MULTILINE)
    listed = [pair for numbers, words in rows for pair in zip(numbers.split(", "), words.split(", "), strict=True)]
    assert listed == [(str(number), f"`{name}`") for number, name in enumerate(names)]


def test_every_command_that_no_walkthrough_runs_has_real_flags():
    text = "\n".join(blocks(page, "console") for page in PAGES).replace("\\\n", " ")
    commands = re.findall(r"(?:^|/bin/)plantguard (.*)", text, re.MULTILINE)
    assert commands
    for command in commands:
        assert build_parser().parse_args(shlex.split(command, comments=True)).handler
