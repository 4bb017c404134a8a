"""Replay of guards that remember: the filter, a history, coasting and trips."""

import csv
import dataclasses

import numpy as np
import pytest

from loop_support import Bench, filter_design
from plantguard import PlantguardError
from plantguard_runtime.records.as_log import recorded_runs
from plantguard_runtime.records.recording import read_segments
from plantguard_runtime.records.replay import csv_lines, replay
from support import FIXTURES, need


@pytest.fixture(params=["coast", "filter", "history"])
def bench(request, two_tank):
    """Honest, unsafe and missing commands, then a trip."""
    design = two_tank if request.param == "coast" else filter_design((2, 2) if request.param == "history" else (1, 1))
    bench = Bench(design, lambda x, reference, k: [0.6 - 0.01 * (k % 9), -1, -1], coast=2, on_fault="failsafe")
    bench.wire.tamper = lambda k, u: None if k % 20 > 13 else u
    bench.run(110)
    bench.rig.x = bench.rig.x - np.array([0.05, 0.0])
    bench.run(10)
    assert bench.tally.trips == 1
    return bench


def test_a_whole_recording_is_reproduced_and_a_changed_decision_is_noticed(bench, tmp_path):
    result = replay(bench.save(tmp_path / "r.pgr"))
    assert (result.samples, result.mismatches, result.unchecked) == (120, 0, 0)
    rows = list(bench.records)
    rows[57] = rows[57]._replace(values=(*rows[57].values[:-1], rows[57].values[-1] + 0.05))
    assert replay(bench.save(tmp_path / "r.pgr", rows)).first_mismatch == 57


def test_the_other_engine_reproduces_it(bench, tmp_path):
    need("cc")
    result = replay(bench.save(tmp_path / "r.pgr"), "c")
    assert (result.mismatches, result.unchecked <= 1) == (0, True)


def test_what_a_gap_hides_is_unchecked_and_never_a_mismatch(bench, tmp_path, cli):
    for start, stop in (0, 14), (30, 35), (50, 57), (100, 113):
        result = replay(bench.save(tmp_path / "r.pgr", bench.records[:start] + bench.records[stop:]))
        assert (result.gaps, result.mismatches) == (1, 0)
        assert (result.unchecked > 0) == (stop < 110)
        # A calm input remembers its past for long, but nothing before the gap or after the trip is in doubt.
        assert result.unchecked <= (max(111 - stop, 0) if bench.design.calm else result.samples / 4)
    status, output, _ = cli("replay", bench.save(tmp_path / "r.pgr", bench.records[14:]))
    assert (status, "could NOT BE CHECKED" in output, "Every decision" in output) == (0, True, False)


def test_no_gap_excuses_an_input_past_its_limit(bench, tmp_path):
    rows = bench.records[14:]
    rows[0] = rows[0]._replace(values=(*rows[0].values[:-1], 9.0))
    assert replay(bench.save(tmp_path / "r.pgr", rows)).first_mismatch == 14


def test_the_csv_has_the_boards_time_of_day_and_the_health(two_tank, tmp_path):
    bench = Bench(two_tank)
    bench.run(1)
    row = bench.records[0]._replace(clock=1772332201.25, fault=1, tripped=True)
    (exported,) = csv.DictReader(csv_lines(bench.save(tmp_path / "r.pgr", [row])))
    assert [exported[key] for key in ("time of day", "fault", "tripped")] == [
        "2026-03-01T08:00:01.250+05:30",
        "misfit",
        "1",
    ]


def test_version_1_gets_its_time_of_day_from_its_start():
    (segment,) = read_segments(FIXTURES / "recording-v1.pgr")
    first = next(csv.DictReader(csv_lines(FIXTURES / "recording-v1.pgr")))
    assert (first["time of day"][:19], first["fault"]) == (segment.run["started"][:19], "")


def test_the_stored_sample_of_format_2_replays_whole():
    result, (segment,) = replay(FIXTURES / "recording-v2.pgr"), read_segments(FIXTURES / "recording-v2.pgr")
    assert (result.samples, result.mismatches, result.unchecked, segment.run["coast"]) == (30, 0, 0, 2)
    last = list(segment.records())[-1]
    assert (last.fault, last.fault_state, last.tripped, last.was_tripped) == (1, 1, True, True)
    assert segment.time_of_day(last).isoformat() == "2026-03-01T08:00:29+05:30"


@pytest.mark.parametrize("damage", [(b'"coast": 2', b'"coast":-2'), (b'"failsafe"', b'"failsaff"')])
def test_damaged_options_are_refused(tmp_path, damage):
    (tmp_path / "r.pgr").write_bytes((FIXTURES / "recording-v2.pgr").read_bytes().replace(*damage, 1))
    with pytest.raises(PlantguardError, match="header"):
        replay(tmp_path / "r.pgr")


def test_no_channels_name_collides_with_a_column_of_the_csv(two_tank, tmp_path):
    states = dataclasses.replace(two_tank.states, names=("Level", "t"))
    inputs = dataclasses.replace(two_tank.inputs, names=("pump", "pump command", "guard t"))
    bench = Bench(dataclasses.replace(two_tank, states=states, inputs=inputs))
    bench.run(3)
    header, *_, last = csv.reader(csv_lines(bench.save(tmp_path / "r.pgr")))
    row, record = dict(zip(header, last, strict=True)), bench.records[-1]
    assert len({name.casefold() for name in header}) == len(header)
    assert [float(row[name]) for name in states.names + inputs.names] == [*record.values[:2], *record.values[-3:]]
    assert (row["guard level"], row["mode"], row["standing"]) == (str(record.level), "tracking", "promised")


def test_a_gap_parts_a_recording_into_two_logs(two_tank, tmp_path):
    bench = Bench(two_tank)
    bench.run(10)
    first, second = recorded_runs(bench.save(tmp_path / "r.pgr", bench.records[:4] + bench.records[6:]))
    assert (first.time.tolist(), second.time.tolist()) == ([0, 1, 2, 3], [6, 7, 8, 9])
    assert [*second.x[0], *second.command[0], *second.u[0]] == list(bench.records[6].values)


def test_the_stored_sample_of_format_3_replays_whole():
    result, rows = replay(FIXTURES / "recording-v3.pgr"), list(csv.DictReader(csv_lines(FIXTURES / "recording-v3.pgr")))
    assert (result.samples, result.mismatches, result.unchecked) == (30, 0, 0)
    assert [rows[k]["mode"] for k in (0, 12, 15, 29)] == ["tracking", "manual", "handover", "tracking"]
    assert float(rows[12]["u1"]) == -0.5
