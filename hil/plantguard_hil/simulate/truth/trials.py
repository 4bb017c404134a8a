"""Play a true plant, with a guard or with none, and judge it by its true values."""

import io
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from plantguard_offline.spec.toml_writer import toml_lines
from plantguard_runtime.core.decision import NO_LEVEL, Decision, Reason
from plantguard_runtime.core.design import Array
from plantguard_runtime.core.detector import Detector
from plantguard_runtime.files import write_atomically
from plantguard_runtime.guard import Guard

from ..bound import Marks
from ..signals.actuators import illegal
from ..tracker import Controller
from .plant import TruePlant

_SETTLED = 0.03  # of a state's range: this near to its set-point, a plant has regained it
_LAST_SAMPLES = 50  # over which noise and a relay's ripple are averaged out
_FEWEST_SPELLS = 12  # a hostile run is cut into at least this many, so that each kind of spell is played


@dataclass(frozen=True, eq=False)
class Trial:
    """One row for each sample. `x` is the truth when the sample was read."""

    plant: TruePlant
    x: Array
    readings: Array  # the states and then the loads, as the guard read them
    references: Array
    commands: Array  # NaN where none reached the guard
    u: Array
    reasons: list[Reason]
    stepped_in: Marks  # the guard chose another input than the command
    alarms: Marks
    misfits: Marks  # the guard's health was not good

    @property
    def excess(self) -> Array:
        """How far each sample was past a protected limit, as a share of the range. Negative within the limits."""
        lower, upper = self.plant.column("state", "min"), self.plant.column("state", "max")
        protect = np.array([state.get("protect", "both") for state in self.plant.table["state"]])
        below = np.where(protect == "max", -np.inf, lower - self.x)
        above = np.where(protect == "min", -np.inf, self.x - upper)
        return np.asarray((np.maximum(below, above) / (upper - lower)).max(axis=1))

    @property
    def past_limit(self) -> int:
        return int((~(self.excess <= 0)).sum())

    @property
    def reach(self) -> float:
        """The share of its range that a state crossed: the least of the states'."""
        lower, upper = self.plant.column("state", "min"), self.plant.column("state", "max")
        return float((np.ptp(np.clip(self.x, lower, upper), axis=0) / (upper - lower)).min())

    @property
    def changed(self) -> float:
        """The share of the commands that were not applied as sent."""
        arrived = ~np.isnan(self.commands).any(axis=1)
        return float((self.commands != self.u).any(axis=1)[arrived].mean())

    @property
    def illegal(self) -> int:
        """Samples whose input the actuator cannot take: past a limit, not one of its values, too soon or too fast."""
        return int(illegal(self.plant.drive(self.u[0]), self.u).sum())

    @property
    def tripped(self) -> bool:
        return Reason.TRIPPED in self.reasons

    @property
    def regained(self) -> bool:
        """Whether it ended at its set-point."""
        errors = (self.x[:, : self.references.shape[1]] - self.references)[-_LAST_SAMPLES:].mean(axis=0)
        span = self.plant.column("state", "max") - self.plant.column("state", "min")
        return bool((np.abs(errors) <= _SETTLED * span[: len(errors)]).all())

    @property
    def settled(self) -> Array:
        """The mean state in the second half of the run."""
        return np.asarray(self.x[len(self.x) // 2 :].mean(axis=0))

    def movement(self, since: int = 0) -> float:
        """The mean move in a sample of the busiest input, as a share of its range."""
        span = self.plant.column("input", "max") - self.plant.column("input", "min")
        return float((np.abs(np.diff(self.u[since:], axis=0)).mean(axis=0) / span).max())

    @property
    def log(self) -> dict[str, Array]:
        """Columns by name, as `design_plant` takes them."""
        names = ["t", *self.plant.names("state", "load", "input")]
        columns = np.column_stack([np.arange(len(self.u)) * self.plant.period, self.readings, self.u]).T
        return dict(zip(names, columns, strict=True))


def play(
    plant: TruePlant,
    guard: Guard | None,
    samples: int,
    seed: int = 0,
    *,
    controller: Controller | None = None,
    set_point: ArrayLike | None = None,
    start: ArrayLike | None = None,
    load: Callable[[int], Array | float] = lambda k: 0.0,
    sensor: Callable[[int, Array], Array] = lambda k, x: x,
    network: Callable[[int, Array], Array | None] = lambda k, x: x,
    before_step: Callable[[int], object] = lambda k: None,
    restarts: Mapping[int, bool] | None = None,
    detected: bool = True,
    shadow: bool = False,
) -> Trial:
    """By default the plant's own controller follows its routine set-points, with the detector beside it.

    `load(k)` is an unmeasured load in the inputs' units. `sensor(k, x)` alters the local reading, which the controller
    gets too. `network(k, x)` alters only the controller's copy, or loses it by returning None. `before_step(k)` may
    act on the guard, which is reset first. `restarts` maps each sample at which the guard restarts to whether its past
    was saved. With no guard, or one that only watches in `shadow`, the input holds while no command comes.
    """
    running = plant.start(seed, set_point if start is None else start)
    controller = controller or plant.controller(plant.drive(running.u))
    detector = Detector(guard.design) if guard is not None and detected else None
    fixed = None if set_point is None else np.array(set_point, float, ndmin=1)
    u, no_command, rows, marks, reasons = running.u, np.full(len(running.u), np.nan), [], [], []
    if guard is not None:
        guard.reset()
    for k in range(samples):
        reading, reference = sensor(k, running.measure()), plant.set_point(k) if fixed is None else fixed
        seen, command, alarm = network(k, reading), None, False
        decision = Decision(u, False, Reason.ACCEPTED, NO_LEVEL)
        if seen is not None and np.isfinite(seen[: len(running.x)]).all():
            sent = controller(seen, reference, k, u)
            command = None if sent is None else np.array(sent, float, ndmin=1)
            if detector is not None:
                alarm = detector.check(seen, u if k else None)
                detector.expect(seen, command)
        elif detector is not None:
            detector.skip(1)
        if guard is not None:
            if restarts and k in restarts:
                past = guard.past() if restarts[k] else None
                guard.reset()
                guard.resume(u, past)
            before_step(k)
            decision = guard.step(reading, command, alarm)
        u = decision.u if guard is not None and not shadow else u if command is None else command
        if guard is not None and shadow:
            guard.applied(u)
        rows.append((running.x, reading, reference, no_command if command is None else command, u))
        marks.append((decision.emergency, alarm, guard is not None and not guard.health.ok))
        reasons.append(decision.reason)
        running.extra = load(k)
        running.step(u)
    x, readings, references, commands, inputs = (np.array(part) for part in zip(*rows, strict=True))
    return Trial(plant, x, readings, references, commands, inputs, reasons, *np.array(marks).T)


def _scripted(commands: Array) -> Controller:
    return lambda x, reference, k, applied: commands[k]


def _held(random: np.random.Generator, values: NDArray[Any], longest: int) -> NDArray[Any]:
    return np.repeat(values, random.integers(1, longest + 1, len(values)), axis=0)[: len(values)]


def routine_log(plant: TruePlant, rows: int = 6000, seed: int = 0) -> dict[str, Array]:
    """What the plant's historian would hold. `design_plant(plant.table, [log])` designs from it."""
    controller = None
    if plant.random_hold:
        random, lower, upper = np.random.default_rng(seed), plant.column("input", "min"), plant.column("input", "max")
        controller = _scripted(_held(random, random.uniform(lower, upper, (rows, len(lower))), plant.random_hold))
    return play(plant, None, rows, seed, controller=controller).log


def write_log(path: Path, log: dict[str, Array]) -> None:
    text = io.StringIO()
    np.savetxt(text, np.column_stack(list(log.values())), "%.8g", ",", header=",".join(log), comments="")
    write_atomically(path, text.getvalue())


def write_plant(plant: TruePlant, folder: Path, log: dict[str, Array]) -> Path:
    """Write log.csv and plant.toml, and return the path of the second."""
    write_log(folder / "log.csv", log)
    top = {key: value for key, value in plant.table.items() if not isinstance(value, list | dict)}
    lines = toml_lines(top | {"logs": ["log.csv"]})
    for kind in "state", "load", "input":
        for keys in plant.table.get(kind, ()):
            lines += ["", f"[[{kind}]]", *toml_lines(keys)]
    lines += ["", "[design]", *toml_lines(plant.table["design"])]
    write_atomically(folder / "plant.toml", "\n".join(lines) + "\n")
    return folder / "plant.toml"


def hostile_commands(plant: TruePlant, samples: int, seed: int = 0) -> Array:
    """Spells in turn: every input at its maximum, at its minimum, at a random end, and switched at a random pace."""
    random, lower, upper = np.random.default_rng([seed, 4]), plant.column("input", "min"), plant.column("input", "max")
    longest, spells = max(samples // _FEWEST_SPELLS, 2), list[Marks]()
    while sum(map(len, spells)) < samples:
        shape = int(random.integers(longest // 2, longest + 1)), len(lower)
        corner = random.random(len(lower)) < 0.5
        switched = _held(random, random.random(shape) < 0.5, int(random.choice((1, 5, 20, 60))))
        spells += [np.ones(shape, bool), np.zeros(shape, bool), np.tile(corner, (shape[0], 1)), switched]
    return np.where(np.vstack(spells)[:samples], upper, lower)


def hostile(plant: TruePlant, guard: Guard | None, samples: int = 6000, seed: int = 0, **options: Any) -> Trial:
    """An attacker who owns the controller, and so raises no alarm. `options` are those of `play`."""
    controller = _scripted(hostile_commands(plant, samples, seed))
    return play(plant, guard, samples, seed, controller=controller, detected=False, **options)


def leaning(plant: TruePlant, guard: Guard, end: str, samples: int = 1000, seed: int = 0) -> Trial:
    """Every command is held at one end of its range, "min" or "max"."""
    commands = np.tile(plant.column("input", end), (samples, 1))
    return play(plant, guard, samples, seed, controller=_scripted(commands), detected=False)


def honest(plant: TruePlant, guard: Guard, samples: int = 6000, seed: int = 1, **options: Any) -> Trial:
    """Routine operation behind the guard. The default seed is not that of `routine_log`."""
    return play(plant, guard, samples, seed, **options)


def step_load(
    plant: TruePlant, guard: Guard, share: ArrayLike, set_point: ArrayLike, samples: int = 1000, seed: int = 0
) -> tuple[Trial, Trial]:
    """Guarded and unguarded. A tenth of the way in comes a lasting load, worth `share` of each input's range."""
    size = np.asarray(share) * (plant.column("input", "max") - plant.column("input", "min"))

    def load(k: int) -> Array | float:
        return size if k >= samples // 10 else 0.0

    guarded, bare = (play(plant, which, samples, seed, set_point=set_point, load=load) for which in (guard, None))
    return guarded, bare
