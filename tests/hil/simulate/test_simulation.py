import numpy as np
import pytest

from plantguard import Guard, PlantguardError, Reason, read_scenario, simulate
from plantguard_hil.campaigns.episodes import ATTACKS, episode
from plantguard_hil.demo import CASES
from plantguard_hil.simulate.outcome import judge
from plantguard_hil.simulate.plants import TankRig
from plantguard_hil.simulate.scenario import scenario_text
from plantguard_hil.simulate.simulation import Remote
from support import FIXTURES, case, inside


def scenario(tmp_path, design, attack, top=""):
    (tmp_path / "s.toml").write_text(f"samples = 200\n{top}\n[[attack]]\nstart = 20\nstop = 120\n{attack}")
    return read_scenario(tmp_path / "s.toml", design)


def test_case_a_the_guard_takes_over_by_its_own_check(two_tank, engine):
    story = read_scenario(CASES[0], two_tank)
    outcome = judge(two_tank, trace := simulate(two_tank, story, guard=Guard(two_tank, engine)))
    assert (outcome.first_alarm, outcome.first_reason, outcome.broken) == (96, Reason.UNSAFE_COMMAND, [])
    assert 96 < outcome.first_emergency <= 113 < outcome.resumed
    assert trace.x[-1] == pytest.approx([0.1, -0.1], abs=0.005)
    assert inside(two_tank.domain, trace.x)
    assert not inside(two_tank.domain, simulate(two_tank, story, guarded=False).x)


def test_case_b_the_false_measurement_is_detected_at_once(two_tank):
    outcome = judge(two_tank, trace := simulate(two_tank, read_scenario(CASES[1], two_tank)))
    assert 95 <= outcome.first_alarm <= 96
    assert (outcome.first_reason, outcome.broken) == (Reason.ALARM, [])
    assert trace.seen[100] - trace.x[100] == pytest.approx([0.0025 * 6, 0])
    assert trace.x[-1] == pytest.approx([0.1, -0.1], abs=0.005)


def test_the_sample_of_format_1_opens_whole(two_tank):
    story = read_scenario(FIXTURES / "scenario-v1.toml", two_tank)
    assert [attack.kind for attack in story.attacks] == [
        "bias",
        "ramp",
        "replay",
        "covert",
        "dos",
        "flag",
        "junk",
        "edge",
    ]
    assert judge(two_tank, simulate(two_tank, story)).broken == []


def test_a_users_controller_is_used(two_tank):
    trace = simulate(two_tank, read_scenario(CASES[1], two_tank), lambda x, reference, k: [0.001 * k, 0, 0])
    assert trace.u[:5, 0].tolist() == [0.001 * k for k in range(5)]


def test_a_covert_attack_hides_from_the_detector_but_not_from_the_guard(tmp_path):
    design = case("two-tank").design
    story = scenario(tmp_path, design, 'kind = "covert"\nvalue = [2, -2, -2]')
    bare, guarded = (judge(design, simulate(design, story, guarded=guarded)) for guarded in (False, True))
    assert (bare.noticed_by, bare.violations > 0) == (None, True)
    assert (guarded.noticed_by, guarded.violations) == ("guard", 0)


def test_the_edge_attack_really_rides_the_edge(two_tank, tmp_path):
    story = scenario(tmp_path, two_tank, 'kind = "edge"\nvalue = [1, 0.5]\nflag = false', 'disturbance = "worst"')
    trace, (H, h) = simulate(two_tank, story), two_tank.domain
    assert -0.003 < (trace.x @ H.T - h).max() < 0
    assert not trace.emergency[:121].any()


def test_lost_measurements_cause_no_false_alarm_and_a_replay_repeats_the_tape(two_tank, tmp_path):
    lost = simulate(two_tank, scenario(tmp_path, two_tank, 'kind = "dos"\nchannel = "measurement"', "start = [0.1, 0]"))
    assert (lost.alarm.any(), lost.emergency[20:121].all(), lost.emergency[-1]) == (False, True, False)
    taped = simulate(two_tank, scenario(tmp_path, two_tank, 'kind = "replay"\nchannel = "measurement"\ndelay = 5'))
    assert np.array_equal(taped.seen[20:30], np.tile(taped.x[15:20], (2, 1)))


@pytest.mark.parametrize("number", range(len(ATTACKS)))
def test_a_saved_scenario_reproduces_its_run_exactly(tmp_path, number):
    design = case("unstable").design
    _, story = episode(design, 1, number, 80)
    (tmp_path / "s.toml").write_text(scenario_text(story))
    assert np.array_equal(simulate(design, read_scenario(tmp_path / "s.toml", design)).x, simulate(design, story).x)


@pytest.mark.parametrize(
    ("attack", "message"),
    [
        ('kind = "storm"', 'one of "bias"'),
        ('kind = "bias"\nchannel = "command"\nvalue = [1]', "list of 3"),
        ('kind = "dos"\nchannel = "command"\nvalue = [1]', 'has no "value"'),
        ('kind = "flag"', '"flag" is missing'),
    ],
)
def test_a_bad_scenario_is_explained(two_tank, tmp_path, attack, message):
    with pytest.raises(PlantguardError, match=message):
        scenario(tmp_path, two_tank, attack)


def test_the_nonlinear_rig_drains_by_the_square_root_overflows_and_quantises():
    rig = TankRig(0)
    for pumps, level in (25.0, 4.0), (50.0, 16.0), (100.0, 30.0):
        for _ in range(600):
            rig.advance(np.full(2, pumps), np.full(2, pumps), 0.0)
        assert rig.x == pytest.approx([level, level], abs=0.01)
    rig.x = np.array([10.0, 10.0])
    counts = np.array([rig.measure() for _ in range(50)]) * 1023 / 30
    assert counts == pytest.approx(counts.round())
    assert np.ptp(counts) > 0


def test_a_controller_that_asks_is_told_the_applied_input(two_tank):
    told = []
    remote = Remote(two_tank, lambda x, reference, k, applied: told.append(applied))
    remote.respond(0, np.zeros(2), np.zeros(2))
    remote.respond(1, np.zeros(2), np.zeros(2), np.ones(3))
    assert (told[0], told[1].tolist()) == (None, [1, 1, 1])
