"""Everyday plants, by name. Times are in seconds."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from plantguard_runtime.core.design import Design

from .controllers import PI, Thermostat
from .plant import TruePlant, Waves, channel, plant_table

Values = Sequence[float]


def _kettle(state: Values, u: Values, _: Values) -> Values:
    temp, water = state
    return (water - temp) / 22, (20 + 0.8 * u[0] - water) / 110


def _oven(state: Values, u: Values, _: Values) -> Values:
    air, element = state
    return (4 * (element - air) + 20 - air) / 300, (3.2 * u[0] - 4 * (element - air)) / 120


def _exchanger(state: Values, u: Values, loads: Values) -> Values:
    outlet, wall = state
    return (loads[0] / 10 * (20 - outlet) + 2 * (wall - outlet)) / 60, (0.9 * u[0] - 2 * (wall - outlet)) / 40


def _house(state: Values, u: Values, loads: Values) -> Values:
    (room, wall, radiator), outside = state, loads[0]
    return (
        (220 * (radiator - room) + 700 * (wall - room) + 90 * (outside - room)) / 1.2e6,
        (700 * (room - wall) + 110 * (outside - wall)) / 1.5e7,
        (7500 * u[0] - 220 * (radiator - room)) / 2e5,
    )


def _valve(opening: float) -> float:
    """An equal-percentage valve's share of its full flow."""
    return float(30 ** (opening / 100 - 1))


def _cone(state: Values, u: Values, _: Values) -> Values:
    level = max(state[0], 0.1)  # the outlet is cut here, which keeps the area from vanishing
    return ((0.009 * _valve(u[0]) - 0.003 * math.sqrt(max(state[0], 0.0))) / (math.pi * (0.3 * level) ** 2),)


def _acid(state: Values, u: Values, _: Values) -> Values:
    tank, pipe = state
    return (pipe - tank) / 40, ((u[0] - 50) / 50 - pipe) / 6


def _ph(excess: float) -> float:
    return 7 + math.asinh(excess / 0.03)


def _heater(state: Values, u: Values, _: Values) -> Values:
    return ((20 + 0.8 * u[0] - state[0]) / 100,)


def _cold_room(state: Values, u: Values, _: Values) -> Values:
    """A compressor chills a coil, which chills the air. The goods follow slowly, and the hall is at 22 degrees."""
    air, coil, goods = state
    return (
        (150 * (coil - air) + 60 * (goods - air) + 40 * (22 - air)) / 1.5e5,
        (-1600 * u[0] - 150 * (coil - air)) / 1.5e4,
        60 * (air - goods) / 6e5,
    )


def _pumped_tank(state: Values, u: Values, loads: Values) -> Values:
    """A pump of 20 litres a second fills a tank of 4 square metres, which has a measured demand and a drain."""
    level, flow = state
    return (flow - loads[0] - 3 * math.sqrt(max(level, 0.0))) / 4000, (20 * u[0] - flow) / 8


def _tclab(state: Values, u: Values, _: Values) -> Values:
    """The equations of the tclab package's model, in a room at 21 degrees."""
    first, second, heater1, heater2 = state
    between = (heater1 - heater2) / 100
    return (
        (heater1 - first) / 140,
        (heater2 - second) / 140,
        200 * u[0] / 5720 + (21 - heater1) / 20 - between,
        100 * u[1] / 5720 + (21 - heater2) / 20 + between,
    )


def _tanks(state: Values, u: Values, _: Values) -> Values:
    between, out = 0.1 * math.sqrt(max(state[0], 0.0)), 0.15 * math.sqrt(max(state[1], 0.0))
    return 0.008 * u[0] - between, 0.008 * u[1] + between / 2 - out


def _cart(state: Values, u: Values, _: Values) -> Values:
    """A cart of 2 kg on a rail, with a little friction."""
    return state[1], (u[0] - 0.4 * state[1]) / 2


def _six_zones(state: Values, u: Values, _: Values) -> Values:
    """A tunnel of six zones, with a heater in each end zone. Those two come first."""
    first, last, *inner = state
    row = [first, first, *inner, last, last]
    rates = [(6 * (row[i - 1] - 2 * row[i] + row[i + 1]) + 20 - row[i]) / 400 for i in range(1, 7)]
    return rates[0] + 2.4 * u[0] / 400, rates[5] + 2.4 * u[1] / 400, *rates[1:5]


_VALVE_CURVE = [[opening, _valve(opening)] for opening in range(0, 101, 5)]
_PH_CURVE = [[tenths / 10, math.sinh(tenths / 10 - 7)] for tenths in range(35, 116, 2)]
_RELAY = {"failsafe": 0, "values": [0, 1]}

