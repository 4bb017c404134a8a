"""The guard watches the plant, explains itself, and forgives what is only rounding or a lost datagram."""

import dataclasses

import numpy as np
import pytest

from filters import NAMES, filter_design, started
from plantguard import Fault, Guard, Health, PlantguardError, Reason
from support import case as get_case
from support import edge_point, with_model

HOME, AWAY, REST = np.zeros(2), np.array([0.1, 0.03]), np.zeros(3)


def stray(design, x, u, state, times):
    """The next reading if `times` the bound disturbs one state, beyond any model's error."""
    z, push = np.r_[design.states.scaled(x), design.inputs.scaled(u), 1], np.eye(len(x))[state]
    off = np.sign(times) * design.model.spread(z) + times * design.model.disturbance.max(axis=0)
    return design.states.unscaled(design.model.centre @ z + push * off)


def walk(guard, strays):
    x, reasons = HOME, []
    for times in [*strays, 0]:
        decision = guard.step(x, REST)
        x = stray(guard.design, x, decision.u, 0, times)
        reasons.append(decision.reason)
    return reasons[1:]


def test_it_never_fires_inside_the_bound_whatever_the_network_sends(case, engine):
    design, random = case.design, np.random.default_rng(0)
    guard, x = Guard(design, engine, on_fault="failsafe"), edge_point(design, design.depth, random)
    for k in range(300):
        command = random.uniform(design.inputs.lower, design.inputs.upper)
        x = random.choice(case.after(x, guard.step(x, None if k % 50 == 0 else command, k % 70 > 65).u))
        assert guard.health == Health()


@pytest.mark.parametrize("state", [0, 1])
@pytest.mark.parametrize("times", [-3, -1.01, -0.99, 0.99, 1.01, 3])
@pytest.mark.parametrize("command", [[0.3, -0.5, 0.2], None])
def test_it_names_the_state_and_the_excess_and_changes_no_decision(two_tank, engine, state, times, command):
    guard = Guard(dataclasses.replace(two_tank, margin=2.0), engine)
    x = stray(two_tank, AWAY, guard.step(AWAY, command).u, state, times)
    assert guard.step(x, REST).reason == (Reason.ACCEPTED if command else Reason.RECOVERING)
    health = guard.health
    if abs(times) < 1:
        assert health == Health(True, Fault.NONE, None, 0, 0, False)
        return
    assert health[:3] == (False, Fault.MISFIT, f"h{state + 1}")
    assert health[3:] == pytest.approx((0.001 * (times - np.sign(times)), abs(times), False), rel=0.01)
    assert f"no longer fits: h{state + 1} is" in guard.explain()
    assert ("above" if times > 0 else "below") in str(health)


def test_it_names_the_state_that_is_most_bounds_out(two_tank, engine):
    design = with_model(two_tank, disturbance=two_tank.model.disturbance * [3, 1])
    guard = Guard(design, engine)
    guard.step(HOME, REST)
    guard.step([0.006, 0.003], REST)
    assert guard.health.state == "h2"


def test_the_sample_after_a_reset_a_skip_or_a_missed_reading_is_not_judged(two_tank, engine):
    guard = Guard(two_tank, engine)
    for forget in guard.reset, guard.skip, lambda: guard.step(None, REST), lambda: guard.step([np.nan, 0], REST), str:
        guard.step(HOME, REST)
        forget()
        guard.step(AWAY, REST)
        assert guard.health.ok == (forget is not str)
    guard.step(None, REST)
    assert guard.health.ok


@pytest.mark.parametrize(
    ("strays", "trips_at"),
    [
        ([2, -2] + [0] * 30, None),
        ([2, -2, *[0] * 20] * 5, None),
        ([0, 2, 2, 2, 0], 3),
        ([2, 2, *[0] * 9, 2], 11),
        ([2, 2, *[0] * 10, 2], None),
        ([9.5, 0], None),
        ([10.5, 0], 0),
    ],
)
def test_a_marginal_reading_does_not_trip_and_a_lasting_or_gross_misfit_does(two_tank, engine, strays, trips_at):
    reasons = walk(Guard(two_tank, engine, on_fault="failsafe"), strays)
    expected = len(strays) if trips_at is None else trips_at
    assert reasons == [Reason.ACCEPTED] * expected + [Reason.TRIPPED] * (len(strays) - expected)
    assert set(walk(Guard(two_tank, engine), strays)) == {Reason.ACCEPTED}


