"""Audits of a true oven's logs, against a design from another of its logs."""

import dataclasses
import datetime
import functools
import json
import shutil

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

import plantguard
from kettles import KETTLE, KINDS, kettle
from plantguard_hil.simulate.truth import PLANTS, hostile, play, routine_log
from plantguard_hil.simulate.truth.trials import write_log
from plantguard_offline.audit import auditor
from plantguard_offline.audit.auditor import audit_logs
from plantguard_offline.audit.page import render
from support import need

OVEN, ONSET = PLANTS["oven"].changed("design", bridge=1), 300
EVIL = "</title><img src=x onerror=alert(1)>"


@functools.cache
def design():
    return plantguard.design_plant(OVEN.table, [routine_log(OVEN, 3000)])


@functools.cache
def _clean():
    return routine_log(OVEN, 1200, seed=5)


def clean():
    return {name: column.copy() for name, column in _clean().items()}


@functools.cache
def unguarded():
    return hostile(OVEN, None, 1500)


def found(log, kind=None, **options):
    return [one for one in audit_logs(design(), log, **options).findings if kind in (None, one.kind)]


@pytest.fixture
def run(cli, tmp_path):
    plantguard.save(design(), tmp_path / "d.npz")

    def audit(log, *flags):
        if isinstance(log, str):
            (tmp_path / "log.csv").write_text(log, encoding="utf-8")
        else:
            write_log(tmp_path / "log.csv", log)
        return cli("audit", tmp_path / "d.npz", tmp_path / "log.csv", *flags)

    return audit


def test_a_clean_log_gives_no_finding(run):
    status, output, _ = run(clean(), "--json")
    result = json.loads(output)
    assert (status, result["samples"], result["findings"], result["new_design_due"]) == (0, 1200, [], False)


def test_a_weakening_heater_is_dated_and_calls_for_a_new_design():
    inputs = []

    def loss(k):
        return -inputs[-1] * 2e-4 * max(k - ONSET, 0)

    own = OVEN.controller(OVEN.drive(OVEN.start(0).u))

    def controller(*arguments):
        inputs.append(np.array(own(*arguments)))
        return inputs[-1]

    result = audit_logs(design(), play(OVEN, None, 1500, 2, controller=controller, load=loss).log)
    first = result.findings[0]
    assert (first.kind, "air kept reading below" in first.text) == ("drift", True)
    assert ONSET < first.time / OVEN.period <= ONSET + 500
    assert "drifted" in result.new_design_due


def test_a_drifting_sensor_is_dated():
    log = play(OVEN, None, ONSET + 500, 2, sensor=lambda k, x: x + 0.05 * max(k - ONSET, 0)).log
    assert found(log, "drift")[0].time / OVEN.period > ONSET


def test_a_frozen_sensor_is_dated_by_the_next_move_of_the_set_point():
    move = next(k for k in range(ONSET, 6000) if OVEN.set_point(k) != OVEN.set_point(k - 1))
    readings = []

    def frozen(k, x):
        readings.append(x)
        return readings[min(k, move - 20)]

    findings = found(play(OVEN, None, move + 80, 2, sensor=frozen).log)
    assert findings[0].time / OVEN.period >= move - 20
    assert any("may be stuck" in one.text for one in findings)


def test_unsafe_commands_are_found_before_the_limit_that_they_break(engine):
    trial, result = unguarded(), audit_logs(design(), unguarded().log, engine)
    air = trial.log["air"]
    assert result.count("past_limit") == ((air > 220) | (air < 140)).sum() > 0
    changed, outside, past = (
        next(one for one in result.findings if one.kind == kind) for kind in ("changed", "outside", "past_limit")
    )
    assert changed.time < outside.time <= past.time == trial.log["t"][air > 220][0]
    assert ("would have lowered heat" in changed.text, "air under 220 °C" in changed.text) == (True, True)
    assert "air was past its upper limit of 220" in past.text


def test_both_engines_find_the_same_across_gaps_and_restarts():
    need("cc")
    log = {name: np.delete(np.tile(column[:400], 2), np.s_[90:95]) for name, column in unguarded().log.items()}
    log["air"][30], log["heat"][50] = np.nan, np.nan
    python, c = (audit_logs(design(), log, engine).logs[0].played for engine in ("python", "c"))
    assert (python.codes != c.codes).any(axis=1).sum() <= 2  # at the set's very edge, the two solvers may differ
    np.testing.assert_allclose(python.errors, c.errors, atol=1e-9)


def test_without_a_compiler_a_long_log_is_played_in_python(monkeypatch, tmp_path):
    monkeypatch.setenv("CC", "no-such-compiler")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(auditor, "_WORTH_COMPILING", 10)
    result = audit_logs(design(), clean())
    assert (result.engine, "No C compiler" in result.notes[0], result.findings) == ("python", True, [])


def test_gaps_and_lost_inputs_are_no_findings_but_lost_and_absurd_readings_are():
    log = {name: np.delete(column, np.s_[100:160]) for name, column in clean().items()}
    log["t"] += 1000
    log["heat"][200] = np.nan
    assert found(log) == []
    log["air"][[400, 600, 601, 602]] = np.nan
    log["air"][800] = -999
    one, three, absurd = found(log, "bad_reading")
    assert [one.time, three.time, three.end, absurd.time] == log["t"][[400, 600, 602, 800]].tolist()
    assert ("from its model" in one.text, "fail-safe in 2 samples" in three.text) == (True, True)
    assert "air read -999" in absurd.text


