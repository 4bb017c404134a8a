"""The manual's links, the pages that the source names, and the names that the manual calls public."""

import re

import plantguard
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
