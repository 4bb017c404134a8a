"""Plants drawn at random, of the kinds that a plant floor has."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..signals.actuators import Drive
from ..tracker import Controller
from .controllers import PI, Thermostat
from .plant import TruePlant, Waves, channel, plant_table


@dataclass(frozen=True)
class Lags:
    """An actuator's lag, then a main lag with a slow hidden mass beside it. Times are in seconds.

    At rest the state is `middle + gain * push`, where the push is -1 to 1 across the input's 0 to 100.
    """

    middle: float
    gain: float
    main: float
    actuator: float
    slow: float
    slow_share: float  # of the gain, which arrives only as the hidden mass follows
    load_push: float  # of a measured load of 1
    bend: float  # the gain at full input is `exp(2 * bend)` times that at none

    def __call__(self, state: Sequence[float], u: Sequence[float], loads: Sequence[float]) -> Sequence[float]:
        x, drive, mass = state
        push = u[0] / 50 - 1
        if self.bend:
            push = math.expm1(self.bend * push) / self.bend
        target = self.middle + self.gain * (drive + self.load_push * sum(loads))
        target += self.slow_share * (mass - target)
        return (target - x) / self.main, (push - drive) / self.actuator, (x - mass) / self.slow


def random_plant(seed: int, curved: bool = False, relay: bool | None = None, moves: bool | None = None) -> TruePlant:
    """One state and one input. `relay` and `moves`, which says whether its set-point does, are drawn unless given."""
    random = np.random.default_rng([seed, 3])

    def spread(low: float, high: float) -> float:
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    chances = random.random(7).tolist()
    relay = chances[0] < 0.3 if relay is None else relay
    moves = chances[1] < 0.8 if moves is None else moves
    has_mass, has_load, wanders, cools = chances[2] < 0.4, chances[3] < 0.4, chances[4] < 0.5, chances[5] < 0.25
    period, half = float(random.choice((1, 2, 5, 10, 30, 60))), round(spread(2, 50), 1)
    middle, main, dead_time = round(half * random.uniform(1, 6)), spread(12, 80), int(random.integers(4))
    lags = Lags(
        middle=middle,
        gain=half * spread(1.5, 3.5) * (-1 if cools else 1),
        main=period * main,
        actuator=period * spread(0.7, main / 4),
        slow=period * main * spread(4, 12),
        slow_share=random.uniform(0.1, 0.4) * has_mass,
        load_push=random.uniform(-0.25, 0.25),
        bend=float(random.uniform(0.3, 0.8) * random.choice((-1, 1)) * curved),
    )
    waves = Waves(0.0, ((0.6, spread(400, 1500)), (0.3, spread(100, 300)), (0.08, spread(25, 60))))
    noise, wander = half * spread(0.001, 0.008), spread(0.5, 3) * wanders
    set_points = middle + half * random.uniform(0.3, 0.7) * np.append(0, random.permutation([-1, -0.5, 0.4, 1]))

    # Skogestad's rule, at a speed that leaves the loop well damped.
    late = dead_time + 0.5 + lags.actuator / period
    settling = late + max(late, main * spread(0.15, 0.6))
    gain = main / (lags.gain / 50 * (1 - lags.slow_share) * settling)
    controller: Callable[[Drive], Controller] = partial(
        PI, gain, period * min(main, 4 * settling), kick=chances[6] < 0.5
    )
    actuator = channel("u", "%", 0, 50, 100, failsafe=0)
    if relay:
        controller = partial(Thermostat, half * random.uniform(0.1, 0.3), cools=cools)
        actuator |= {"values": [0, 100], "dwell": period * int(random.integers(1, 3))}
    loads = [channel("load", "", -1, None, 1)] if has_load else []
    state = channel("y", "", middle - half, middle, middle + half)
    return TruePlant(
        plant_table(f"random-{seed}", period, [state], [actuator], *loads),
        lags,
        near_rest=(middle, 0.0, middle),
        noise=(noise, 0.005) if has_load else (noise,),
        controller=controller,
        set_points=tuple(set_points.tolist()) if moves else (middle,),
        hold=int(min(max(8 * main, 200), 600)),
        dead_time=dead_time,
        loads=(waves,) if has_load else (),
        wander=wander,
    )
