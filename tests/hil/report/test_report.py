"""The report page, in headless Chromium."""

import dataclasses
import re
import shutil

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

import plantguard
from plantguard_hil.campaigns.episodes import ATTACKS, episode
from plantguard_hil.demo import CASES, play
from plantguard_hil.report import render, render_path
from plantguard_hil.report.outlines import covered_outlines
from plantguard_offline.geometry import corners
from simulated import filtered, heater, record
from simulated_cone import cone_design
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


def colour(page, selector, style):
    return page.locator(selector).first.evaluate("(node, style) => getComputedStyle(node)[style]", style)


def test_a_recording_has_the_time_of_day_and_no_table_is_cut_off_on_a_phone(show, tmp_path):
    record(tmp_path / "run", heater(), 3.0, 2)
    page = show(render_path(tmp_path / "run"))
    assert page.inner_text("#readout").startswith("k = 0, 2026-03-01 12:00:00, covered")
    assert "12:01:40" in page.text_content("#signals")
    assert "2026-03-01 12:00:01+02:00" in page.inner_text("#tables")
    for html in render_path(tmp_path / "run"), render_path(FIXTURES / "campaign-v1"):
        page = show(html)
        for width in 320, 768, 1024:
            page.set_viewport_size({"width": width, "height": 800})
            assert page.locator(".scroll").evaluate_all("all => all.every(one => one.scrollWidth <= one.clientWidth)")


def test_emergencies_are_red_and_rounding_noise_is_zero(show, two_tank):
    page = show(case_a_page(two_tank))
    assert colour(page, "#signals .emergency", "stroke") == "rgb(198, 40, 40)"
    assert page.evaluate("[format(1.279e-13, 100), format(1.279e-13, 1e-12)]") == ["0", "1.279e-13"]


def test_a_history_design_shows_its_prediction_and_its_step_response(show):
    page = show(render(heater(late=True), []))
    data = page.evaluate("data")
    assert page.is_visible("#prediction .predicted") and page.is_visible("#steps .response")
    assert np.array(data["prediction"]["predicted"]) == pytest.approx(np.array(data["prediction"]["measured"]), abs=1)
    response = np.array(data["steps"]["changes"])[0, :, 0]
    assert (data["steps"]["sizes"], response[-1]) == ([10], pytest.approx(8, abs=0.5))
    assert response[np.array(data["steps"]["seconds"]) <= 3] == pytest.approx(0, abs=0.01)
    assert "terminal set" not in page.inner_text("main")


def test_a_filter_is_described_with_no_word_of_a_domain_or_a_level(show, cli, tmp_path):
    plantguard.save(heater(), design := tmp_path / "design.npz")
    attack = 'kind = "bias", channel = "command", value = [100], clip = true, flag = false, start = 20, stop = 79'
    (scenario := tmp_path / "attack.toml").write_text(f"samples = 80\nattack = [{{ {attack} }}]")
    _, text, errors = cli("simulate", design, scenario, "--report", tmp_path / "page.html")
    assert "(the command is unsafe)" in text, errors
    page = show((tmp_path / "page.html").read_text(encoding="utf-8"))
    text += page.inner_text("body") + " ".join(page.evaluate("data.reasons"))
    assert not {"domain", "level", "levels"} & set(re.findall("[a-z]+", text))


def test_the_drawn_outline_of_a_filter_is_the_edge_of_what_it_covers():
    design = filtered(2, 1, 1.1)
    (edge,), centre = covered_outlines(design, [(0, 1)]), design.states.operating
    assert all(design.covers(centre + 0.98 * (point - centre)) for point in edge)
    assert not any(design.covers(centre + 1.1 * (point - centre)) for point in edge)
    assert not all(design.covers(corner) for corner in corners(design.states.lower, design.states.upper))


def test_twelve_states_are_guarded_and_get_a_small_page_that_shows_each_once(show, tmp_path):
    design = filtered(12, 2, 0.9)
    story = dataclasses.replace(episode(design, 0, ATTACKS.index("edge"), 400)[1], disturbance="worst")
    played = play(design, story, tmp_path / "plot.png")
    assert (played.result["guarded"]["broken"], played.result["guarded"]["changed_commands"] > 0) == ([], True)
    page = show(html := render(design, [played.timeline]))
    assert len(html) < 400_000
    assert page.evaluate("data.sets.flatMap(set => set.pair)") == list(range(12))
    assert page.evaluate("data.sets.every(set => set.domain.length > 3)")


def test_a_curved_plant_is_plotted_across_its_range_with_each_region(show, two_tank):
    design = cone_design()
    page = show(render(design, []))
    captions = page.locator("#profiles figcaption").all_inner_texts()
    assert captions[0].startswith("Gain from valve to level") and captions[1].startswith("Slowest time constant")
    lefts = [box.bounding_box()["x"] for box in page.locator("#profiles .region").all()]
    assert len(lefts) == len(design.regions) == page.locator("#region-table tr").count() - 1 and lefts == sorted(lefts)
    assert page.is_visible("#prediction") and page.is_hidden("#fit")
    assert show(render(two_tank, [])).is_hidden("#regions")
