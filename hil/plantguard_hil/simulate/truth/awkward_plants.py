"""Plants drawn at random, each family with one trait that makes a model hard to fit. Times are in seconds."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from .controllers import PI, Thermostat
from .plant import TruePlant, Waves, channel, plant_table
from .random_plants import random_plant

Values = Sequence[float]
Spread = Callable[[float, float], float]  # draws between two values, evenly on a log scale

_MOVES = np.array([0.0, -1.0, 0.4, -0.5, 1.0])  # of a set-point, in turn


def _set_points(middle: float, furthest: float) -> tuple[float, ...]:
    return tuple((middle + furthest * _MOVES).tolist())


def _waves(mean: float, size: float, spread: Spread) -> Waves:
    return Waves(mean, ((0.6 * size, spread(400, 1500)), (0.3 * size, spread(100, 300)), (0.08 * size, spread(25, 60))))


def _tank(spread: Spread, seed: int) -> TruePlant:
    """A pure integrator, drawn on by a measured demand. Half are filled by a switched pump."""
    litres, lag, relay = spread(2000, 12000), spread(4, 30), seed % 2

    def rates(state: Values, u: Values, loads: Values) -> Values:
        return (state[1] - loads[0]) / litres, (0.2 * u[0] - state[1]) / lag

    pump = channel("pump", "%", 0, 45, 100) | ({"failsafe": 0, "values": [0, 100], "dwell": 20} if relay else {})
    table = plant_table("tank", 10, [channel("level", "m", 0.5, 2, 3.5)], [pump], channel("demand", "l/s", 5, None, 13))
    controller = partial(Thermostat, spread(0.5, 1.2)) if relay else partial(PI, litres / 60, 1200)
    set_points = (2.0,) if relay else _set_points(2, spread(0.4, 0.9))
    noise = spread(0.002, 0.01), 0.05
    return TruePlant(table, rates, (2, 9), noise, controller, set_points, 400, loads=(_waves(9, 4, spread),), slices=2)


def _unmetered_tank(spread: Spread, seed: int) -> TruePlant:
    """The same, with a demand that wanders and is not measured."""
    tank = _tank(spread, seed)
    table = {key: value for key, value in tank.table.items() if key != "load"}
    return dataclasses.replace(
        tank,
        table=table,
        rates=lambda state, u, _: tank.rates(state, u, (9.0,)),
        noise=tank.noise[:1],
        loads=(),
        wander=spread(1, 5),
    )


def _chiller(spread: Spread, seed: int) -> TruePlant:
    """A valve cools a jacket, and the jacket a vessel. The more that it cools, the less it gains."""
    vessel, jacket = spread(300, 1200), spread(30, 120)

    def rates(state: Values, u: Values, _: Values) -> Values:
        heat = state[0] - state[1]
        return (12 - heat) / vessel, (heat + (0.1 + u[0] / 100) * (-10 - state[1])) / jacket

    table = plant_table("chiller", 10, [channel("temp", "°C", 16, 22, 28)], [channel("valve", "%", 0, 50, 100)])
    controller, noise = partial(PI, -spread(8, 16), vessel), (spread(0.01, 0.04),)
    return TruePlant(table, rates, (22, 10), noise, controller, _set_points(22, spread(2.5, 5)), 500, seed % 3)


def _zones(spread: Spread, seed: int) -> TruePlant:
    """Two heated rooms share a wall, and the weather is measured."""
    first, second, wall, radiator = spread(2000, 6000), spread(2000, 6000), spread(0.3, 1.5), spread(100, 600)

    def rates(state: Values, u: Values, loads: Values) -> Values:
        between = wall * (state[0] - state[1])
        return (
            (state[2] + loads[0] - state[0] - between) / first,
            (state[3] + loads[0] - state[1] + between) / second,
            (0.34 * u[0] - state[2]) / radiator,
            (0.3 * u[1] - state[3]) / radiator,
        )

    rooms = [channel(name, "°C", 16, 20, 24) for name in ("east", "west")]
    valves = [channel(name, "%", 0, 50, 100) for name in ("valve1", "valve2")]
    table = plant_table("zones", 120, rooms, valves, channel("outside", "°C", -1, None, 9))
    set_points, noise = ((20, 20), (18, 20), (18.5, 18), (22, 20.5), (21, 22), (19, 21)), spread(0.01, 0.04)
    return TruePlant(
        table, rates, (20, 20, 16, 16), (noise, noise, 0.1), partial(PI, 10, 3000), set_points, 200,
        loads=(_waves(4, 5, spread),), slices=2,
    )  # fmt: skip


def _conveyor(spread: Spread, seed: int) -> TruePlant:
    """A dead time of 6 to 12 samples, which may be longer than its lag."""
    lag, dead = spread(8, 60), round(spread(6, 12))
    table = plant_table("conveyor", 2, [channel("moisture", "%", 6, 12, 18)], [channel("water", "%", 0, 50, 100)])
    return TruePlant(
        table, lambda state, u, _: ((2 + 0.2 * u[0] - state[0]) / lag,), (12,), (spread(0.01, 0.06),),
        partial(PI, lag / dead, lag), _set_points(12, spread(2, 4.5)), 250, dead, wander=spread(0.3, 1.5) * (seed % 2),
    )  # fmt: skip


def _coarse_sensor(spread: Spread, seed: int) -> TruePlant:
    """A sensor with steps of 0.5 to 2% of the range, and too little noise to blur them."""
    plant = random_plant(seed, moves=True)
    step = float(np.ptp([plant.table["state"][0][end] for end in ("min", "max")])) * spread(0.005, 0.02)
    table = {key: value for key, value in plant.table.items() if key != "load"}
    return dataclasses.replace(plant, table=table, loads=(), noise=(step * spread(0.05, 0.3),), resolution=step)


def _slab(spread: Spread, seed: int) -> TruePlant:
    """A thermostat at one set-point, in a room whose slab holds up to two thirds of the gain and takes days."""
    air, slab, tie, element = spread(3000, 9000), spread(1e5, 6e5), spread(0.5, 2), spread(200, 900)

    def rates(state: Values, u: Values, _: Values) -> Values:
        stored = tie * (state[0] - state[1])
        return (state[2] + 5 - state[0] - stored) / air, stored / slab, (35 * u[0] - state[2]) / element

    relay = channel("heater", "", 0, 0.45, 1, failsafe=0, values=[0, 1], dwell=120 * (1 + seed % 2))
    table = plant_table("slab", 120, [channel("room", "°C", 17, 20.5, 24)], [relay])
    controller = partial(Thermostat, spread(0.5, 1.5))
    return TruePlant(table, rates, (20.5, 20.5, 15), (spread(0.01, 0.04),), controller, (20.5,), wander=0.01)


def _incubator(spread: Spread, seed: int) -> TruePlant:
    """A relay heats a block, and the block a box. It is read every 3 s, in steps of a sixteenth of a degree."""
    box, block = spread(150, 350), spread(150, 350)

    def rates(state: Values, u: Values, _: Values) -> Values:
        passed = 2 * (state[1] - state[0])
        return (passed - 0.7 * (state[0] - 21)) / box, (30 * u[0] - passed) / block

    relay = channel("heater", "", 0, 0.35, 1, failsafe=0, values=[0, 1])
    table = plant_table("incubator", 3, [channel("box", "°C", 28, 36, 44)], [relay])
    controller = partial(Thermostat, spread(1, 5))
    return TruePlant(table, rates, (36, 41), (0.02,), controller, (36,), dead_time=seed % 3, resolution=0.0625)


def _drum(spread: Spread, seed: int) -> TruePlant:
    """It first moves the wrong way, as the level of a boiler's drum does."""
    slow, fast, swell = spread(100, 300), spread(10, 30), spread(0.1, 0.4)

    def rates(state: Values, u: Values, _: Values) -> Values:
        push = 3 * (u[0] - 50)
        lasting, passing = (push - state[1]) / slow, (push - state[2]) / fast
        return (1 + swell) * lasting - swell * passing, lasting, passing

    table = plant_table("drum", 5, [channel("level", "mm", -80, 0, 80)], [channel("feed", "%", 0, 50, 100)])
    controller = partial(PI, 0.25, slow)
    return TruePlant(table, rates, (0, 0, 0), (spread(0.1, 0.5),), controller, _set_points(0, spread(30, 60)), 400)


