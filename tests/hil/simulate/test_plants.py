"""Delay, hidden states and faults, in the plant and in scenario files."""

import dataclasses

import numpy as np
import pytest
from scipy.linalg import expm

from plantguard import PlantguardError, Reason, read_scenario, simulate
from plantguard_hil.campaigns.episodes import attack_names, episode, fault_episode
from plantguard_hil.simulate.outcome import judge, narrate
from plantguard_hil.simulate.plants import Dynamics, LinearPlant
from plantguard_hil.simulate.scenario import scenario_text, steady_scenario
from simulated import heater

TRUE_HEATER = "[plant]\nA = [[0.95]]\nB = [[0.04]]\nc = [1.0]\n"


@pytest.fixture
def read(tmp_path):
    def scenario(design, text):
        (tmp_path / "s.toml").write_text(f"samples = 150\n{text}", encoding="utf-8")
        return read_scenario(tmp_path / "s.toml", design)

    return scenario


def full_heat(x, reference, k):
    return 100.0


@pytest.mark.parametrize("share", [0.0, 0.137, 0.5, 1.0])
def test_a_linear_plant_feels_a_delay_as_the_continuous_one_does(share):
    rates = np.array([[-0.3, 1.0, 0.0], [-0.5, -0.2, 1.0], [0.0, 0.0, 0.0]])
    whole, start, before, after = expm(rates), np.array([1.0, -2.0]), np.array([3.0]), np.array([-1.0])
    midway = (expm(rates * share) @ np.append(start, before))[:2]
    exact = (expm(rates * (1 - share)) @ np.append(midway, after))[:2]
    arguments = Dynamics(whole[:2, :2], whole[:2, 2:], np.zeros(2)), start, np.zeros((1, 2)), "none", 0
    emulated, simulated = LinearPlant(*arguments), LinearPlant(*arguments, before=before, delay=share)
    emulated.advance(before, after, share)
    simulated.step(after)
    assert simulated.x == pytest.approx(exact, abs=1e-9)
    assert emulated.x == pytest.approx(exact, abs=1e-3)


def test_a_delay_breaks_the_bound_of_a_design_that_does_not_cover_it(read):
    def outcome(design, key):
        return judge(design, simulate(design, read(design, key + TRUE_HEATER), lambda x, r, k: 100.0 * (k % 2)))

    covered, surprised = outcome(heater(input_delay=0.2, history=(1, 1)), ""), outcome(heater(), "input_delay = 0.2\n")
    assert (covered.broken, covered.beyond_bound, covered.health_faults) == ([], 0, 0)
    assert min(surprised.beyond_bound, surprised.false_alarms, surprised.health_faults) > 75


def test_the_designs_own_delay_is_felt_by_default_and_its_allowance_is_not_drawn(read):
    design = heater(input_delay=0.2, history=(1, 1))
    plant = read(design, 'disturbance = "extreme"\n' + TRUE_HEATER).plant(design)
    plant.step(np.array([100.0]))
    felt = 0.04 * (1 - 0.95**0.8) / 0.05 * (100 - 43.75)
    assert abs(plant.x[0] - 55 - felt) == pytest.approx(0.05, abs=0.01)


def test_dead_time_and_hidden_states_start_at_rest(read):
    design = heater(late=True)
    piped = read(design, 'disturbance = "none"\n' + TRUE_HEATER + "dead_time = [3]")
    assert simulate(design, piped, full_heat, guarded=False).x[:5, 0] == pytest.approx([55] * 4 + [57.25], abs=0.05)
    lagging = read(design, 'disturbance = "none"\n[plant]\nA = [[0.5, 0.5], [0, 0.95]]\nB = [[0], [0.04]]\nc = [0, 1]')
    assert simulate(design, lagging, full_heat, guarded=False).x[:3, 0] == pytest.approx([55, 55, 56.125], abs=0.2)


def test_a_history_design_keeps_the_true_late_heater_within_its_limit_and_tracks(read):
    design = heater(late=True)
    true_bound = f"disturbance_scale = {0.05 / (design.model.disturbance.max() * design.states.scale[0])}\n"
    story = read(design, true_bound + TRUE_HEATER + "dead_time = [3]\n[[reference]]\nvalue = [70]")
    pressed, tracked = simulate(design, story, full_heat), simulate(design, story)
    assert judge(design, pressed).broken == judge(design, tracked).broken == []
    assert 77 < pressed.x.max() <= 80
    assert np.abs(tracked.x[60:] - 70).max() < 0.5


def test_the_emulators_plant_shows_only_the_measured_states_of_a_history():
    design = heater(late=True)
    plant = steady_scenario(design, design.states.operating).plant(design)
    for _ in range(150):
        plant.advance(np.array([100.0]), np.array([100.0]), 0.0)
    assert plant.x == pytest.approx([100], abs=3)
    assert plant.measure().shape == (1,)


