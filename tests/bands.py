"""A heater whose gain and lag change with its temperature, and a design of local models from its own equations."""

import functools

import numpy as np
from scipy.signal import cont2discrete

from kettles import NO_CUTS, SUMS
from plantguard import verify
from plantguard_hil.simulate.truth.controllers import PI
from plantguard_hil.simulate.truth.plant import TruePlant, Waves, plant_table
from plantguard_offline.joining import joined
from plantguard_offline.sets.family import build_sets
from plantguard_offline.sets.problem import Problem
from plantguard_offline.spec.plant_file import parse_plant
from plantguard_runtime.core.design import Design, Evidence, Filter, History, Layout, ModelSet
from plantguard_runtime.core.parts import motions
from plantguard_runtime.design_file import from_bytes, to_bytes


def _loss(temp):
    return (temp - 20) + (temp - 20) ** 2 / 100


def _rates(state, u, loads):
    temp, element = state
    return (element + sum(loads) - _loss(temp)) / 150, (1.4 * u[0] - element) / 8


def furnace(load=False, **heat):
    draught = [{"name": "draught", "min": -4, "max": 4}] * load
    states = [{"name": "temp", "unit": "°C", "min": 30, "max": 90, "operating": 60}]
    inputs = [{"name": "heat", "unit": "%", "min": 0, "max": 100, "operating": 40, "failsafe": 0} | heat]
    table, controller = plant_table("furnace", 5, states, inputs, *draught), functools.partial(PI, 2, 120)
    waves = (Waves(0, ((3.5, 300),)),) * load
    return TruePlant(table, _rates, (60, 56), (0.02,) * (1 + load), controller, (60, 85, 35, 70), 250, loads=waves)


def _part(plant, lower, upper, heat, errors):
    middle = (lower + upper) / 2
    states = plant.states.within(*np.array([[lower], [upper], [middle]], float))
    inputs = plant.inputs.within(*np.array([[heat[0]], [heat[1]], [_loss(middle) / 1.4]], float))
    lag = [150, 1 + (middle - 20) / 50]
    (b,), a, _ = cont2discrete(([1.4 * 50 / 30], np.polymul(lag, [8, 1])), 5.0)
    layout = Layout(1, 1, History(2, 2), errors, len(plant.loads), 2)
    centre, w = np.zeros((1, layout.width)), np.array([(0.22 + 0.1 * layout.loads) / 30])
    centre[0, layout.readings], centre[0, layout.input], centre[0, layout.past_inputs] = -a[1:], b[1], b[2]
    centre[0, layout.past_errors] = np.poly([0.5] * errors)[1:]
    centre[0, layout.all_loads] = (np.array([1, -0.535]) * 4 / 30 * 5 / 150)[: 2 * layout.loads]
    model = ModelSet(centre, np.zeros((1, 1, layout.width)), np.array([w, -w]), np.array([[1.0], [-1]]))
    problem = Problem(
        model.with_margin(1.2),
        *(states.scaled(end) for end in (states.lower, states.upper)),
        NO_CUTS,
        *(inputs.scaled(end) for end in (inputs.lower, inputs.upper)),
        NO_CUTS,
        policy="filter",
        layout=layout,
        actuators=motions(plant.actuators, inputs, 5.0),
        part_of_inputs=True,
        quick=True,
    )
    family = build_sets(problem, lambda _: None)
    return Design(
        **{key: getattr(plant, key) for key in ("name", "sample_time", "loads", "failsafe", "sensor_error")},
        states=states,
        inputs=inputs,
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
        actuators=plant.actuators,
        sums=SUMS._replace(limits=np.array([0.01])) if errors > 1 else None,
        calm=True,
    )


def stored(design):
    return from_bytes(to_bytes(design), "furnace")


@functools.cache
def banded(count=3, load=False, **heat):
    """The lowest region remembers fewer errors than the rest, and with a continuous input trusts only part of it."""
    plant = parse_plant(furnace(load, **heat).table)
    width = 60 / (0.6 * count + 0.4)
    starts = np.linspace(30, 90 - width, count)
    narrow = (0, 100) if "values" in heat else (0, 80)
    parts = [
        _part(plant, start, start + width, (0, 100) if j else narrow, 2 if j else 1) for j, start in enumerate(starts)
    ]
    verify(design := stored(joined(plant, parts, 0, {})))
    return design