def _hoist(spread: Spread, seed: int) -> TruePlant:
    """It rings, and only its position is measured."""
    pace, damping = spread(0.8, 2.5), spread(0.1, 0.5)

    def rates(state: Values, u: Values, _: Values) -> Values:
        return state[1], pace**2 * (0.04 * (u[0] - 50) - state[0]) - 2 * damping * pace * state[1]

    table = plant_table("hoist", 0.1, [channel("position", "m", -1, 0, 1)], [channel("drive", "%", 0, 50, 100)])
    controller, noise = partial(PI, 2.0, 0.12 / (damping * pace), kick=True), (spread(0.001, 0.005),)
    return TruePlant(table, rates, (0, 0), noise, controller, _set_points(0, spread(0.4, 0.7)), 300)


FAMILIES = {
    "tank": _tank,
    "unmetered-tank": _unmetered_tank,
    "chiller": _chiller,
    "zones": _zones,
    "conveyor": _conveyor,
    "coarse-sensor": _coarse_sensor,
    "slab": _slab,
    "incubator": _incubator,
    "drum": _drum,
    "hoist": _hoist,
}


def awkward_plant(family: str, seed: int) -> TruePlant:
    random = np.random.default_rng([seed, 5, *family.encode()])
    return FAMILIES[family](lambda low, high: float(np.exp(random.uniform(np.log(low), np.log(high)))), seed)
