"""Scenario files: a plant, references, attacks and faults. docs/simulation.md lists the keys."""

from dataclasses import dataclass, replace

import numpy as np

from plantguard_offline.spec.toml_reader import Section, read_toml
from plantguard_offline.spec.toml_writer import toml_lines
from plantguard_runtime.core.design import ON_FAULT, Array, Design
from plantguard_runtime.files import PathLike
from plantguard_runtime.guard import MOST_COAST, Guard

from .attacks import CHANNELS, KINDS, Attack, Attacker
from .bound import drawn_disturbance, noise_share
from .dynamics import Dynamics, carry_of, dynamics_of, modelled_delay, settled, with_dead_time
from .faults import KINDS as FAULT_KINDS
from .faults import OF_READINGS, Breakdown, PlantFault
from .plants import DISTURBANCES, CurvedPlant, LinearPlant
from .signals.loads import LoadCourse, Steps, value_at
from .tracker import Controller, Tracker
from .truth.catalogue import PLANTS, mismatch
from .truth.plant import Running

FORMAT_VERSION = 1
MOST_SAMPLES = 1_000_000  # the whole trace is kept in memory
_MOST_STATES, _MOST_DEAD_TIME = 200, 50  # each sample multiplies by a square matrix of them all
CONTROLLERS = ("tracker", "pi", "own")
_SIMPLE = (
    "name", "samples", "seed", "start", "disturbance", "disturbance_scale", "input_delay", "coast", "on_fault",
    "controller",
)  # fmt: skip
_TOP = ("format", *_SIMPLE, "quiet", "plant", "reference", "load", "attack", "fault")
_PLANT = ("name", "A", "B", "c", "carry", "dead_time", "modelled_delay")
_ATTACK_KEYS = {
    "bias": ("channel", "value", "clip"),
    "ramp": ("channel", "value", "clip"),
    "replay": ("channel", "delay"),
    "covert": ("value",),
    "dos": ("channel",),
    "flag": (),
    "junk": ("channel",),
    "edge": ("value",),
    "loss": ("channel", "rate"),
}
_EVERY_ATTACK = ("kind", "start", "stop", "flag", "echo")
_SOME_ATTACKS = ("channel", "value", "clip", "delay", "rate")


@dataclass(frozen=True, eq=False)
class Scenario:
    name: str
    samples: int
    start: Array
    dynamics: Dynamics
    references: Steps
    attacks: tuple[Attack, ...] = ()
    disturbance: str = "random"
    disturbance_scale: float = 1.0
    seed: int = 0
    faults: tuple[PlantFault, ...] = ()
    input_delay: float | None = None  # seconds that the plant feels, whatever the design states or an emulator measures
    modelled_delay: float = 0.0  # the part of any delay that `dynamics` already holds
    coast: int | None = None
    on_fault: str | None = None
    loads: Steps = ()  # with none, measured loads move as the disturbance does
    carry: Array | None = None  # how the disturbance enters the hidden states
    true_plant: str | None = None  # an everyday plant, in place of `dynamics`, which only the attacker then uses
    controller: str = "tracker"
    quiet: int = 0  # samples at the start with no disturbance
    regional: bool = False  # the plant follows each of the design's regions; `dynamics` is then only the attacker's

    def reference(self, k: int) -> Array:
        return value_at(self.references, k)

    def attacker(self, design: Design, guard: Guard | None = None) -> Attacker:
        """The attacker probes `guard`, or a guard of its own, for its verdicts."""
        return Attacker(self.attacks, design, self.dynamics, (guard or Guard(design)).accepts, self.seed)

    def plant(self, design: Design) -> LinearPlant | CurvedPlant | Running:
        """It has rested at `start`."""
        breakdown = Breakdown(self.faults, design) if self.faults else None
        if self.true_plant is not None:
            return Running(PLANTS[self.true_plant], self.seed, self.start, breakdown)
        if not (self.regional or design.states.curves or design.inputs.curves):
            return self.linear_plant(design, breakdown)
        parts = self.parts(design)
        whole = (scenario._vertices(part) for scenario, part in parts)
        reaches = [(vertices.min(axis=0), vertices.max(axis=0)) for vertices in whole]
        return CurvedPlant(design, [scenario.linear_plant(part) for scenario, part in parts], reaches, breakdown)

    def parts(self, design: Design) -> list[tuple["Scenario", Design]]:
        """The same on each linear model that the plant follows."""
        if not self.regional:
            return [(self, design)]
        return [(replace(self, dynamics=dynamics_of(part, part.model.centre)), part) for part in design.parts]

    def _vertices(self, design: Design) -> Array:
        # An emulator measures a delay of its own, unless the scenario pins it.
        delayed = self.input_delay is None or self.input_delay > self.modelled_delay
        return drawn_disturbance(design, self.disturbance_scale, delayed)

    def linear_plant(self, design: Design, breakdown: Breakdown | None = None) -> LinearPlant:
        """In effects."""
        loads = LoadCourse(design.loads, self.loads, self.disturbance, self.seed)
        x, hidden = np.split(self.start, [len(design.states)])
        before, vertices = design.inputs.effects(design.resting_input(np.append(x, loads.now))), self._vertices(design)
        delay = (design.input_delay or 0.0) if self.input_delay is None else self.input_delay
        return LinearPlant(
            self.dynamics,
            settled(self.dynamics, np.append(design.states.effects(x), hidden), np.append(before, loads.now)),
            vertices * noise_share(design) if self.disturbance == "random" else vertices,
            self.disturbance,
            self.seed,
            before=before,
            delay=delay / design.sample_time,
            modelled=self.modelled_delay / design.sample_time,
            pinned=self.input_delay is not None,
            breakdown=breakdown,
            loads=loads if len(design.loads) else None,
            carry=self.carry,
            quiet=self.quiet,
        )

    def make_controller(self, design: Design) -> Controller:
        if self.controller == "own" and self.true_plant is not None:
            plant = PLANTS[self.true_plant]
            return plant.controller(plant.drive(plant.start(self.seed, self.start).u))
        return Tracker(design, integral=self.controller == "pi")

    def guard(self, design: Design, engine: str = "osqp") -> Guard:
        return Guard(design, engine, on_fault=self.on_fault, coast=self.coast)


