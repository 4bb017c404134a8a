"""The exciter, on true plants that it knows nothing about."""

import contextlib
import io
import random
from collections import deque

import numpy as np
import pytest
from scipy.linalg import expm

from plantguard_hil.commission.excite import Exciter
from plantguard_hil.emulator.heater import LaggingHeater
from plantguard_hil.simulate.plants import TankRig
from plantguard_offline.spec.plant_file import parse_plant


class Continuous:
    """`dx/dt = A x + B u`, in samples, behind a dead time. The first `seen` states are measured."""

    def __init__(self, seed, A, B, seen=1, dead=0, noise=0.002, start=0.0):
        A, B = np.array(A, float), np.array(B, float)
        self._step = expm(np.block([[A, B], [np.zeros((B.shape[1], sum(B.shape)))]]))[: len(A)]
        self._state, self._seen, self._noise = np.full(len(A), start), seen, noise
        self._pipe, self._random = deque([np.full(B.shape[1], start)] * dead), np.random.default_rng(seed)

    @property
    def x(self):
        return self._state[: self._seen]

    def measure(self):
        return self.x + self._random.uniform(-self._noise, self._noise, self._seen)

    def advance(self, before, after, delay):
        self._pipe.append(after)
        self._state = self._step @ np.concatenate([self._state, self._pipe.popleft()])


class Lab:
    def __init__(self, seed):
        random.seed(seed)
        with contextlib.redirect_stdout(io.StringIO()):
            self._lab = pytest.importorskip("tclab").TCLabModel(synced=False)
        self._lab.tlast, self._lab.maxstep = 0, 1.0

    @property
    def x(self):
        return np.array([self._lab._T1, self._lab._T2])

    def measure(self):
        return np.array([self._lab.T1, self._lab.T2])

    def advance(self, before, after, delay):
        self._lab.Q1(after[0]), self._lab.Q2(after[1])
        self._lab.update(self._lab.tlast + 5)


def lags(*times, gain):
    """A chain of lags, with the last one measured."""
    rates = 1 / np.array(times)
    return np.diag(-rates) + np.diag(rates[:-1], 1), gain * rates[-1] * np.eye(len(times))[:, -1:]


UNIT = (-1, 0, 1)
PLANTS = {  # the plant, and the lowest, operating and highest value of each state and input
    "lagging heater": (LaggingHeater, [(30, 52, 75)], [(0, 40, 100)]),
    "tclab from cold": (Lab, [(20, 45, 60), (20, 38, 50)], [(0, 40, 100), (0, 40, 100)]),
    "two tanks": (TankRig, [(6, 16, 26)] * 2, [(0, 50, 100)] * 2),
    "narrow tank": (TankRig, [(15, 16, 17), (6, 16, 26)], [(0, 50, 100)] * 2),
    "dead time": (lambda seed: Continuous(seed, *lags(20, gain=4), dead=4), [UNIT], [UNIT]),
    "long dead time": (lambda seed: Continuous(seed, *lags(15, gain=3), dead=12), [UNIT], [UNIT]),
    "three lags": (lambda seed: Continuous(seed, *lags(10, 15, 30, gain=6), dead=2), [UNIT], [UNIT]),
    "slow and noisy": (lambda seed: Continuous(seed, *lags(10, 150, gain=5), noise=0.02), [UNIT], [UNIT]),
    "oversized, cold": (lambda seed: Continuous(seed, *lags(5, 60, gain=20), dead=3), [(-1.9, 0, 0.9)], [(-0.1, 0, 1)]),
    "late integrator": (lambda seed: Continuous(seed, [[0]], [[0.1]], dead=5), [UNIT], [UNIT]),
    "faint start": (lambda seed: Continuous(seed, *lags(59, 42, gain=6.3), dead=7, noise=0.007), [UNIT], [UNIT]),
    "oscillator": (lambda seed: Continuous(seed, [[0, 0.3], [-0.3, -0.02]], [[0], [0.2]]), [UNIT], [UNIT]),
    "unstable": (lambda seed: Continuous(seed, [[0.08]], [[0.2]]), [UNIT], [UNIT]),
}


def plant_file(states, inputs, **more):
    def sections(letter, channels):
        return [
            dict(zip(("name", "min", "operating", "max"), (f"{letter}{i}", *channel), strict=True))
            for i, channel in enumerate(channels)
        ]

    return {"sample_time": 1, "state": sections("x", states), "input": sections("u", inputs), **more}


def excited(name, seed, samples=600, **more):
    """The plant file, and the true states, the readings and the inputs, until the exciter stops."""
    make, states, inputs = PLANTS[name]
    table = plant_file(states, inputs, **more)
    physics, exciter, rows = make(seed), Exciter(parse_plant(table), 0.8, None, seed), []
    while len(rows) < samples and (u := exciter.next_input(reading := physics.measure())) is not None:
        rows.append((physics.x, reading, u))
        physics.advance(u, u, 0.0)
    return table, *map(np.array, zip(*rows, strict=True))


@pytest.mark.parametrize("name", PLANTS)
def test_it_moves_the_plant_widely_and_stays_within_the_limits(name):
    _, x, _, u = excited(name, seed=3, samples=400)
    (lowest, _, highest), (least, _, most) = (np.array(channels, float).T for channels in PLANTS[name][1:])
    assert len(x) == 400
    assert ((lowest < x) & (x < highest)).all()
    assert ((least <= u) & (u <= most)).all()
    assert (np.ptp(x[60:], axis=0) / (highest - lowest)).max() > 0.35
    assert (np.abs(np.diff(u, axis=0)) > (most - least) / 5).sum(axis=0).min() >= 12


def test_general_limits_hold_for_the_states_and_the_inputs():
    cuts = {"state_limits": {"H": [[1, 1]], "h": [34]}, "input_limits": {"H": [[1, 1]], "h": [120]}}
    _, x, _, u = excited("two tanks", seed=0, samples=300, **cuts)
    assert (len(x), 32.5 < x.sum(axis=1).max() < 34, 119 < u.sum(axis=1).max() <= 120) == (300, True, True)


def test_a_plant_that_does_not_obey_is_stopped_before_its_limit():
    exciter, level = Exciter(parse_plant(plant_file([UNIT], [UNIT])), 0.8, None, 0), 0.0
    while exciter.next_input(np.array([level])) is not None:
        level += 0.03
    assert 0.8 < level < 1
