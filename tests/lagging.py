"""A continuous heater whose truth is known, with as much lag, dead time and delay as a test asks for."""

import dataclasses

import numpy as np

from plantguard import Detector, Guard

_FINE = 20  # integration steps in a second


@dataclasses.dataclass
class Heater:
    """The temperature settles at 20 + 0.8 times the heater. Times are in seconds."""

    tau: float = 20.0
    lag: float = 0.0  # of the probe
    dead: float = 0.0
    noise: float = 0.05  # the most that is added to the temperature in a second
    seed: int = 0

    def __post_init__(self):
        self.random = np.random.default_rng(self.seed)
        self.block = self.temp = 52.0
        self.pipe = [40.0] * (round(self.dead * _FINE) + 1)

    def run(self, u, seconds=1.0, delay=0.0, push=None):
        """`push` is the disturbance as a share of its bound, and is random by default."""
        held = self.pipe.pop()
        self.pipe += [held] * round(delay * _FINE) + [float(u)] * (_FINE - round(delay * _FINE) + 1)
        block, probe = np.exp(-seconds / _FINE / self.tau), np.exp(-seconds / _FINE / self.lag) if self.lag else 0.0
        for felt in self.pipe[:_FINE]:
            self.block = block * self.block + (1 - block) * (20 + 0.8 * felt)
            self.temp = probe * self.temp + (1 - probe) * self.block
        del self.pipe[:_FINE]
        w = self.noise * (self.random.uniform(-1, 1) if push is None else push)
        self.block, self.temp = self.block + w, self.temp + w

    def log(self, rows=600, hold=12, span=(10, 70), seconds=1.0, delay=0.0, inputs=None):
        """Rows of time, temperature and heater."""
        if inputs is None:
            inputs = np.repeat(self.random.uniform(*span, rows), self.random.integers(1, hold + 1, rows))[:rows]
        table = []
        for k, u in enumerate(inputs):
            table.append([k * seconds, self.temp, u])
            self.run(u, seconds, delay)
        return np.array(table)


def plant_file(state=(), **top):
    return {
        "sample_time": 1.0,
        "time_column": "t",
        "state": [{"name": "temp", "unit": "°C", "min": 30, "max": 75, "operating": 52, **dict(state)}],
        "input": [{"name": "heater", "unit": "%", "min": 0, "max": 100, "operating": 40}],
        **top,
    }


def attack(design, heater, samples=500, push=1.0, sense=lambda x: x, period=1, **timing):
    """The true temperatures, and how many honest samples alarmed or were judged a fault.

    Commands sit at a limit, and then chatter. The disturbance helps them.
    """
    guard, detector, random = Guard(design), Detector(design), np.random.default_rng(0)
    seen, complaints, u = [], 0, None
    for k in range(samples):
        up = random.random() < 0.5 if k % 250 >= 200 else k % 250 < 100
        x, command = np.array([sense(heater.temp)]), design.inputs.upper if up else design.inputs.lower
        complaints += detector.check(x, u)
        u = guard.step(x, command).u
        if design.policy == "park":  # it never accepts full heat at a limit, so creep up to it
            guard.reset()
            ladder = np.linspace(command, design.inputs.lower + design.inputs.upper - command, 21)
            u = guard.step(x, next((v for v in ladder if guard.accepts(x, v)), None)).u
        detector.expect(x, u)
        complaints += not guard.health.ok
        for _ in range(period):
            heater.run(u[0], push=None if push is None else push * (1 if up else -1), **timing)
        seen.append(heater.temp)
    return np.array(seen), complaints


def keeps_its_limits(seen, reach=0.9):
    """Within them, and yet across this share of the range."""
    return seen.min() >= 30 and seen.max() <= 75 and np.ptp(seen) >= reach * 45