def model_scenario(design: Design, model: Array, name: str, samples: int, start: Array, references: Steps) -> Scenario:
    """On one scaled model of the design, or else on the centre models of its regions, with no attack."""
    plain = Scenario(name, samples, start, dynamics_of(design, model), references, regional=bool(design.regions))
    return replace(plain, modelled_delay=modelled_delay(design), carry=carry_of(design))


def steady_scenario(design: Design, reference: Array, seed: int = 0) -> Scenario:
    """The centre model, from the operating point, with one reference and no attack."""
    start, references = design.states.operating, ((0, reference),)
    return replace(model_scenario(design, design.model.centre, "steady", MOST_SAMPLES, start, references), seed=seed)


def read_scenario(path: PathLike, design: Design) -> Scenario:
    table, guessed = read_toml(path)
    top = Section(table, str(path), _TOP)
    if guessed and not top.text("name", "").isascii():
        raise top.error("the name is in an unknown code page. Save the file as UTF-8.")
    top.check_version(FORMAT_VERSION)
    n, m = len(design.states), len(design.inputs)
    plant = top.section("plant", _PLANT)
    true_plant, (dynamics, carry, given, modelled) = _true_plant(plant, top, design), _plant(plant, design)
    controller = top.text("controller", "tracker" if true_plant is None else "own", CONTROLLERS)
    if controller == "own" and true_plant is None:
        raise top.error('only a plant given by "name" has a controller of its "own". Choose "tracker" or "pi".')
    if "load" in top and not len(design.loads):
        raise top.error('the design has no measured load. For one that is not measured, use a fault of kind "load".')
    start = top.array("start", None, most=_MOST_STATES) if "start" in top else design.states.operating
    if len(start) not in (n, given):
        hidden = f", or of {given} with the hidden states" if given > n else ""
        raise top.wrong("start", f"a list of {n} finite numbers{hidden}")
    attacks = top.sections("attack", (*_EVERY_ATTACK, *_SOME_ATTACKS))
    faults = top.sections("fault", ("kind", "channel", "start", "stop", "value"))
    return Scenario(
        name=top.text("name", "scenario"),
        samples=top.whole("samples", 1, MOST_SAMPLES),
        start=start,
        dynamics=dynamics,
        references=_steps(top, "reference", design.states.operating),
        attacks=tuple(_attack(section, n, m) for section in attacks),
        disturbance=top.text("disturbance", "random", DISTURBANCES),
        disturbance_scale=top.number("disturbance_scale", 1.0, 0.0, 1000.0),
        seed=top.whole("seed", 0, 2**63 - 1, 0),
        faults=tuple(_fault(section, design) for section in faults),
        input_delay=top.number("input_delay", None, 0.0, design.sample_time) if "input_delay" in top else None,
        modelled_delay=modelled,
        coast=top.whole("coast", 0, MOST_COAST) if "coast" in top else None,
        on_fault=top.text("on_fault", choices=ON_FAULT) if "on_fault" in top else None,
        loads=_steps(top, "load", design.loads.operating) if "load" in top else (),
        carry=carry,
        true_plant=true_plant,
        controller=controller,
        quiet=top.whole("quiet", 0, MOST_SAMPLES, 0),
        regional=bool(design.regions) and "A" not in plant,
    )


def _steps(top: Section, key: str, first: Array) -> Steps:
    steps = {0: first}
    for section in top.sections(key, ("start", "value")):
        steps[section.whole("start", 0, MOST_SAMPLES, 0)] = section.array("value", len(first))
    return tuple((start, steps[start]) for start in sorted(steps))


def _true_plant(section: Section, top: Section, design: Design) -> str | None:
    if "name" not in section:
        return None
    name = section.text("name", choices=tuple(PLANTS))
    for key in (*_PLANT[1:], "load", "disturbance", "disturbance_scale", "input_delay", "quiet"):
        if key in section or key in top:
            raise section.error(f'the plant "{name}" has its own equations, loads and noise. Remove "{key}".')
    if cause := mismatch(name, design):
        raise section.error(cause)
    return name