def test_a_trip_latches_with_its_cause_until_a_reset(two_tank, engine):
    design = dataclasses.replace(two_tank, on_fault="failsafe", failsafe=REST - 0.5)
    guard = Guard(design, engine)
    walk(guard, [20])
    for x in HOME, None, HOME:
        decision = guard.step(x, REST)
        assert (decision.u.tolist(), *decision[1:]) == ([-0.5] * 3, True, Reason.TRIPPED, -1)
        assert (guard.health.ok, guard.health.fault, guard.health.tripped) == (False, Fault.MISFIT, True)
    guard.reset()
    assert (guard.health, guard.explain()) == (Health(), "No decision yet.")
    assert walk(guard, [2, 2, 0]) == [Reason.ACCEPTED] * 3
    guard.trip()
    assert (guard.step(HOME, REST).reason, guard.health.fault, guard.health.ok) == (
        Reason.TRIPPED,
        Fault.LATCHED,
        False,
    )
    assert set(walk(Guard(design, engine, on_fault="report"), [20, 0])) == {Reason.ACCEPTED}


@pytest.mark.parametrize("name", NAMES)
def test_a_frozen_sensor_trips_under_the_filter(name, engine):
    guard, plant = started(name, engine, on_fault="failsafe")
    command = plant.design.inputs.unscaled(0.9 * plant.design.inputs.scaled(plant.design.inputs.upper))
    assert Reason.TRIPPED in [guard.step(plant.x, command).reason for _ in range(8)]
    assert guard.health.fault == Fault.MISFIT


def test_one_marginal_reading_does_not_trip_a_design_with_a_history(engine):
    guard, plant = started("history", engine, scale=0, on_fault="failsafe")
    faults = 0
    for k in range(10):
        plant.step(guard.step(plant.x + np.array([0.1 * (k == 3), 0]), plant.design.inputs.operating).u)
        faults += not guard.health.ok
    assert (faults, guard.health.ok) == (3, True)


@pytest.mark.parametrize("on_fault", ["report", "failsafe"])
def test_a_recovery_that_outlasts_the_levels_is_a_fault(two_tank, engine, on_fault):
    """The bound is so wide that a frozen reading fits each step."""
    guard = Guard(with_model(two_tank, disturbance=30 * two_tank.model.disturbance), engine, on_fault=on_fault)
    for reading in None, AWAY:  # a missed reading starts the count again
        for _ in range(two_tank.depth - (reading is None)):
            guard.step(AWAY, None)
            assert guard.health.ok
        decision = guard.step(reading, None)
    assert (guard.health.ok, guard.health.fault) == (False, Fault.OVERDUE)
    assert decision.reason == (Reason.TRIPPED if on_fault == "failsafe" else Reason.RECOVERING)


def test_a_reading_outside_the_valid_range_is_no_reading(two_tank, engine):
    design = dataclasses.replace(two_tank, valid=(None, (-1.0, 0.5)), failsafe=REST - 0.5, on_fault="failsafe")
    guard = Guard(design, engine)
    for value, excess in (-127.0, -126.0), (0.75, 0.25):
        guard.step(HOME, REST)
        decision = guard.step([0, value], REST)
        assert (decision.u.tolist(), decision.reason) == ([-0.5] * 3, Reason.BAD_READING)
        assert guard.health == Health(False, Fault.INVALID, "h2", excess)
        assert "valid range: h2 is" in guard.explain()
    assert (guard.step(HOME, REST).reason, guard.health.ok) == (Reason.ACCEPTED, True)
    assert [Guard(design, engine).step(x, REST).reason for x in ([-127, 0], [0, 0.5], [0, -1])] == [Reason.OUTSIDE] * 3


def test_the_margin_narrows_what_is_accepted(two_tank, engine):
    guards = [Guard(dataclasses.replace(two_tank, margin=margin), engine) for margin in (1.0, 2.0)]
    edges = [max(h for h in np.linspace(0, 0.2, 2001) if guard.accepts([h, 0], REST)) for guard in guards]
    row = two_tank.domain.H[(two_tank.domain.H @ [edges[0], 0] - two_tank.domain.h).argmax()]
    assert edges[0] - edges[1] == pytest.approx(0.001 * np.abs(row).sum() / row[0], abs=1.5e-4)


