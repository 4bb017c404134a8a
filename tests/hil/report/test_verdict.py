"""Green means that every check passed."""

import dataclasses
import json

import pytest

import plantguard
from plantguard_hil.report.page import page_of
from plantguard_hil.simulate.timeline import from_recording
from plantguard_runtime.core.caveats import UNCHECKED_LIMITS
from simulated import heater, record


def sentences(page):
    return " ".join(json.loads(page.html.split('type="application/json">')[1].split("</script>")[0])["sentences"])


@pytest.mark.parametrize("version", [1, 2])
def test_a_recording_at_three_times_the_bound_is_red_though_no_limit_broke(tmp_path, two_tank, version):
    record(tmp_path / "calm", two_tank, 1.0, version)
    x = record(tmp_path / "rough", two_tank, 3.0, version)
    assert page_of(tmp_path / "calm").status == "passed"
    page, totals = page_of(tmp_path / "rough"), from_recording(tmp_path / "rough")[2]
    assert (page.status, totals["violations"], totals["beyond_bound"]) == ("failed", 0, len(x) - 1)
    assert f"{len(x) - 1} broke the disturbance bound" in sentences(page)
    assert "verified" not in sentences(page)


def test_a_history_is_carried_across_files_and_not_across_a_missed_sample(tmp_path):
    design = heater(late=True)
    record(tmp_path / "whole", design, 1.0, 2)
    record(tmp_path / "rough", design, 30.0, 2)
    record(tmp_path / "missed", design, 1.0, 2, without=50)
    whole, rough, missed = (from_recording(tmp_path / name)[2] for name in ("whole", "rough", "missed"))
    assert (whole["beyond_bound"], rough["beyond_bound"]) == (0, 120 - max(design.history))
    assert (missed["beyond_bound"], missed["interrupted"]) == (0, 1)


@pytest.mark.parametrize(
    ("change", "caveat"), [({"without": 50}, "missed sample"), ({"delay": 0.05}, "DELAY NOT COVERED")]
)
def test_a_recording_that_was_not_checked_whole_is_amber(tmp_path, two_tank, change, caveat):
    record(tmp_path, two_tank, 1.0, 2, **change)
    page = page_of(tmp_path)
    assert page.status == "unchecked"
    assert caveat in " ".join(page.caveats)


def test_every_command_repeats_a_caveat_and_no_page_is_green(cli, tmp_path, monkeypatch):
    design, said = heater("park"), []
    monkeypatch.setattr("plantguard.commands.evidence.emit", lambda _, result, text: said.append((result, text)))
    plantguard.save(
        dataclasses.replace(design, origin=design.origin | {"caveats": [UNCHECKED_LIMITS]}), tmp_path / "d.npz"
    )
    (tmp_path / "s.toml").write_text("samples = 20", encoding="utf-8")
    for command in (
        ["simulate", tmp_path / "d.npz", tmp_path / "s.toml", "--report", tmp_path / "simulated.html"],
        ["campaign", tmp_path / "d.npz", "--samples", 1, "--workers", 1, "--out", tmp_path / "campaign"],
        ["report", tmp_path / "d.npz", "-o", tmp_path / "design.html"],
        ["demo", "--design", tmp_path / "d.npz", "--scenario", tmp_path / "s.toml", "--out", tmp_path / "demo"],
    ):
        cli(*command)
        result, text = said.pop()
        assert (result["caveats"], UNCHECKED_LIMITS in text) == ([UNCHECKED_LIMITS], True)
    pages = [path.read_text(encoding="utf-8") for path in tmp_path.rglob("*.html")]
    assert [('"status":"unchecked"' in page, "is verified" in page) for page in pages] == [(True, False)] * 4


def test_a_simulation_past_the_bound_is_red_even_where_the_margin_keeps_the_limits(cli, tmp_path):
    plantguard.save(heater(margin=2), tmp_path / "d.npz")
    (tmp_path / "s.toml").write_text('samples = 50\ndisturbance = "extreme"\ndisturbance_scale = 1.9', encoding="utf-8")
    status, output, _ = cli("simulate", tmp_path / "d.npz", tmp_path / "s.toml", "--report", tmp_path / "r.html")
    assert (status, "50 of 50 steps broke the disturbance bound" in output) == (0, True)
    assert '"status":"failed"' in (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "tripped at k = 3" in cli("simulate", tmp_path / "d.npz", tmp_path / "s.toml", "--on-fault", "failsafe")[1]