@pytest.mark.parametrize(
    ("fault", "reads", "ends"),
    [
        ('kind = "stuck"\nchannel = "temp"', 55, 100),
        ('kind = "unplugged"\nchannel = 1\nvalue = -127', -127, 100),
        ('kind = "unplugged"\nchannel = 1\nstop = 9', 100, 100),
        ('kind = "dead"\nchannel = "heat"', 20, 20),
        ('kind = "drift"\nchannel = "heat"\nstop = 9\nvalue = 0.5', 60, 60),
    ],
)
def test_each_fault_does_what_it_says(read, fault, reads, ends):
    design = heater()
    story = read(design, f'disturbance = "none"\n{TRUE_HEATER}[[fault]]\nstart = 0\n{fault}')
    trace = simulate(design, story, full_heat, guarded=False)
    assert (trace.read[-1, 0], trace.x[-1, 0]) == pytest.approx((reads, ends), abs=0.1)


def test_an_unplugged_probe_overheats_the_plant_unless_the_guard_trips(read):
    design = heater()
    story = read(design, TRUE_HEATER + '[[fault]]\nkind = "unplugged"\nchannel = "temp"\nstart = 30\nvalue = -127')
    reported = judge(design, simulate(design, story))
    tripped = judge(design, trace := simulate(design, dataclasses.replace(story, on_fault="failsafe")))
    assert (reported.fault_start, reported.fault_delay, reported.first_trip) == (30, 0, None)
    assert (reported.broken, reported.worst_excess) == (["a limit was broken"], pytest.approx(19 / 55, abs=0.03))
    assert (tripped.first_trip, trace.x.max() < 56, trace.u[30:].any()) == (30, True, False)
    assert "a fault began at k = 30, and was noticed at k = 30" in narrate("", tripped, None)


def test_loss_drops_its_share_and_the_filter_coasts_without_an_alarm(read):
    design = heater()
    story = read(design, '[[attack]]\nkind = "loss"\nchannel = "command"\nrate = 0.2\nstart = 1\nstop = 150')
    coasting, holding = (judge(design, simulate(design, dataclasses.replace(story, coast=n))) for n in (9, 0))
    assert 18 < coasting.coasted_samples == coasting.emergency_samples == holding.emergency_samples < 42
    assert (coasting.first_alarm, coasting.broken, holding.first_reason) == (None, [], Reason.NO_COMMAND)


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize(
    ("attack", "alarms"),
    [
        ('kind = "covert"', False),
        ('kind = "covert"\necho = false', True),
        ('kind = "bias"\nchannel = "command"\nclip = true\nflag = false\necho = true', True),
    ],
)
def test_only_an_attack_that_forges_both_the_echo_and_the_reading_is_unseen(read, late, attack, alarms):
    design = heater(late=late)
    trace = simulate(design, read(design, f"[[attack]]\nstart = 20\nstop = 150\nvalue = [50]\n{attack}"))
    assert (trace.alarm.any(), judge(design, trace).broken) == (alarms, [])
    assert alarms or (77 < trace.x.max() <= 80 and trace.emergency[100:].any() and trace.seen.max() < 56)


def test_the_judge_sees_a_false_alarm_and_a_false_health_fault_under_the_filter(read):
    design = heater(late=True)
    trace, once = simulate(design, read(design, ""), full_heat), np.arange(150) == 100
    assert trace.emergency[99]
    assert judge(design, dataclasses.replace(trace, alarm=once)).broken == ["the detector alarmed on an honest step"]
    assert judge(design, dataclasses.replace(trace, unhealthy=once)).broken == [
        "the guard reported a fault of an honest plant"
    ]


def test_saved_scenarios_with_history_faults_and_new_attacks_reproduce_their_runs(tmp_path):
    design = heater(late=True)
    stories = [episode(design, 1, n, 80, coast=2) for n in range(10, len(attack_names(design)))]
    for _, story in stories + [fault_episode(design, 1, n, 80) for n in range(4)]:
        (tmp_path / "s.toml").write_text(scenario_text(story), encoding="utf-8")
        assert np.array_equal(simulate(design, read_scenario(tmp_path / "s.toml", design)).x, simulate(design, story).x)


def test_only_a_long_scenario_shows_progress(read):
    design, said = heater(), []
    for samples in 150, 4100:
        simulate(design, dataclasses.replace(read(design, ""), samples=samples), guarded=False, progress=said.append)
    assert said == ["Playing without the guard: 4,096 of 4,100 samples"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("input_delay = 2", "at most 1"),
        ("start = [1, 2]", "a list of 1 finite"),
        ("coast = -1", "whole number"),
        ("[plant]\ndead_time = [1.5]", "whole numbers of samples"),
        ("[plant]\nA = [[1, 0], [0, 1]]\nB = [[1]]", '"B" must be a list of 2'),
        ('[[fault]]\nkind = "dead"\nchannel = "temp"\nstart = 1', 'one of "heat"'),
        ('[[fault]]\nkind = "drift"\nchannel = 1\nstart = 1', '"value" is missing'),
        ('[[fault]]\nkind = "stuck"\nchannel = 1\nstart = 1\nvalue = 2', 'has no "value"'),
        ('[[attack]]\nkind = "loss"\nchannel = "command"\nstart = 1\nstop = 2\nrate = 5', "at most 1"),
    ],
)
def test_a_bad_key_is_explained(read, text, message):
    with pytest.raises(PlantguardError, match=message):
        read(heater(), text)
