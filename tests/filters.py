"""Filter designs that several test files share, each with the true plant behind it."""

import dataclasses
import functools

import numpy as np

import plantguard
import support
from plantguard_hil.simulate.synthetic_logs import random_subject, subject
from plantguard_offline.geometry import corners
from plantguard_offline.sets.family import build_sets
from plantguard_offline.sets.problem import Problem
from plantguard_runtime.core.design import Channels, Design, Evidence, History, ModelSet, Polytope

NAMES = ("cuts", "unstable", "history")


class Plant:
    """`x+ = rows @ [x; older readings; older inputs; u; 1] + w` in the user's units, kept in plain lists."""

    def __init__(self, name, x, seed=0, scale=1.0):
        self.design, self._rows, disturbances = filter_case(name)
        self._disturbances, self._random = scale * disturbances, np.random.default_rng(seed)
        readings, inputs = self.design.history
        self.readings = [np.array(x, float)] * readings
        self.inputs = [self.design.resting_input(self.x)] * (inputs - 1)

    @property
    def x(self):
        return self.readings[0]

    def step(self, u, corner=None):
        """The disturbance is a vertex of its set: a random one, or the one named."""
        w = self._disturbances[self._random.integers(len(self._disturbances)) if corner is None else corner]
        after = self._rows @ np.concatenate([*self.readings, *self.inputs, u, [1.0]]) + w
        self.readings, self.inputs = [after, *self.readings[:-1]], [np.array(u), *self.inputs][:-1]


def _history():
    """Two heaters whose sensors lag and whose heat arrives late, with an exact model."""
    states = Channels(("T1", "T2"), ("°C", "°C"), np.array([20.0, 20]), np.array([80.0, 70]), np.array([45.0, 40]))
    inputs = Channels(("Q1", "Q2"), ("%", "%"), np.zeros(2), np.full(2, 100.0), np.array([40.0, 30]))
    history, w, none = History(2, 3), np.array([0.001, 0.0015]), Polytope(np.zeros((0, 2)), np.zeros(0))
    centre = np.array(
        [
            [1.5, 0.01, -0.56, 0, 0.06, 0, 0.04, 0.01, 0.005, 0, 0],
            [0.02, 1.4, 0, -0.47, 0, 0.08, 0.01, 0.05, 0, 0, 0],
        ]
    )
    model = ModelSet(centre, np.zeros((2, 1, 11)), corners(-w, w), np.vstack([np.eye(2), -np.eye(2)]))
    problem = Problem(
        model=model,
        state_lower=states.scaled(states.lower),
        state_upper=states.scaled(states.upper),
        state_cuts=none,
        input_lower=inputs.scaled(inputs.lower),
        input_upper=inputs.scaled(inputs.upper),
        input_cuts=none,
        policy="filter",
        history=history,
    )
    design = Design(
        name="heaters",
        sample_time=5.0,
        states=states,
        inputs=inputs,
        failsafe=np.zeros(2),
        sensor_error=np.zeros(2),
        state_cuts=none,
        input_cuts=none,
        model=model,
        vertex_rows=np.zeros((2, 0, 11)),
        evidence=Evidence(np.eye(11)[-1:], w[None] / 2, w, centre),
        levels=(),
        scaled_domain=problem.limits,
        hessian=np.eye(2),
        gradient=np.zeros((2, 3)),
        origin={"model_set": "fit"},
        history=history,
        plans=build_sets(problem, lambda _: None).plans,
    )
    scale = np.concatenate([states.scale] * 2 + [inputs.scale] * 3)
    operating = np.concatenate([states.operating] * 2 + [inputs.operating] * 3)
    rows = states.scale[:, None] * centre[:, :-1] / scale
    return design, np.column_stack([rows, states.operating - rows @ operating]), model.disturbance * states.scale


@functools.cache
def filter_case(name):
    """The design, the true plant's rows, and the vertices of its disturbance."""
    if name == "history":
        return _history()
    if name == "cuts":
        table, logs, truth, disturbances = support.cuts_plant()
        table["design"], table["state_limits"]["h"] = {"policy": "filter", "margin": 1.2}, [0.2]
        ranges = (
            np.array([[c[key] for c in table[kind]] for key in ("min", "operating", "max")])
            for kind in ("state", "input")
        )
        del table["time_column"]
        logs = subject(truth, *ranges, np.full(2, 0.001), 1000, 0).logs
        table["design"]["offset"] = False
    else:
        table, logs, truth = random_subject(3, 2, 1.1, 4)
        bound = np.array([state["disturbance"] for state in table["state"]])
        for state in table["state"]:  # so wide that some states are past saving
            state |= {key: state["operating"] + 4 * (state[key] - state["operating"]) for key in ("min", "max")}
        table, disturbances = table | {"design": {"policy": "filter"}}, corners(-bound, bound)
    return plantguard.design_plant(table, logs), np.column_stack(truth), disturbances


def filter_design(name, **changes):
    design = filter_case(name)[0]
    return dataclasses.replace(design, **changes) if changes else design


def with_plans(design, **changes):
    return dataclasses.replace(design, plans=dataclasses.replace(design.plans, **changes))


def started(name, engine, x=None, seed=0, scale=1.0, design=None, **options):
    """A guard with a full history, and its plant."""
    design = design or filter_design(name)
    guard, plant = (
        plantguard.Guard(design, engine, **options),
        Plant(name, design.states.operating if x is None else x, seed, scale),
    )
    for _ in range(max(design.history) - 1):
        plant.step(guard.step(plant.x, None).u)
    return guard, plant
