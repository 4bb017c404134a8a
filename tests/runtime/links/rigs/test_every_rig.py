"""One suite over every kind of rig."""

import itertools
import time

import numpy as np
import pytest

from plantguard_runtime.core.design import Polytope
from plantguard_runtime.errors import LinkError
from plantguard_runtime.events import Event
from plantguard_runtime.links.rigs import RigAbsent, open_rig
from rig_bench import FAILSAFE, KINDS, MAP, Bench, soon, spec
from support import wait_for

pytestmark = pytest.mark.filterwarnings("ignore:set(Daemon|Name):DeprecationWarning")  # inside pyserial's rfc2217


@pytest.fixture(params=KINDS)
def bench(request, tmp_path):
    with Bench(request.param, tmp_path) as bench:
        yield bench


def applied(rig, k):
    return rig.sample(k, soon()) - 10


def drive(rig, numbers, u):
    """One sample and its command, once the rig answers."""
    wait_for(lambda: rig.sample(next(numbers), soon(0.5)) is not None, "a reading")
    rig.sample(k := next(numbers), soon())
    rig.command(k, np.array(u))


def test_it_reads_applies_and_stops_within_the_limits(bench, monkeypatch):
    rig = bench.switch_on().open(upper=99.906, cuts=Polytope(np.ones((1, 2)), np.array([150.0004])))
    rig.connect(60)
    assert applied(rig, 65534) == pytest.approx(FAILSAFE)
    for k, u in enumerate(([0.0, 50.0], [25.25, 0.0], [3.5, 99.0]), 65534):
        rig.command(k, np.array(u))
        assert applied(rig, k + 1) == pytest.approx(u)
    assert not rig.take_events() & ~Event.DAMAGED_FRAME

    rig.command(65537, np.array([1e9, -5.0]))
    assert applied(rig, 65538) == pytest.approx([99.903, 0.0], abs=0.00301)
    rig.command(65538, np.array([75.0057, 74.9947]))  # the nearest registers would break the general limit
    assert applied(rig, 65539).sum() == pytest.approx(149.995, abs=0.00542)

    rig.stop(np.array([7.0, 8.0]))
    assert applied(rig, 65540) == pytest.approx([7, 8])

    clock = time.monotonic
    with monkeypatch.context() as patch:  # the guard was paused between a sample and its command
        patch.setattr(time, "monotonic", lambda: clock() + 6)
        rig.command(65540, np.array([60.0, 60.0]))
    assert rig.take_events() & Event.INPUT_LOST
    assert applied(rig, 65541) == pytest.approx([7, 8])


def test_it_is_taken_when_it_comes_and_again_when_it_comes_back(bench):
    rig, numbers = bench.open(), itertools.count()
    with pytest.raises(RigAbsent, match="No rig answers on"):
        rig.connect(0.05)
    for u in [30.0, 40.0], [50.0, 60.0]:
        assert rig.sample(next(numbers), soon(0.05)) is None
        rig.stop(FAILSAFE)
        assert rig.take_events() & Event.NO_READING
        bench.switch_on()
        drive(rig, numbers, u)
        assert applied(rig, next(numbers)) == pytest.approx(u)
        bench.switch_off()
    assert rig.take_warnings()


@pytest.mark.parametrize("kind", [*KINDS, "tclab"])
def test_a_late_reply_never_passes_for_a_later_one_and_a_lost_reading_can_be_bridged(kind, tmp_path):
    with Bench(kind, tmp_path) as bench:
        rig, numbers = bench.switch_on().open(period=0.4 if kind == "tclab" else 2.0, window=0.2), itertools.count()
        drive(rig, numbers, [30.0, 40.0])
        k = next(numbers)
        with bench.stalled():
            assert rig.sample(k, soon(0.05)) is None
            time.sleep(0.45 if kind == "tclab" else 0)  # so that the call is interrupted
        if kind != "tclab":
            rig.command(k, np.array([35.0, 45.0]))
            assert applied(rig, next(numbers)) == pytest.approx([35, 45])
        for u in [50.0, 60.0], [5.0, 6.0], [70.0, 0.0]:
            drive(rig, numbers, u)
            assert applied(rig, next(numbers)) == pytest.approx(u)
            assert rig.read_back(soon()) == (None if kind == "released firmware" else pytest.approx(u))


def test_in_manual_no_input_is_written_and_read_only_writes_nothing_at_all(bench):
    bench.switch_on()
    if bench.kind == "released firmware":
        with pytest.raises(LinkError, match=r"--shadow .* does not report them"):
            bench.open(read_only=True).connect(60)
        return
    rig, numbers = bench.open(), itertools.count()
    drive(rig, numbers, [30.0, 40.0])
    assert (applied(rig, next(numbers)), rig.manual) == (pytest.approx([30, 40]), False)
    bench.set_manual(True)
    operators = [70, 80] if bench.kind == "firmware" else [30, 40]
    for act in lambda k: rig.command(k, np.full(2, 9.0)), rig.watch, lambda k: rig.stop(FAILSAFE), rig.watch:
        k = next(numbers)
        assert (applied(rig, k), rig.manual) == (pytest.approx(operators), True)
        assert rig.read_back(soon()) == pytest.approx(operators)
        act(k)
    bench.set_manual(False)
    drive(rig, numbers, [50.0, 60.0])
    assert (applied(rig, next(numbers)), rig.manual) == (pytest.approx([50, 60]), False)
    rig.stop(FAILSAFE)
    rig.close()
    time.sleep(1.1 if bench.kind == "firmware" else 0)  # its own timeout

    before, shadow = bench.writes, bench.open(read_only=True)
    shadow.connect(60)
    for act in lambda k: shadow.command(k, np.full(2, 9.0)), shadow.watch, lambda k: shadow.stop(np.zeros(2)):
        k = next(numbers)
        assert shadow.sample(k, soon()) is not None
        assert shadow.read_back(soon()) == pytest.approx(FAILSAFE)
        act(k)
    shadow.close()
    assert bench.writes == before


@pytest.mark.parametrize(
    ("port", "message"),
    [
        ("modbus://", "Write modbus://HOST:PORT"),
        ("modbus://127.0.0.1:99999", "Write modbus://HOST:PORT"),
        ("modbus-rtu://", "Write modbus-rtu://DEVICE"),
        ("modbus-rtu://port?parity=X", "parity of N, E or O"),
        ("modbus-rtu://port?baud=9600", "The rate is --baud"),
        ("socket://127.0.0.1", "Write socket://HOST:PORT"),
        ("pigeon://loft", "Give a device path"),
        ("rig.py", "Name the class too"),
        ("tclab://model", "name the states T1 or T2"),
    ],
)
def test_a_port_that_cannot_work_is_refused_at_once(port, message):
    with pytest.raises(LinkError, match=message) as refusal:
        open_rig(port, spec(), map_file=MAP).connect(30)
    assert not isinstance(refusal.value, RigAbsent)
