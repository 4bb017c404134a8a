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
        wait_for(lambda: rig.sample(next(numbers), soon(0.5)) is not None, "a reading")
        rig.sample(k := next(numbers), soon())
        rig.command(k, np.array(u))
        assert applied(rig, next(numbers)) == pytest.approx(u)
        bench.switch_off()
    assert rig.take_warnings()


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
