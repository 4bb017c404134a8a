"""How much the guard gets in the way of an honest controller on the four-tank: lost commands, an alarm, an outage."""

import dataclasses
import sys

import numpy as np

from plantguard import Tracker, design_plant, simulate
from plantguard_hil.simulate.attacks import Attack
from plantguard_hil.simulate.outcome import judge
from plantguard_hil.simulate.scenario import Scenario
from subjects import four_tank_subject

SAMPLES, SETTLED, SEEDS = 3000, 500, 3
OUTAGE = 40  # samples: two minutes
ON_REFERENCE = 0.01  # of a level's range


class ClampedPi:
    """One loop for each lower tank, with its integrator clamped to the pump's range. It knows nothing of the guard."""

    def __init__(self, inputs) -> None:
        self._inputs, self._integral = inputs, np.zeros(2)

    def __call__(self, x, reference, k):
        error = (reference - x)[:2]
        self._integral = np.clip(self._integral + 0.05 * error, self._inputs.lower, self._inputs.upper)
        return np.clip(0.8 * error + self._integral, self._inputs.lower, self._inputs.upper)


def equilibrium(truth, levels):
    """The state at which the two lower tanks stand at `levels`."""
    gain = np.linalg.solve(np.eye(4) - truth.A, truth.B)
    return gain @ np.linalg.solve(gain[:2], levels)


def runs(design, truth, levels, attack=None, coast=None, controller=Tracker):
    """For each seed, the lower tanks' errors and the inputs once the trouble has begun. The plant is the true one."""
    quiet = Scenario("", SAMPLES, np.zeros(4), truth, ((0, equilibrium(truth, levels)),), coast=coast)
    for seed in range(SEEDS):
        scenario = dataclasses.replace(quiet, attacks=(attack,) if attack else (), seed=seed)
        trace = simulate(design, scenario, controller(design))
        assert not judge(design, trace).broken
        yield (trace.x[:-1] - trace.reference)[SETTLED:, :2], trace.u[SETTLED:]


def error_and_travel(*arguments, **options):
    figures = [(np.abs(e).mean(), np.abs(np.diff(u, axis=0)).mean()) for e, u in runs(*arguments, **options)]
    return np.mean(figures, axis=0)


def on_reference(design, truth):
    outage, band = Attack("dos", SETTLED, SETTLED + OUTAGE - 1), ON_REFERENCE * 2 * design.states.scale[:2]
    played = runs(design, truth, [6.5, 6.0], outage, controller=lambda design: ClampedPi(design.inputs))
    return np.mean([(np.abs(errors[OUTAGE:]) <= band).all(axis=1).mean() for errors, _ in played])


if __name__ == "__main__":
    subject = four_tank_subject()
    park, filtered = (design_plant(subject.table | {"design": {"policy": p}}, subject.logs) for p in ("park", "filter"))
    truth, levels = subject.dynamics, [4.0, 3.0]
    loss, alarm = Attack("loss", SETTLED, SAMPLES, rate=0.05), Attack("flag", SETTLED, SAMPLES, flag=True)

    def cost_of_loss(design, coast):
        return (
            error_and_travel(design, truth, levels, loss, coast)[0]
            / error_and_travel(design, truth, levels, None, coast)[0]
        )

    held = error_and_travel(filtered, truth, levels, alarm) / error_and_travel(park, truth, levels, alarm)
    rows = [
        ("error at 5% loss over that with none: filter", cost_of_loss(filtered, None), 0, 1.5),
        ("the same: park with coast = 3", cost_of_loss(park, 3), 0, 1.5),
        ("the same: park", cost_of_loss(park, 0), 0, np.inf),
        ("standing alarm, filter over park: error", held[0], 0, 0.2),
        ("the same: actuator travel", held[1], 0, 0.5),
        (
            "clamped PI near a limit, share on its reference after an outage: filter",
            on_reference(filtered, truth),
            0.99,
            np.inf,
        ),
        ("the same: park", on_reference(park, truth), 0, np.inf),
    ]
    print("| four-tank | measured | target |")
    for what, value, least, most in rows:
        target = f"at least {least:g}" if least else f"at most {most:g}" if most < np.inf else "-"
        print(f"| {what} | {value:.3g} | {target}{'' if least <= value <= most else ': MISSED'} |")
    sys.exit(not all(least <= value <= most for _, value, least, most in rows))