def test_a_command_past_its_limit_only_by_32_bit_rounding_is_clipped(two_tank, engine):
    guard, tried = Guard(two_tank, engine), 0
    for limits, outward in (two_tank.inputs.lower, -9), (two_tank.inputs.upper, 9):
        for command in np.diag(limits):
            rounded = np.where(command == 0, 0, np.nextafter(np.float32(command), np.float32(outward))).astype(
                np.float32
            )
            guard.reset()
            decision = guard.step(HOME, rounded)
            assert (decision.u.tolist(), decision.emergency) == (command.tolist(), False)
            assert guard.accepts(HOME, rounded)
            assert guard.step(HOME, rounded * np.float32(1 + 2e-6)).reason == Reason.INPUT_LIMIT
            tried += (rounded != command).any()
    assert tried == 6


def test_a_plain_number_is_a_one_input_command(engine):
    design = get_case("one state").design
    for u in float(design.inputs.operating[0]), design.inputs.operating[0], np.array(design.inputs.operating[0]):
        decision = Guard(design, engine).step(design.states.operating, u)
        assert (decision.u.tolist(), decision.reason) == ([float(u)], Reason.ACCEPTED)


def test_park_can_coast_on_a_command_while_it_stays_safe(two_tank, engine):
    guard, command = Guard(two_tank, engine, coast=2), np.array([0.5, 0.1, 0.0])
    edge = np.array([max(h for h in np.linspace(0, 0.2, 200) if guard.accepts([h, 0], REST)), 0])
    for script in (
        [(AWAY, None, False, Reason.COASTING)] * 2
        + [(AWAY, None, False, Reason.NO_COMMAND), (HOME, None, False, Reason.NO_COMMAND)],
        [(AWAY, None, False, Reason.COASTING), (AWAY, command, False, Reason.ACCEPTED)] * 3,
        [(edge, None, False, Reason.NO_COMMAND), (HOME, None, False, Reason.NO_COMMAND)],
        [(AWAY, None, True, Reason.ALARM)],
        [(None, None, False, Reason.BAD_READING), (AWAY, None, False, Reason.NO_COMMAND)],
    ):
        guard.reset()
        guard.step(AWAY, command.copy()).u[:] = 0
        for x, u, flag, reason in script:
            decision = guard.step(x, u, flag)
            assert (decision.reason, decision.emergency) == (reason, reason != Reason.ACCEPTED)
            assert np.array_equal(decision.u, command) == (reason in (Reason.ACCEPTED, Reason.COASTING))


@pytest.mark.parametrize(
    ("x", "u", "words"),
    [
        (HOME, REST, "Command accepted. Applied u1 = 0, u2 = 0, u3 = 0."),
        (HOME, [0, 0.8, 0], "u2 = 0.8 is above its max of 0.75"),
        (HOME, [0, 0, -2], "u3 = -2 is below its min of -1.4765"),
        (HOME, [0, np.nan, 0], "u2 is not a finite number"),
        (HOME, [0, 0], "one finite number for each of u1, u2, u3"),
        ([np.nan, 0], REST, "h1 is not a finite number"),
        ([0.31, 0], REST, "h1 = 0.31 m is above its max of 0.3 m"),
        ([0.29, 0.29], REST, "from h1 = 0.29 m, h2 = 0.29 m the design cannot keep the limits"),
        ([0.131, 0], [0.6, -1, -1], "past the edge of the domain, which keeps it within its max of 0.3 m"),
        (AWAY, None, "samples from the terminal set"),
    ],
)
def test_a_refusal_names_the_channel_the_limit_and_the_figures(two_tank, engine, x, u, words):
    guard = Guard(two_tank, engine)
    guard.step(x, u)
    guard.accepts(-AWAY, REST)
    assert words in guard.explain()


def test_the_filter_says_which_limit_a_command_would_break_and_when(engine):
    for command, words in ([100, 30], "take T1 past its max of 80 °C in"), ([0, 0], "past its min of 20 °C in"):
        guard, plant = started("history", engine)
        while not (decision := guard.step(plant.x, command)).emergency:
            plant.step(decision.u)
        assert words in guard.explain()
        assert "the nearest safe input" in guard.explain()
    guard = Guard(filter_design("cuts"), engine)
    guard.step([0.098, 0.1], [0.6, 0, 0])
    assert "row 1 of [state_limits], on h1 and h2" in guard.explain()
    guard.step(HOME, [0, -1.1, -1.1])
    assert "row 1 of [input_limits], on u2 and u3" in guard.explain()


@pytest.mark.parametrize(
    "options", [{"on_fault": "stop"}, {"coast": -1}, {"coast": 1.5}, {"coast": True}, {"coast": 10**7}]
)
def test_a_wrong_option_is_refused_by_name(two_tank, options):
    with pytest.raises(PlantguardError, match=next(iter(options))):
        Guard(two_tank, **options)
