import csv
import dataclasses
import errno
import os

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import plantguard
from plantguard import Guard, PlantguardError
from plantguard_runtime.core.decision import REASONS
from plantguard_runtime.design_file import to_bytes
from plantguard_runtime.records import recorder as recorders
from plantguard_runtime.records.recorder import Recorder
from plantguard_runtime.records.recording import Record, RecordCodec, segment_header
from plantguard_runtime.records.replay import csv_lines, replay
from support import FIXTURES

DESIGN = plantguard.load(FIXTURES / "design-v1.npz")
CODEC, RUN = RecordCodec(2, 3), {"id": "a", "started": "b", "engine": "osqp"}
HEADER = segment_header(RUN, to_bytes(DESIGN))
SAMPLE = (FIXTURES / "recording-v1.pgr").read_bytes()


def records(count):
    guard, emergency = Guard(DESIGN), False
    for k in range(count):
        x, command = np.array([0.0, 0.0] if k % 50 == 0 else [0.033, 0.033]), None if k % 50 == 1 else np.zeros(3)
        u, now, reason, level = guard.step(x, command, False)
        values = *x, *(np.full(3, np.nan) if command is None else command), *u
        yield Record(k, k, k, 0, 0, 0, level, REASONS.index(reason), command is not None, False, emergency, values)
        emergency = now


def test_the_stored_sample_of_format_1_replays_whole():
    result = replay(FIXTURES / "recording-v1.pgr")
    assert (result.samples, result.mismatches, result.gaps) == (30, 0, 0)
    assert 0 < result.emergency_samples < 30


def test_disk_use_is_bounded_and_what_is_left_still_replays(tmp_path):
    limit = 4 * (len(HEADER) + 5000)
    (tmp_path / "notes.txt").write_text("mine")
    recorder = Recorder(tmp_path, HEADER, limit, pytest.fail)
    for record in records(700):
        recorder.write(CODEC.pack(record))
        assert sum(path.stat().st_size for path in tmp_path.glob("*.pgr")) <= limit
    recorder.close()
    result = replay(tmp_path)
    assert (result.runs, result.gaps, result.mismatches) == (1, 1, 0)
    assert 100 < result.samples < 700
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_a_full_disk_is_reported_and_recording_resumes(tmp_path, monkeypatch):
    warnings, real, room = [], os.write, [10 * CODEC.size + 7]

    def write(file, data):
        if room[0] <= 0:
            raise OSError(errno.ENOSPC, "No space left on device")
        count = real(file, data[: room[0]])
        room[0] -= count
        return count

    recorder = Recorder(tmp_path, HEADER, 10**7, warnings.append)
    monkeypatch.setattr(recorders.os, "write", write)
    monkeypatch.setattr(recorders, "_RETRY", 0.0)
    for record in records(30):
        room[0] = 10**9 if record.slot == 20 else room[0]
        recorder.write(CODEC.pack(record))
    recorder.close()
    assert "No space left" in warnings[0]
    assert (replay(tmp_path).samples, replay(tmp_path).mismatches) == (20, 0)


def test_a_changed_decision_is_noticed(tmp_path):
    rows = list(records(10))
    rows[4] = rows[4]._replace(values=(*rows[4].values[:-1], 0.5))
    rows[7] = rows[7]._replace(reason=REASONS.index("detector alarm"))
    (tmp_path / "r.pgr").write_bytes(HEADER + b"".join(map(CODEC.pack, rows)))
    assert (replay(tmp_path / "r.pgr").mismatches, replay(tmp_path / "r.pgr").first_mismatch) == (2, 4)


@given(st.integers(0, 30 * CODEC.size))
def test_a_cut_recording_reads_up_to_its_last_whole_record(tmp_path, cut):
    (tmp_path / "r.pgr").write_bytes(SAMPLE[: len(SAMPLE) - cut])
    assert replay(tmp_path / "r.pgr").samples == (30 * CODEC.size - cut) // CODEC.size


@given(st.integers(0, len(SAMPLE)), st.binary(min_size=1, max_size=8))
def test_damage_is_refused_or_skipped_and_never_misread(tmp_path, at, patch):
    (tmp_path / "r.pgr").write_bytes(SAMPLE[:at] + patch + SAMPLE[at + len(patch) :])
    try:
        result = replay(tmp_path / "r.pgr")
    except PlantguardError:
        return
    assert result.mismatches == 0


def test_a_newer_recording_asks_for_an_upgrade(tmp_path):
    (tmp_path / "r.pgr").write_bytes(SAMPLE[:5] + b"\x63" + SAMPLE[6:])
    with pytest.raises(PlantguardError, match="Upgrade"):
        replay(tmp_path / "r.pgr")


def test_names_stay_text_in_the_csv(tmp_path):
    named = dataclasses.replace(DESIGN, states=dataclasses.replace(DESIGN.states, names=("=cmd()", 'a,"b')))
    (tmp_path / "r.pgr").write_bytes(segment_header(RUN, to_bytes(named)) + b"".join(map(CODEC.pack, records(2))))
    header, _, missing = csv.reader(csv_lines(tmp_path / "r.pgr"))
    assert header[3:5] == ["'=cmd()", 'a,"b']
    assert (missing[3:6], missing[header.index("reason")]) == (["0.033", "0.033", ""], "no command")


def test_a_disk_that_is_full_at_the_start_is_reported_once_and_recorded_on_later(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    warnings, rows = [], list(map(CODEC.pack, records(6)))
    monkeypatch.setattr(recorders, "_RETRY", 0.0)
    with monkeypatch.context() as patch:
        patch.setattr(recorders.os, "write", full)
        recorder = Recorder(tmp_path, HEADER, 10**7, warnings.append)
        list(map(recorder.write, rows[:3]))
    list(map(recorder.write, rows[3:]))
    recorder.close()
    assert [warning.split(":")[0] for warning in warnings] == ["Recording paused", "Recording resumed."]
    assert (replay(tmp_path).samples, len(list(tmp_path.iterdir()))) == (3, 1)
