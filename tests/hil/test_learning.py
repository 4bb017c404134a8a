"""The action wrapper, around Gymnasium's own pendulum."""

import functools

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import plantguard
from plantguard import GuardedActions, PlantguardError

ANGLE, SPEED = 0.3, 1.0
NEAR_UPRIGHT = {"x_init": 0.05, "y_init": 0.1}


def angle_and_speed(observation):
    return np.arctan2(observation[1], observation[0]), observation[2]


@functools.cache
def pendulum():
    """From short random runs near the upright, each ended as the pendulum falls."""
    env, random, rows = gymnasium.make("Pendulum-v1"), np.random.default_rng(0), []
    for seed in range(60):
        x = angle_and_speed(env.reset(seed=seed, options={"x_init": ANGLE, "y_init": SPEED})[0])
        while abs(x[0]) < 1.1 * ANGLE:
            rows.append([*x, *(u := random.uniform(-2, 2, 1))])
            x = angle_and_speed(env.step(u)[0])
        rows.append([np.nan] * 3)
    table = {
        "sample_time": 0.05,
        "state": [
            {"name": "angle", "min": -ANGLE, "max": ANGLE, "operating": 0, "disturbance": 0.0005},
            {"name": "speed", "min": -SPEED, "max": SPEED, "operating": 0, "disturbance": 0.005},
        ],
        "input": [{"name": "torque", "min": -2, "max": 2, "operating": 0}],
        "design": {"policy": "filter"},
    }
    return plantguard.design_plant(table, [np.array(rows)])


def explore(env, seed):
    """The simulator's own angle and speed under an agent that holds random torques, and each step's info."""
    random, states, infos = np.random.default_rng(seed), [], [env.reset(seed=seed, options=NEAR_UPRIGHT)[1]]
    for torque in np.repeat(random.uniform(-2, 2, (10, 1)), 20, axis=0).astype(np.float32):
        infos.append(env.step(torque)[-1] | {"asked": torque})
        states.append(env.unwrapped.state)
    return np.abs(states).max(axis=0), infos


def test_an_agent_that_would_drop_the_pendulum_keeps_it_up_behind_the_guard():
    env = GuardedActions(gymnasium.make("Pendulum-v1"), pendulum(), angle_and_speed)
    assert explore(gymnasium.make("Pendulum-v1"), 0)[0][0] > 3
    for seed in range(3):
        (angle, speed), (first, *infos) = explore(env, seed)
        assert first["guard"]["covered"]
        assert 0.6 * ANGLE < angle <= ANGLE
        assert speed <= SPEED
        assert {info["guard"]["changed"] for info in infos} == {True, False}
        for info in infos:
            assert info["guard"]["healthy"]
            assert env.action_space.contains(info["guard"]["applied"])
            assert info["guard"]["changed"] or info["guard"]["applied"] == info["asked"]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_it_passes_gymnasiums_own_checks_and_survives_junk():
    env = GuardedActions(gymnasium.make("Pendulum-v1"), pendulum(), angle_and_speed)
    check_env(env, skip_render_check=True)
    assert not env.reset(seed=0, options={"x_init": 3.0})[1]["guard"]["covered"]
    for junk in None, [np.nan], [1e30], [1, 2], [[1], [1, 2]], "push":
        assert env.action_space.contains(env.step(junk)[-1]["guard"]["applied"])


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("CartPole-v1", "must be a Box of 1"),
        ("MountainCarContinuous-v0", "counts on inputs"),
        ("Pendulum-v1", "Pass reading="),
    ],
)
def test_an_environment_that_does_not_match_is_refused(name, message):
    with pytest.raises(PlantguardError, match=message):
        GuardedActions(gymnasium.make(name), pendulum()).reset()
