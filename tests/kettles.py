"""Designs for the kettle from its own equations, in innovation form, with any of the filter's keys."""

import functools

import numpy as np
from scipy.signal import cont2discrete

from plantguard import verify
from plantguard_hil.simulate.truth import PLANTS
from plantguard_offline.sets.family import build_sets
from plantguard_offline.sets.problem import Problem
from plantguard_runtime.core.design import (
    NO_CHANNELS,
    Actuator,
    Channels,
    Design,
    ErrorSums,
    Evidence,
    Filter,
    History,
    Layout,
    ModelSet,
    Polytope,
)
from plantguard_runtime.core.parts import motions
from plantguard_runtime.design_file import from_bytes, to_bytes

KETTLE = PLANTS["kettle"]
NO_CUTS = Polytope(np.zeros((0, 1)), np.zeros(0))
SUMS = ErrorSums(np.array([[0.95]]), np.array([[0.05]]), np.eye(1), np.array([0.003]), 5)
KINDS = {
    "plain": {},
    "load": {"load": True},
    "max": {"protect": ("max",)},
    "slew": {"actuator": Actuator(slew=2.0)},
    "relay": {"actuator": Actuator((0.0, 100.0), 10.0)},
    "stages": {"actuator": Actuator((0.0, 30.0, 70.0, 100.0), 15.0)},
}


def channel(name, unit, *numbers):
    return Channels((name,), (unit,), *np.array(numbers, float)[:, None])


@functools.cache
def kettle(load=False, protect=(), actuator=None, pole=0.7):
    """With `load`, a draught of up to 10% of the heater is measured, and acts at once."""
    states, inputs = channel("temp", "°C", 40, 75, 60), channel("heat", "%", 0, 100, 50)
    (b,), a, _ = cont2discrete(([0.8 * 50 / 17.5], np.polymul([22, 1], [110, 1])), 5.0)
    layout = Layout(1, 1, History(2, 4), errors=2, loads=int(load), load_lags=2)
    centre, w = np.zeros((1, layout.width)), np.array([0.35 / 17.5])
    centre[0, layout.readings], centre[0, layout.past_inputs] = -a[1:], [0, *b[1:]]
    centre[0, layout.past_errors], centre[0, layout.all_loads] = np.poly([pole, pole])[1:], b[1:][: 2 * load] / 5
    model = ModelSet(centre, np.zeros((1, 1, layout.width)), np.array([w, -w]), np.array([[1.0], [-1]]))
    actuators = (actuator,) if actuator else ()
    problem = Problem(
        model.with_margin(1.2),
        *(states.scaled(end) for end in (states.lower, states.upper)),
        NO_CUTS,
        *(inputs.scaled(end) for end in (inputs.lower, inputs.upper)),
        NO_CUTS,
        policy="filter",
        layout=layout,
        protect=protect,
        actuators=motions(actuators, inputs, 5.0),
    )
    family = build_sets(problem, lambda _: None)
    design = Design(
        name="kettle",
        sample_time=5.0,
        states=states,
        inputs=inputs,
        loads=channel("draught", "%", -10, 10, 0) if load else NO_CHANNELS,
        failsafe=np.zeros(1),
        sensor_error=np.zeros(1),
        state_cuts=NO_CUTS,
        input_cuts=NO_CUTS,
        layout=layout,
        model=model,
        model_kind="fit",
        evidence=Evidence(np.eye(layout.width)[-1:], w[None] / 2, w, centre),
        scaled_domain=family.domain,
        rules=Filter(family.plans),
        origin={},
        margin=1.2,
        protect=protect,
        actuators=actuators,
        sums=SUMS,
    )
    design = from_bytes(to_bytes(design), "kettle")
    verify(design)
    return design


class Worst:
    """The design's own model, with each error and load at an end of what the promise allows. In the user's units."""

    def __init__(self, design, x, seed=0):
        self.design, self._random, self._signs = design, np.random.default_rng(seed), np.ones(1 + len(design.loads))
        self._memory = design.layout.at_rest(design.states.scaled(x), design.inputs.scaled(design.resting_input(x)))

    @property
    def x(self):
        layout = self.design.layout
        return self.design.readings.unscaled(np.append(self._memory[layout.reading], self._memory[layout.load]))

    def step(self, u, scale=1.0):
        design, layout = self.design, self.design.layout
        self._signs[self._random.random(len(self._signs)) < 0.08] *= -1
        unknown = scale * self._signs * np.append(design.guarded_model.bound, np.ones(layout.loads))
        z = layout.point(self._memory, design.inputs.scaled(u))
        self._memory = layout.transition(design.model.centre) @ z + layout.entry @ unknown
