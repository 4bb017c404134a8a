"""Plants whose gain changes across the range, and whose plant files give no curve. Times are in seconds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .catalogue import PLANTS
from .controllers import PI
from .plant import TruePlant, Waves, channel, plant_table

Values = Sequence[float]


def _sphere(state: Values, u: Values, _: Values) -> Values:
    """A ball of 2 m across, filled by a pump that takes a few seconds to follow."""
    level, flow = min(max(state[0], 0.05), 1.95), state[1]
    return (flow - 0.012 * math.sqrt(level)) / (math.pi * level * (2 - level)), (0.0003 * u[0] - flow) / 6


def _kiln(state: Values, u: Values, _: Values) -> Values:
    """An element heats the charge by radiation, and the charge radiates to the hall. Its power is a voltage squared."""
    charge, element = ((value + 273) / 1000 for value in state)
    between = 6 * (element**4 - charge**4) + 2 * (element - charge)
    return (between - 0.8 * charge**4 - 0.5 * (charge - 0.293)) * 1.2, (3 * (u[0] / 100) ** 2 - between) * 8


def _blender(state: Values, u: Values, _: Values) -> Values:
    """Water at 95 degrees comes through a slow, equal-percentage valve, into a tank with a steady feed at 15."""
    temp, opening = state
    hot = 8 * 25 ** (opening / 100 - 1) - 0.3
    return (hot * (95 - temp) + (15 - temp)) / 160, (u[0] - opening) / 5


def _reactor(state: Values, u: Values, _: Values) -> Values:
    """A first-order exothermic reaction in a jacketed tank. From about 335 K to 379 K it has no stable rest."""
    temp, reactant = state
    rate = 7.2e10 * math.exp(-8750 / min(max(temp, 200.0), 420.0)) * reactant  # the cap keeps a runaway integrable
    return (350 - temp + 209.2 * rate + 2.092 * (u[0] - temp)) / 60, (1 - reactant - rate) / 60


def _vat(state: Values, u: Values, loads: Values) -> Values:
    """Steam heats it through a valve, which passes more as the header's pressure rises."""
    temp, opening = state
    return (0.64 * loads[0] * opening - (temp - 10)) / 200, (u[0] - opening) / 3


def _bare(name: str, kind: str) -> TruePlant:
    plant = PLANTS[name].changed(kind, curve=None)
    return replace(plant, table=plant.table | {"name": f"bare-{name}"})


_ALL = (
    _bare("cone", "input"),
    _bare("acid", "state"),
    TruePlant(
        plant_table("sphere", 4, [channel("level", "m", 0.2, 1, 1.8)], [channel("pump", "%", 0, 40, 100, failsafe=0)]),
        _sphere, (1, 0.012), (0.002,), partial(PI, 160, 120), (1, 0.3, 1.3, 0.6, 1.7, 0.8, 1.5, 0.4),
        hold=250, dead_time=1,
    ),
    TruePlant(
        plant_table(
            "kiln", 10, [channel("charge", "°C", 300, 600, 900)], [channel("voltage", "%", 0, 50, 100, failsafe=0)]
        ),
        _kiln, (600, 640), (0.4,), partial(PI, 0.3, 300), (600, 400, 750, 500, 860, 650, 340, 800),
        hold=300, dead_time=1, slices=6,
    ),
    TruePlant(
        plant_table("blender", 2, [channel("temp", "°C", 30, 55, 80)], [channel("valve", "%", 0, 44, 100, failsafe=0)]),
        _blender, (55, 44), (0.05,), partial(PI, 2.2, 50), (55, 40, 68, 33, 60, 77, 48, 72),
        hold=250, dead_time=2,
    ),
    TruePlant(
        plant_table(
            "reactor", 1, [channel("temp", "K", 320, 345, 370)], [channel("jacket", "K", 250, 302, 350, failsafe=250)]
        ),
        _reactor, (345, 0.59), (0.03,), partial(PI, 9, 30), (345, 335, 324, 338, 352, 360, 366, 355, 342, 330),
        hold=300, slices=3,
    ),
    TruePlant(
        plant_table(
            "vat", 2, [channel("temp", "°C", 25, 40, 55)], [channel("valve", "%", 0, 25, 100, failsafe=0)],
            channel("header", "bar", 1, None, 3),
        ),
        _vat, (40, 25), (0.04, 0.005), partial(PI, 6, 60), (40, 30, 48, 35, 52, 28, 44),
        hold=170, dead_time=1, loads=(Waves(2, ((0.76, 1130), (0.2, 270))),),
    ),
)  # fmt: skip