_ALL = (
    TruePlant(
        plant_table("kettle", 5, [channel("temp", "°C", 40, 60, 75)], [channel("heat", "%", 0, 50, 100, failsafe=0)]),
        _kettle, (60, 60), (0.05,), partial(PI, 2.5, 100), (60, 50, 68, 45, 70, 55),
        hold=200, dead_time=2, random_hold=20,
    ),
    TruePlant(
        plant_table(
            "oven", 5, [channel("air", "°C", 140, 180, 220)], [channel("heat", "%", 0, 50, 100, failsafe=0, reserve=20)]
        ),
        _oven, (180, 220), (0.1,), partial(PI, 2, 250), (180, 160, 200, 170, 205, 155),
    ),
    TruePlant(
        plant_table(
            "exchanger", 4, [channel("outlet", "°C", 50, 65, 80)], [channel("steam", "%", 0, 50, 100, slew=2.5)],
            channel("feed", "l/s", 7.4, None, 12.6),
        ),
        _exchanger, (65, 87.5), (0.05, 0.02), partial(PI, 2.5, 120), (65, 58, 72, 62, 70, 56, 75),
        hold=430, dead_time=2, loads=(Waves(10, ((1.5, 577), (0.8, 153), (0.2, 33))),),
    ),
    TruePlant(
        plant_table(
            "house", 300, [channel("room", "°C", 17, 20.5, 24)],
            [channel("boiler", "", 0, 0.45, 1, **_RELAY, dwell=600)], channel("outside", "°C", -7.5, None, 13.5),
        ),
        _house, (20.5, 18, 35), (0.02, 0.1), partial(Thermostat, 1.0), (20.5,),
        loads=(Waves(3, ((5, 1538), (4, 288), (0.5, 30))),),
    ),
    TruePlant(
        plant_table(
            "cone", 1, [channel("level", "m", 0.3, 0.9, 1.5)], [channel("valve", "%", 0, 66, 100, curve=_VALVE_CURVE)]
        ),
        _cone, (0.9,), (0.001,), partial(PI, 250, 25), (0.9, 0.4, 1.2, 0.6, 1.42, 0.35, 1.0, 0.5, 1.35),
        hold=330, slices=2,
    ),
    TruePlant(
        plant_table("acid", 2, [channel("pH", "", 4.5, 7, 10.5, curve=_PH_CURVE)], [channel("base", "%", 0, 50, 100)]),
        _acid, (0, 0), (0.005,), partial(PI, 2.5, 28), (7, 5, 9, 6, 10.2, 8, 4.8, 9.6, 7.5),
        hold=300, sensed=_ph,
    ),
    TruePlant(
        plant_table(
            "one-set-point", 5, [channel("temp", "°C", 30, 52, 75)], [channel("heater", "%", 0, 40, 100, failsafe=0)]
        ),
        _heater, (52,), (0.012,), partial(PI, 8, 100), (52,), wander=6,
    ),
    TruePlant(
        plant_table(
            "cold-room", 60, [channel("air", "°C", 1, 4, 8)],
            [channel("compressor", "", 0, 0.45, 1, **_RELAY, dwell=180)]
        ),
        _cold_room, (4, -1, 4), (0.02,), partial(Thermostat, 1.0, cools=True), (4, 5.5, 3), hold=720,
    ),
    TruePlant(
        plant_table(
            "pumped-tank", 10, [channel("level", "m", 0.5, 1.5, 2.5)],
            [channel("pump", "", 0, 0.5, 1, **_RELAY, dwell=30)], channel("demand", "l/s", 2.5, None, 9.5),
        ),
        _pumped_tank, (1.5, 10), (0.004, 0.05), partial(Thermostat, 0.8), (1.5,),
        loads=(Waves(6, ((2, 864), (1, 190), (0.3, 41))),), slices=2,
    ),
    TruePlant(
        plant_table(
            "tclab", 5, [channel("T1", "°C", 32, 50, 65), channel("T2", "°C", 28, 40, 50)],
            [channel("Q1", "%", 0, 44, 100, failsafe=0), channel("Q2", "%", 0, 49, 100, failsafe=0)],
        ),
        _tclab, (50, 40, 50, 40), (0.043, 0.043), partial(PI, np.array([4.0, 6.0]), 150),
        ((50, 40), (42, 40), (42, 33), (58, 38), (58, 46), (46, 44), (38, 34)), hold=200, resolution=0.3223,
    ),
    TruePlant(
        plant_table(
            "tanks", 2, [channel(name, "cm", 6, 16, 26) for name in ("h1", "h2")],
            [channel(name, "%", 0, 50, 100, failsafe=0) for name in ("pump1", "pump2")],
        ),
        _tanks, (16, 16), (0.015, 0.015), partial(PI, 8, 60),
        ((16, 16), (12, 16), (12, 11), (20, 13), (21, 21), (15, 20)), hold=150,
    ),
    TruePlant(
        plant_table(
            "cart", 0.1, [channel("position", "m", -1, 0, 1), channel("speed", "m/s", -1, 0, 1)],
            [channel("force", "N", -4, 0, 4, failsafe=0)],
        ),
        _cart, (0, 0), (0.001, 0.002), partial(PI, 12, 2, derivative=0.65), (0, 0.6, -0.3, -0.7, 0.3), hold=60,
    ),
    TruePlant(
        plant_table(
            "six-zones", 5,
            [channel(name, "°C", 45, 69.6, 85) for name in ("first", "last")]
            + [channel(f"zone{i}", "°C", 35, rest, 80) for i, rest in ((2, 57.9), (3, 52.5), (4, 52.5), (5, 57.9))],
            [channel(name, "%", 0, 50, 100, failsafe=0) for name in ("heat1", "heat2")],
        ),
        _six_zones, (70, 70, 58, 52, 52, 58), (0.03,) * 6, partial(PI, 4, 100),
        ((70, 70), (55, 70), (75, 75), (72, 54), (52, 52)), hold=200, random_hold=40,
    ),
)  # fmt: skip

PLANTS = {plant.name: plant for plant in _ALL}


def mismatch(name: str, design: Design) -> str | None:
    """Why the design cannot guard the plant of this name, if it cannot."""
    if name not in PLANTS:
        return f"There is no plant {name!r}. Choose one of {', '.join(PLANTS)}."
    plant, channels = PLANTS[name], (design.states, design.loads, design.inputs)
    counts = [len(plant.names(kind)) for kind in ("state", "load", "input")]
    if counts == [len(group) for group in channels] and math.isclose(plant.period, design.sample_time):
        return None
    return (
        f'The plant "{name}" has {", ".join(plant.names("state", "load", "input"))}, every {plant.period:g} s. '
        f"The design has {', '.join(design.readings.names + design.inputs.names)}, every {design.sample_time:g} s."
    )