@pytest.mark.parametrize("name", ["plain", "relay"])
def test_a_log_that_starts_or_resumes_in_mid_swing_gives_no_finding(name, engine):
    log = play(KETTLE, None, 500, controller=lambda x, reference, k, u: [100.0 * (k // 6 % 2)]).log
    rows = np.r_[105:200, 251:300, 303:400, 459:500]
    log = {key: column[rows] for key, column in log.items()}
    assert audit_logs(kettle(**KINDS[name]), log, engine).findings == []
    log["temp"][12] += 1
    assert audit_logs(kettle(**KINDS[name]), log, engine).findings[0].first_row == 12


def test_a_date_keeps_the_zone_that_the_log_gives_it(run):
    log = clean()
    log["air"][720] = np.nan
    start = datetime.datetime.fromisoformat("2025-03-01T08:00:00+01:00")
    for stamp, when in (datetime.datetime.isoformat, "09:00:00+01:00"), (datetime.datetime.timestamp, "08:00:00"):
        rows = zip(*log.values(), strict=True)
        lines = (f"{stamp(start + datetime.timedelta(seconds=t))},{x},{u}" for t, x, u in rows)
        (finding,) = json.loads(run("\n".join(["t,air,heat", *lines]), "--json")[1])["findings"]
        assert finding["when"] == f"2025-03-01 {when}"


def test_a_log_that_could_hardly_be_judged_is_not_called_clean():
    log = clean()
    log["heat"][600:] = np.nan
    assert "could not be judged" in audit_logs(design(), log, reading={"data": {"hold": "none"}}).notes[-1]
    log["heat"][1:] = np.nan
    with pytest.raises(plantguard.PlantguardError, match="1,200 of 1,200 samples could not be judged"):
        audit_logs(design(), log)


def test_a_loggers_code_for_an_overload_is_a_bad_reading():
    log = clean()
    log["air"][500] = 9.9e37
    assert [(one.kind, one.first_row) for one in found(log)] == [("bad_reading", 500)]


@pytest.mark.parametrize("size", [3, 6])
def test_a_spike_is_dated_and_is_not_put_down_to_wear(size):
    log = clean()
    log["air"][500] += size
    assert found(log)[0].time == log["t"][500]
    assert not any("wear" in one.text for one in found(log))


def test_an_end_that_is_not_protected_is_no_limit():
    one_sided = dataclasses.replace(design(), protect=("max",))
    assert audit_logs(one_sided, unguarded().log).count("past_limit") == (unguarded().log["air"] > 220).sum()


def test_a_faster_log_is_played_at_the_period_and_a_slower_one_is_refused():
    log = {name: np.repeat(column, 5) for name, column in clean().items()} | {"t": np.arange(6000.0)}
    result = audit_logs(design(), log)
    assert (result.samples, result.findings) == (1200, [])
    with pytest.raises(plantguard.PlantguardError, match="rows are 10 s apart"):
        audit_logs(design(), {name: column[::2] for name, column in clean().items()})


def test_a_log_from_another_tool_is_dated_by_its_own_stamps_and_sets_the_status(run):
    log, start = clean(), datetime.datetime(2025, 3, 1, 8)
    rows = [f"{start + datetime.timedelta(seconds=t)};{x};{u}" for t, x, u in zip(*log.values(), strict=True)]
    rows[720] = rows[720].replace(f";{log['air'][720]};", ";;")
    content = "\n".join(["Zeit;AIR;Heat", *rows]).replace(".", ",")
    status, output, _ = run(content, "--json")
    (finding,) = json.loads(output)["findings"]
    assert (status, finding["time"], finding["when"], finding["line"]) == (1, 3600, "2025-03-01 09:00:00", 722)
    status, output, _ = run(content, "--ignore", "bad_reading")
    assert (status, "2025-03-01 09:00:00. Bad reading. air had no reading" in output) == (0, True)
    assert 'no column "air"' in run(content.replace("AIR", "oven").replace("Zeit", "t"))[2]


def test_the_page_marks_each_finding_keeps_text_as_text_and_loads_nothing(tmp_path):
    need("chromium")
    states = dataclasses.replace(design().states, units=(EVIL,))
    result = audit_logs(dataclasses.replace(design(), name=EVIL, states=states), unguarded().log)
    (tmp_path / "page.html").write_text(render(result), encoding="utf-8")
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"), args=["--disable-gpu"])
        page, trouble = browser.new_page(offline=True, viewport={"width": 380, "height": 700}), []
        page.on("console", lambda message: trouble.append(message.text))
        page.on("request", lambda request: request.url.endswith("page.html") or trouble.append(request.url))
        page.goto((tmp_path / "page.html").as_uri())
        assert (page.inner_text("h1"), page.locator("img").count()) == (EVIL, 0)
        assert page.inner_text("#headline") == f"{len(result.findings)} findings in 1,500 samples"
        assert page.locator(".strip a").count() == page.locator("#findings li").count() == len(result.findings)
        past = next(one for one in result.findings if one.kind == "past_limit")
        mark, plot = page.locator("rect.past_limit").first, page.locator(".trend svg").first.bounding_box()
        assert (mark.bounding_box()["x"] - plot["x"]) / plot["width"] == pytest.approx(past.first_row / 1500, abs=0.01)
        mark.click()
        assert past.text in page.inner_text("li:target")
        page.click("li:target summary")
        assert page.locator("li:target path.logged").first.bounding_box()["height"] > 20
        assert (page.evaluate("document.documentElement.scrollWidth"), trouble) == (380, [])
