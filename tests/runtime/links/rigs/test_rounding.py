import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kettles import kettle
from plantguard_runtime.core.design import Actuator, Polytope
from plantguard_runtime.errors import LinkError
from plantguard_runtime.links.modbus.registers import TYPES, Register
from plantguard_runtime.links.rigs import open_rig, spec_for
from plantguard_runtime.links.rigs.rounding import InputRounder, check_precision
from plantguard_runtime.live.pacer import timing_for
from rig_bench import spec
from support import case

NUMBER = st.floats(-20, 120)


@given(st.sampled_from(list(TYPES)), st.sampled_from([0.7, -0.013, 0.1, 3.0]), NUMBER, NUMBER, st.floats(0.01, 1))
def test_what_the_device_decodes_is_within_every_limit_and_near(kind, scale, first, second, width):
    register = Register(name="u", address=0, type=kind, scale=scale, offset=-0.37 if scale > 0 else 200.0)
    H, h = np.array([[1, 1], [1, -1], [-1, 1.0]]), np.array([130.3, 60 * width, 60 * width])
    wanted = np.clip([first, second], 0, 99.95)
    wanted = 20 + (wanted - 20) / max(1, ((H @ (wanted - 20)) / (h - H @ [20, 20])).max())  # on or inside the limits
    rounded = InputRounder(spec(upper=99.95, cuts=Polytope(H, h)), [register] * 2)(wanted)
    decoded = np.array([register.value(register.words(value)) for value in rounded])
    assert ((decoded >= -1e-9) & (decoded <= 99.95 + 1e-9)).all()
    assert (H @ decoded <= h + 1e-9).all()
    assert decoded == pytest.approx(wanted, abs=2 * abs(scale))


def test_a_wire_with_no_room_between_the_limits_is_refused():
    with pytest.raises(LinkError, match="cannot move every input"):
        InputRounder(spec(), [Register(name="u", address=0, scale=150.0)] * 2)


def test_rounding_lengthens_no_move_past_a_slew_and_gives_a_relay_only_its_values():
    actuators = Actuator(slew=1.3), Actuator((0.0, 33.3, 100.0))
    rounder = InputRounder(spec(actuators=actuators), [Register(name="u", address=0, scale=s) for s in (1.0, 0.1)])
    sent, random = rounder.found(np.array([50.0, 0.0])), np.random.default_rng(0)
    for _ in range(200):
        wanted = np.array([np.clip(sent[0] + random.choice([-2.6, 2.6, 0.7]), 0, 100), random.uniform(0, 100)])
        before, sent = sent, rounder.send(wanted)
        assert (abs(sent[0] - before[0]) <= 2.6, abs(sent[0] - wanted[0]) < 1) == (True, True)
        assert (sent[1] in (0, 33.3, 100), rounder(wanted).tolist()) == (True, sent)
    with pytest.raises(LinkError, match=r"slew allows only 2\.6"):
        InputRounder(spec(actuators=actuators), [Register(name="u", address=0, scale=s) for s in (3.0, 0.1)])


def grids(state, input):
    return [Register(name="", address=0, scale=scale) for scale in (state, state, input, input, input)]


def judged(design, *scales):
    return check_precision(design, grids(*scales), "The map", "Use a finer scale")


def test_registers_too_coarse_for_the_bound_are_refused(two_tank):
    assert judged(two_tank, 5e-5, 1e-3) == []
    with pytest.raises(LinkError, match=r'"h1" in steps of 0.001, and rounding can add 101% .* sensor_error = 0.0005'):
        judged(two_tank, 1e-3, 1e-3)
    with pytest.raises(LinkError, match=r'"u1" in steps of 0.1, and rounding can add 14\d% .* bound of "h1"'):
        judged(two_tank, 5e-5, 0.1)


def test_a_sensor_error_a_margin_or_logs_through_the_same_registers_cover_the_rounding(two_tank):
    assert judged(dataclasses.replace(two_tank, sensor_error=np.full(2, 5e-4)), 1e-3, 1e-3) == []
    assert "margin covers that" in judged(dataclasses.replace(two_tank, margin=2.0), 1e-3, 1e-3)[0]
    design = case("two-tank").design
    z = design.evidence.z.copy()
    z[:, :2] = design.states.scaled(design.states.unscaled(z[:, :2]).round(3))
    logged = dataclasses.replace(design, evidence=dataclasses.replace(design.evidence, z=z))
    assert judged(logged, 1e-3, 1e-3) == []
    with pytest.raises(LinkError, match="too coarse"):
        judged(logged, 2e-3, 1e-3)


@pytest.mark.parametrize(("role", "name"), [("states", "h1"), ("inputs", "u1")])
def test_the_serial_link_refuses_a_channel_too_far_from_zero_for_its_floats(two_tank, role, name):
    channels = getattr(two_tank, role)
    shift = 2e6 * (np.array(channels.names) == name)
    moved = {key: getattr(channels, key) + shift for key in ("lower", "upper", "operating")}
    design = dataclasses.replace(two_tank, **{role: dataclasses.replace(channels, **moved)})
    with pytest.raises(LinkError, match=f'"{name}" in steps of 0.125'):
        open_rig("none", spec_for(design, timing_for(1.0)))


def test_rounding_is_judged_where_a_curve_is_steepest():
    plain = kettle()
    steep = dataclasses.replace(plain, inputs=plain.inputs.with_curves([np.array([[0, 0], [95, 1], [100, 20.0]])]))
    wire = [Register(name="", address=0, scale=scale) for scale in (0.01, 0.25)]
    assert check_precision(plain, wire, "The map", "") == []
    with pytest.raises(LinkError, match=r'"heat" in steps of 0\.25,'):
        check_precision(steep, wire, "The map", "")