CURVED = {plant.name: plant for plant in _ALL}


def _swell(position: float, slope: float, bulge: float) -> float:
    """1 in the middle of a range that runs from -1 to 1. It stands still a little beyond each end."""
    position = min(max(position, -1.3), 1.3)
    return math.exp(slope * position + bulge * position**2)


@dataclass(frozen=True)
class Vessel:
    """A valve and its lag, a vessel whose capacity and outflow change as it fills, and perhaps a slow sensor.

    The state runs from -1 to 1 between its limits, and times are in samples.
    """

    gain: float
    main: float
    actuator: float
    sensor: float
    valve: float  # the valve's gain when open is `exp(2 * valve)` times that when shut
    outflow: float  # the same, for the outflow's slope between the limits
    capacity: tuple[float, float]  # see `_swell`

    def __call__(self, state: Values, u: Values, _: Values) -> Values:
        read, x, drive = state
        push = math.expm1(self.valve * (u[0] / 50 - 1)) / self.valve
        out = math.expm1(self.outflow * min(max(x, -3.0), 3.0)) / self.outflow
        rate = (self.gain * drive - out) / (self.main * _swell(x, *self.capacity))
        return (x - read) / self.sensor, rate, (push - drive) / self.actuator


def random_vessel(seed: int) -> TruePlant:
    """Curved in its valve, its capacity and its outflow at once. Its logs cover half of its range or more."""
    random = np.random.default_rng([seed, 5])

    def spread(low: float, high: float) -> float:
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    main, dead_time = spread(15, 70), int(random.integers(3))
    vessel = Vessel(
        gain=spread(2, 4),
        main=main,
        actuator=spread(0.5, main / 6),
        sensor=spread(0.3, 2),
        valve=random.uniform(-1.2, 1.2),
        outflow=random.uniform(-0.6, 0.6),
        capacity=(random.uniform(-1.1, 1.1), random.uniform(-0.8, 0.5)),
    )
    set_points = random.uniform(0.5, 0.92) * np.append(0, random.permutation([-1, -0.6, -0.3, 0.35, 0.7, 1]))
    # Skogestad's rule, for the place where the plant is quickest.
    quickest = main * min(_swell(x, *vessel.capacity) for x in (-1, 0, 1)) / math.exp(abs(vessel.valve) / 2)
    settling = (dead_time + 0.5 + vessel.actuator + vessel.sensor) * spread(1.2, 2.5)
    gain, kick = quickest / (vessel.gain / 50 * settling), bool(random.random() < 0.5)
    return TruePlant(
        plant_table(f"vessel-{seed}", 1, [channel("y", "", -1, 0, 1)], [channel("u", "%", 0, 50, 100, failsafe=0)]),
        vessel,
        near_rest=(0.0, 0.0, 0.0),
        noise=(spread(0.001, 0.006),),
        controller=partial(PI, gain, min(main, 4 * settling), kick=kick),
        set_points=tuple(set_points.tolist()),
        hold=int(min(max(6 * main, 200), 400)),
        dead_time=dead_time,
        wander=spread(0.3, 1.5) * float(random.random() < 0.4),
        slices=3,
    )


def random_dead_ends(seed: int) -> TruePlant:
    """A linear heater whose valve does nothing in up to a fifth of its travel at each end, where its PI seldom goes."""
    random = np.random.default_rng([seed, 6])
    ranges = (0, 18), (80, 100), (50, 160), (2, 10), (75, 130), (0.03, 0.12), (2.5, 5)
    shut, full, main, lag, rise, noise, slowness = (float(random.uniform(*ends)) for ends in ranges)
    gain, dead_time = rise / (full - shut), int(random.integers(3))

    def rates(state: Values, u: Values, _: Values) -> Values:
        temp, opening = state
        return (15 + gain * (min(max(opening, shut), full) - shut) - temp) / main, (u[0] - opening) / lag

    valve = channel("valve", "%", 0, 45, 100, failsafe=0)
    return TruePlant(
        plant_table(f"ends-{seed}", 2, [channel("temp", "°C", 30, 55, 80)], [valve]),
        rates,
        near_rest=(55, 45),
        noise=(noise,),
        controller=partial(PI, main / gain / slowness / (2 * dead_time + 1 + lag), 0.8 * main, kick=bool(seed % 2)),
        set_points=(55, 42, 68, 35, 60, 76, 50, 71, 38),
        hold=300,
        dead_time=dead_time,
        slices=4,
    )
