"""The report page, in headless Chromium."""

import dataclasses
import shutil

import pytest
from playwright.sync_api import sync_playwright

import plantguard
from plantguard_hil.demo import CASES, play
from plantguard_hil.report import render
from support import FIXTURES, case, need, with_level

EVIL = "</script><img src=x onerror=\"document.title='owned'\"><!-- @DATA@ $x$ \\1"
QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


@pytest.fixture(scope="module")
def browser():
    need("chromium")
    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET)


@pytest.fixture
def show(browser, tmp_path):
    """Opens a page, and afterwards checks that it raised no error and fetched nothing."""
    page, trouble = browser.new_page(offline=True), []
    page.on("pageerror", lambda error: trouble.append(error))
    page.on("console", lambda message: trouble.append(message.text))
    page.on("request", lambda request: request.url.endswith("page.html") or trouble.append(request.url))

    def load(html):
        (tmp_path / "page.html").write_text(html, encoding="utf-8")
        page.goto((tmp_path / "page.html").as_uri())
        return page

    yield load
    page.close()
    assert trouble == []


def case_a_page(design, picture=None):
    return render(design, [play(design, plantguard.read_scenario(CASES[0], design), picture).timeline])


def test_the_slider_moves_the_state_and_its_next_set(show, two_tank):
    page, seen = show(case_a_page(two_tank)), []
    assert page.inner_text("#headline") == "Safe, within the stated bound"
    assert "could leave the domain" in page.inner_text("#readout")
    for k in "0", "60":
        page.fill("#slider", k)
        seen.append((page.get_attribute("#plane .state", "cx"), page.get_attribute("#plane .reach", "d")))
        assert page.inner_text("#readout").startswith(f"k = {k},")
        reach, dot = page.locator("#close-up .reach").bounding_box(), page.locator("#close-up .next").bounding_box()
        assert reach["x"] <= dot["x"] + dot["width"] / 2 <= reach["x"] + reach["width"]
    assert all(before != after for before, after in zip(*seen, strict=True))


@pytest.mark.parametrize("width", [360, 1280])
def test_names_stay_text_and_the_page_fits(show, two_tank, width, tmp_path):
    states = dataclasses.replace(two_tank.states, names=(EVIL, "h2"), units=("<b>", "&amp;"))
    page = show(case_a_page(dataclasses.replace(two_tank, name=EVIL, states=states), tmp_path / "plot.png"))
    page.set_viewport_size({"width": width, "height": 800})
    assert page.inner_text("#name") == EVIL
    assert f"{EVIL} (<b>) across, h2 (&amp;) up" == page.inner_text("#sets figcaption")
    assert page.locator("img, b").count() == 0
    assert page.locator("html").bounding_box()["width"] == page.evaluate("document.documentElement.scrollWidth")


def test_more_states_are_shown_in_pairs_and_a_refuted_design_as_such(show):
    design = case("four states").design
    assert show(render(design, [])).locator("#sets figure").count() == 6
    page = show(render(with_level(design, 3, h=design.levels[3].h * 1.01), []))
    assert page.inner_text("#headline") == "Not shown to be safe"
    assert "level 3" in page.inner_text("#sentences")


@pytest.mark.parametrize(
    ("source", "words"), [("recording-v1.pgr", "Of 30 recorded samples, 0 broke"), ("campaign-v1", "The promise held")]
)
def test_stored_recordings_and_campaigns_get_a_page(show, cli, tmp_path, source, words):
    assert cli("report", FIXTURES / source, "-o", tmp_path / "r.html")[0] == 0
    page = show((tmp_path / "r.html").read_text(encoding="utf-8"))
    assert words in page.inner_text("#sentences")
    assert page.locator("#tables tr").count() > 2
    assert page.is_visible("#slider")