def _plant(section: Section, design: Design) -> tuple[Dynamics, Array | None, int, float]:
    """The equations, their carry, how many states the file gave them, and the input delay that they hold."""
    n, m = len(design.states), len(design.inputs)
    dynamics, carry = dynamics_of(design, design.model.centre), carry_of(design)
    size, modelled = n, modelled_delay(design)
    if any(key in section for key in ("A", "B", "c", "carry")):
        size, modelled = max(len(section.array("A", None, None, most=_MOST_STATES)), n), 0.0
        offset = section.array("c", size) if "c" in section else np.zeros(size)
        dynamics = Dynamics(section.array("A", size, size), section.array("B", size, m + len(design.loads)), offset)
        carry = section.array("carry", size - n, n) if "carry" in section else None
    if "dead_time" in section:
        if design.regions and "A" not in section:
            raise section.error('a plant that follows the regions takes no "dead_time". Give "A" and "B" too.')
        samples = section.array("dead_time", m)
        if not np.isin(samples, np.arange(_MOST_DEAD_TIME + 1)).all():
            raise section.wrong("dead_time", f"whole numbers of samples from 0 to {_MOST_DEAD_TIME}")
        dynamics = with_dead_time(dynamics, samples.astype(int).tolist())
        carry = None if carry is None else np.pad(carry, ((0, int(samples.sum())), (0, 0)))
    return dynamics, carry, size, section.number("modelled_delay", modelled, 0.0, design.sample_time)


def _fault(section: Section, design: Design) -> PlantFault:
    kind = section.text("kind", choices=FAULT_KINDS)
    names = (design.readings if kind in OF_READINGS else design.inputs).names
    if kind in ("stuck", "missing") and "value" in section:
        raise section.error(f'a "{kind}" reading has no "value". Remove it, or use "unplugged".')
    numbered = isinstance(section.raw("channel"), int)
    start = section.whole("start", 0, MOST_SAMPLES)
    return PlantFault(
        kind=kind,
        channel=section.whole("channel", 1, len(names)) - 1
        if numbered
        else names.index(section.text("channel", choices=names)),
        start=start,
        stop=section.whole("stop", start, MOST_SAMPLES, start if kind == "drift" else MOST_SAMPLES),
        value=section.number("value") if "value" in section or kind in ("drift", "load") else None,
    )


def _attack(section: Section, n: int, m: int) -> Attack:
    kind = section.text("kind", choices=KINDS)
    keys = _ATTACK_KEYS[kind]
    for key in _SOME_ATTACKS:
        if key in section and key not in keys:
            raise section.error(f'a "{kind}" attack has no "{key}". Remove it.')
    channel = section.text("channel", choices=CHANNELS) if "channel" in keys else "command"
    if channel == "measurement" and section.flag("clip", False):
        raise section.error('"clip" applies to commands only. Remove it.')
    start = section.whole("start", 1 if kind == "replay" else 0, MOST_SAMPLES)
    if kind == "flag":
        section.raw("flag")
    return Attack(
        kind=kind,
        start=start,
        stop=section.whole("stop", start, MOST_SAMPLES),
        channel=channel,
        value=section.array("value", n if channel == "measurement" or kind == "edge" else m)
        if "value" in keys
        else None,
        clip=section.flag("clip", False),
        delay=section.whole("delay", 1, MOST_SAMPLES, 20),
        flag=section.flag("flag", False) if "flag" in section else None,
        rate=section.number("rate", None if kind == "loss" else 1.0, 0.0, 1.0),
        echo=section.flag("echo", False) if "echo" in section else None,
    )


def scenario_text(scenario: Scenario) -> str:
    """A file that `read_scenario` turns back into exactly this scenario."""
    top = (
        {"format": FORMAT_VERSION}
        | {key: getattr(scenario, key) for key in _SIMPLE}
        | {"quiet": scenario.quiet or None}
    )
    plant = scenario.dynamics._asdict() | {"carry": scenario.carry, "modelled_delay": scenario.modelled_delay or None}
    if scenario.regional:
        plant = {"modelled_delay": plant["modelled_delay"]}
    if scenario.true_plant is not None:
        top |= dict.fromkeys(("disturbance", "disturbance_scale", "input_delay", "quiet"))
        plant = {"name": scenario.true_plant}
    lines = [*toml_lines(top), "", "[plant]", *toml_lines(plant)]
    for key, steps in ("reference", scenario.references), ("load", scenario.loads):
        for start, value in steps:
            lines += ["", f"[[{key}]]", *toml_lines({"start": start, "value": value})]
    for attack in scenario.attacks:
        keys = (*_EVERY_ATTACK, *_ATTACK_KEYS[attack.kind])
        lines += ["", "[[attack]]", *toml_lines({key: getattr(attack, key) for key in keys})]
    for fault in scenario.faults:
        lines += ["", "[[fault]]", *toml_lines(vars(fault) | {"channel": fault.channel + 1})]
    return "\n".join(lines) + "\n"
