"""Every kind of clock gives the true seconds, and no period is made up or misread."""

import datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from log_forms import MATRIX, STEPS, T, U, X, matrix, plant, read, stamp, steps, text
from plantguard import PlantguardError
from plantguard_offline.readers.stamps import parse_stamps


def clock(seconds, whole="{}:{:02}:{:02}"):
    return whole.format(int(seconds // 3600), int(seconds // 60 % 60), int(seconds % 60))


def reversed_rows(content):
    header, *rows = content.splitlines()
    return "\n".join([header, *rows[::-1]]) + "\n"


CLOCKS = {
    "epoch ms": ("t", lambda t: str(1_700_000_000_000 + int(1e3 * t))),
    "epoch us": ("t", lambda t: str(1_700_000_000_000_000 + int(1e6 * t))),
    "epoch ns": ("t", lambda t: str(1_700_000_000_000_000_000 + int(1e9 * t))),
    "serial dates": ("t", lambda t: f"{45413.5 + t / 86400:.10f}"),
    "MATLAB's date numbers": ("t", lambda t: f"{739000 + t / 86400:.10f}"),
    "shares of a day": ("t", lambda t: f"{0.41 + t / 86400:.10f}"),
    "seconds since midnight": ("t", lambda t: f"{45413 + t}"),
    "msecs": ("t [msecs]", lambda t: str(1000 * t)),
    "tens of ms": ("t (10 ms)", lambda t: str(100 * t)),
    "hundredths": ("t (1/100 s)", lambda t: str(100 * t)),
    "minutes": ("t / min", lambda t: repr(t / 60)),
    "pandas' elapsed": ("t", lambda t: f"{int(86395 + t) // 86400} days {clock((86395 + t) % 86400):0>8}"),
    "Python's elapsed": ("t", lambda t: f'"{datetime.timedelta(seconds=86395 + t)}"'),
    ".NET's elapsed": ("t", lambda t: f"{int(86395 + t) // 86400}.{clock((86395 + t) % 86400):0>8}"),
    "past 24 h": ("t", lambda t: clock(86395 + t)),
    "past 1000 h": ("t", lambda t: clock(36_000_000 - 5 + t)),
    "before a trigger": ("t", lambda t: "-" * (t < 5) + clock(abs(t - 5))),
    "stopwatch over the hour": ("t", lambda t: clock((3595 + t) % 3600, "{1:02}:{2:02}.0")),
    "stated minutes and seconds": ("t (mm:ss)", lambda t: clock(55 + t, "{1:02}:{2:02}")),
    "milliseconds after a colon": ("t", lambda t: f"{clock(t)}:250"),
    "suffix": ("t", lambda t: f"{t}s"),
    "changing suffix": ("t", lambda t: f"{500 + 1000 * t:.0f} ms" if t < 1 else f"{t + 0.5} s"),
    "Go's": ("t", lambda t: f"1m{t - 5:.0f}s" if t >= 5 else f"{55 + t:.0f}s"),
    "ISO durations": ("t", lambda t: f"PT1M{t:.0f}S"),
    "a PLC's": ("t", lambda t: f"T#{t:.0f}s500ms"),
    "compact": ("t", stamp("%Y%m%d%H%M%S")),
    "day first, shown by the 31st": ("t", stamp("%d/%m/%Y %H:%M:%S")),
    "month first, shown by the 31st": ("t", stamp("%m/%d/%Y %H:%M:%S")),
    "time of day": ("t", stamp("%H:%M:%S")),
}


@pytest.mark.parametrize("kind", CLOCKS)
@pytest.mark.parametrize("order", [str, reversed_rows])
@pytest.mark.parametrize("time_column", ["t", None])
def test_each_clock_gives_the_true_seconds_in_either_order(tmp_path, kind, order, time_column):
    label, time = CLOCKS[kind]
    log = read(tmp_path, order(text(f"{label},Füll,pump", time=time)), plant(time_column=time_column))
    assert matrix(log) == pytest.approx(MATRIX, abs=2e-5)
    assert any("backwards" in note for note in log.notes) == (order is reversed_rows)


@pytest.mark.parametrize("label", ["t [ticks]", "t (m)", "time_ticks"])
def test_an_unknown_unit_is_refused_and_both_cures_work(tmp_path, label):
    content = text(f"{label},Füll,pump", time=lambda t: str(1000 * t))
    with pytest.raises(PlantguardError, match="unit that is not known"):
        read(tmp_path, content, plant(time_column=label))
    for cure in {"time_unit": "ms"}, {"row_interval": 1}:
        assert matrix(read(tmp_path, content, plant(time_column=label, data=cure))) == pytest.approx(MATRIX)


@pytest.mark.parametrize("time", [repr, stamp("%Y-%m-%d %H:%M:%S")])
@pytest.mark.parametrize("period", [0.5, 2, 60])
def test_a_clock_that_the_plant_file_does_not_name_can_still_contradict_it(tmp_path, time, period):
    with pytest.raises(PlantguardError, match=f'by column "t", rows are 1 s apart.*sample_time = {period}'):
        read(tmp_path, text(time=time), plant(time_column=None, sample_time=period))
    overruled = plant(time_column=None, sample_time=period, data={"row_interval": period})
    assert steps(tmp_path, reversed_rows(text(time=time)), overruled) == pytest.approx(STEPS)


def test_row_interval_says_what_it_overrules_and_spares_the_logs_of_collect(tmp_path):
    described = plant(data={"row_interval": 0.5})
    assert 'overrules column "t", which gives 1 s' in read(tmp_path, text(), described).notes[0]
    assert read(tmp_path, "# input_delay = 0.05 s\n" + text(), described).times == pytest.approx(T)


def test_arrays_are_held_to_their_clock_too(tmp_path):
    untimed = plant(time_column=None)
    assert steps(tmp_path, {"time": T[::-1], "Füll": X[::-1], "pump": U[::-1]}, untimed) == pytest.approx(STEPS)
    with pytest.raises(PlantguardError, match="rows are 3 s apart"):
        read(tmp_path, {"time": 3 * T, "Füll": X, "pump": U}, untimed)
    with pytest.raises(PlantguardError, match=r"0\.3 s apart"):
        steps(tmp_path, {"Ts": 0.3, "Füll": X, "pump": U}, untimed)


def test_a_counter_gives_the_order_and_no_period(tmp_path):
    log = read(tmp_path, reversed_rows(text("id,Füll,pump")), plant(time_column=None, sample_time=7))
    assert (log.times, log.states[:, 0].tolist()) == (None, X.tolist())


def test_milliseconds_with_no_unit_are_known_by_the_period(tmp_path):
    log = read(tmp_path, text(time=lambda t: str(1000 * t)), plant(time_column=None))
    assert (log.times, "units of 0.001 s" in log.notes[0]) == (pytest.approx(T), True)


def test_a_gap_in_an_unnamed_clock_is_not_a_step(tmp_path):
    content = text().replace("5.0,1032.75,2.0\n", "")
    assert steps(tmp_path, content, plant(time_column=None)) == pytest.approx(np.delete(STEPS, [4, 5], axis=0))


def test_stamps_coarser_than_the_rows_are_checked_by_their_mean(tmp_path):
    content = text(time=lambda t: stamp("%H:%M:%S")(t // 2))
    assert steps(tmp_path, content, plant(time_column=None, sample_time=0.5)) == pytest.approx(STEPS)
    with pytest.raises(PlantguardError, match=r"rows are 0\.5 s apart"):
        read(tmp_path, content, plant(time_column=None))


def test_a_first_column_that_falls_like_a_clock_is_asked_about(tmp_path):
    content = reversed_rows(text("aika,Füll,pump"))
    with pytest.raises(PlantguardError, match='"aika" falls by equal steps'):
        read(tmp_path, content, plant(time_column=None))
    assert matrix(read(tmp_path, content, plant(time_column="aika"))) == pytest.approx(MATRIX)
    assert read(tmp_path, content, plant(time_column=None, data={"row_interval": 1})).states[:, 0] == pytest.approx(
        X[::-1]
    )


def test_many_runs_of_one_step_are_not_shuffled(tmp_path):
    assert steps(tmp_path, np.column_stack([T % 2, X, U])) == pytest.approx(STEPS[::2])


def test_shuffled_rows_are_refused(tmp_path):
    with pytest.raises(PlantguardError, match="Sort them by time"):
        read(tmp_path, MATRIX[[3, 0, 7, 2, 9, 1, 11, 4, 10, 5, 8, 6]])


@pytest.mark.parametrize("form", ["{} -> ", "{} > ", "[{}] ", "[2024-03-01 {}] "])
def test_a_serial_monitors_wavering_stamps_are_the_clock_and_shift_no_column(tmp_path, form):
    stamps = (form.format(f"10:00:{t / 4 + 0.03 * (t % 2):06.3f}") for t in T)
    content = "".join(f"{stamp}{x},{u}\n" for stamp, x, u in zip(stamps, X, U, strict=True))
    numbered = {"state": [{"name": "x", "column": 1, "min": 0, "max": 2000, "operating": 9}], "time_column": None}
    numbered["input"] = [{"name": "u", "column": 2, "min": -5, "max": 5, "operating": 0}]
    log = read(tmp_path, content, plant(**numbered))
    assert (np.diff(log.times), log.states[:, 0]) == (pytest.approx(np.full(11, 0.25), rel=0.005), pytest.approx(X))


@given(st.lists(st.text("0123456789:.-/ TPdhms#", max_size=24) | st.text(max_size=8), max_size=6))
def test_any_stamps_read_or_are_refused_cleanly(cells):
    try:
        seconds = parse_stamps(cells, range(len(cells)), "log", None)
    except PlantguardError:
        return
    assert len(seconds) == len(cells)
    assert not np.isinf(seconds).any()


@given(
    st.integers(0, 10**7), st.integers(1, 3000), st.sampled_from(["pandas' elapsed", "Python's elapsed", "past 24 h"])
)
def test_elapsed_times_keep_any_interval(start, interval, kind):
    cells = [CLOCKS[kind][1](start + k * interval) for k in range(4)]
    assert np.diff(parse_stamps(cells, range(4), "log", None)).tolist() == [interval] * 3
