"""Scenario files: a plant, references, attacks and faults. docs/simulation.md lists the keys."""

from dataclasses import dataclass

import numpy as np

from plantguard_offline.spec.toml_reader import Section, read_toml
from plantguard_offline.spec.toml_writer import toml_lines
from plantguard_runtime.core.design import ON_FAULT, Array, Design
from plantguard_runtime.files import PathLike
from plantguard_runtime.guard import MOST_COAST, Guard

from .attacks import CHANNELS, KINDS, Attack, Attacker
from .dynamics import Dynamics, dynamics_of, modelled_delay, settled, with_dead_time
from .faults import FAULTS, SENSOR_FAULTS, Breakdown, PlantFault
from .plants import DISTURBANCES, LinearPlant

FORMAT_VERSION = 1
MOST_SAMPLES = 1_000_000  # the whole trace is kept in memory
_MOST_STATES, _MOST_DEAD_TIME = 200, 50  # each sample multiplies by a square matrix of them all
_TOP = (
    "format",
    "name",
    "samples",
    "seed",
    "start",
    "disturbance",
    "disturbance_scale",
    "plant",
    "reference",
    "attack",
    "fault",
    "input_delay",
    "coast",
    "on_fault",
)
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
    references: tuple[tuple[int, Array], ...]  # (first sample, value), in order; the first is at 0
    attacks: tuple[Attack, ...] = ()
    disturbance: str = "random"
    disturbance_scale: float = 1.0
    seed: int = 0
    faults: tuple[PlantFault, ...] = ()
    input_delay: float | None = None  # seconds that the plant feels, whatever the design states or an emulator measures
    modelled_delay: float = 0.0  # the part of any delay that `dynamics` already holds
    coast: int | None = None
    on_fault: str | None = None

    def reference(self, k: int) -> Array:
        return next(value for start, value in reversed(self.references) if start <= k)

    def attacker(self, design: Design, guard: Guard | None = None) -> Attacker:
        """The attacker probes `guard`, or a guard of its own, for its verdicts."""
        return Attacker(self.attacks, design, self.dynamics, (guard or Guard(design)).accepts, self.seed)

    def plant(self, design: Design) -> LinearPlant:
        """It has rested at `start`. It feels the input delay itself, so it draws from W without that allowance."""
        own = design.model.disturbance if design.own_disturbance is None else design.own_disturbance
        before = design.resting_input(self.start[: len(design.states)])
        delay = (design.input_delay or 0.0) if self.input_delay is None else self.input_delay
        return LinearPlant(
            self.dynamics,
            settled(self.dynamics, self.start, before),
            own * design.states.scale * self.disturbance_scale,
            self.disturbance,
            self.seed,
            before=before,
            delay=delay / design.sample_time,
            modelled=self.modelled_delay / design.sample_time,
            pinned=self.input_delay is not None,
            breakdown=Breakdown(self.faults, design) if self.faults else None,
        )

    def guard(self, design: Design, engine: str = "osqp") -> Guard:
        return Guard(design, engine, on_fault=self.on_fault, coast=self.coast)


def steady_scenario(design: Design, reference: Array, seed: int = 0) -> Scenario:
    """The centre model, from the operating point, with one reference and no attack."""
    dynamics = dynamics_of(design, design.model.centre)
    return Scenario(
        "steady",
        MOST_SAMPLES,
        design.states.operating,
        dynamics,
        ((0, reference),),
        seed=seed,
        modelled_delay=modelled_delay(design),
    )


def read_scenario(path: PathLike, design: Design) -> Scenario:
    table, guessed = read_toml(path)
    top = Section(table, str(path), _TOP)
    if guessed and not top.text("name", "").isascii():
        raise top.error("the name is in an unknown code page. Save the file as UTF-8.")
    top.check_version(FORMAT_VERSION)
    n, m = len(design.states), len(design.inputs)
    dynamics, given, modelled = _plant(top.section("plant", ("A", "B", "c", "dead_time", "modelled_delay")), design)
    start = top.array("start", None, most=_MOST_STATES) if "start" in top else design.states.operating
    if len(start) not in (n, given):
        raise top.wrong(
            "start", f"a list of {n} finite numbers" + f", or of {given} with the hidden states" * (given > n)
        )
    references = {0: design.states.operating}
    for section in top.sections("reference", ("start", "value")):
        references[section.whole("start", 0, MOST_SAMPLES, 0)] = section.array("value", n)
    attacks = top.sections("attack", (*_EVERY_ATTACK, *_SOME_ATTACKS))
    faults = top.sections("fault", ("kind", "channel", "start", "stop", "value"))
    return Scenario(
        name=top.text("name", "scenario"),
        samples=top.whole("samples", 1, MOST_SAMPLES),
        start=start,
        dynamics=dynamics,
        references=tuple(sorted(references.items(), key=lambda entry: entry[0])),
        attacks=tuple(_attack(section, n, m) for section in attacks),
        disturbance=top.text("disturbance", "random", DISTURBANCES),
        disturbance_scale=top.number("disturbance_scale", 1.0, 0.0, 1000.0),
        seed=top.whole("seed", 0, 2**63 - 1, 0),
        faults=tuple(_fault(section, design) for section in faults),
        input_delay=top.number("input_delay", None, 0.0, design.sample_time) if "input_delay" in top else None,
        modelled_delay=modelled,
        coast=top.whole("coast", 0, MOST_COAST) if "coast" in top else None,
        on_fault=top.text("on_fault", choices=ON_FAULT) if "on_fault" in top else None,
    )


def _plant(section: Section, design: Design) -> tuple[Dynamics, int, float]:
    """The equations, how many states the file gave them, and the input delay that they hold."""
    n, m = len(design.states), len(design.inputs)
    dynamics, size, modelled = dynamics_of(design, design.model.centre), n, modelled_delay(design)
    if any(key in section for key in "ABc"):
        size, modelled = max(len(section.array("A", None, None, most=_MOST_STATES)), n), 0.0
        offset = section.array("c", size) if "c" in section else np.zeros(size)
        dynamics = Dynamics(section.array("A", size, size), section.array("B", size, m), offset)
    if "dead_time" in section:
        samples = section.array("dead_time", m)
        if not np.isin(samples, np.arange(_MOST_DEAD_TIME + 1)).all():
            raise section.wrong("dead_time", f"whole numbers of samples from 0 to {_MOST_DEAD_TIME}")
        dynamics = with_dead_time(dynamics, samples.astype(int).tolist())
    return dynamics, size, section.number("modelled_delay", modelled, 0.0, design.sample_time)


def _fault(section: Section, design: Design) -> PlantFault:
    kind = section.text("kind", choices=FAULTS)
    names = (design.states if kind in SENSOR_FAULTS else design.inputs).names
    if kind == "stuck" and "value" in section:
        raise section.error(
            'a "stuck" sensor keeps its last reading, and has no "value". Remove it, or use "unplugged".'
        )
    numbered = isinstance(section.raw("channel"), int)
    start = section.whole("start", 0, MOST_SAMPLES)
    return PlantFault(
        kind=kind,
        channel=section.whole("channel", 1, len(names)) - 1
        if numbered
        else names.index(section.text("channel", choices=names)),
        start=start,
        stop=section.whole("stop", start, MOST_SAMPLES, start if kind == "drift" else MOST_SAMPLES),
        value=section.number("value") if "value" in section or kind == "drift" else None,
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
    simple = (
        "name",
        "samples",
        "seed",
        "start",
        "disturbance",
        "disturbance_scale",
        "input_delay",
        "coast",
        "on_fault",
    )
    lines = toml_lines({"format": FORMAT_VERSION} | {key: getattr(scenario, key) for key in simple})
    lines += [
        "",
        "[plant]",
        *toml_lines(scenario.dynamics._asdict() | {"modelled_delay": scenario.modelled_delay or None}),
    ]
    for start, value in scenario.references:
        lines += ["", "[[reference]]", *toml_lines({"start": start, "value": value})]
    for attack in scenario.attacks:
        keys = (*_EVERY_ATTACK, *_ATTACK_KEYS[attack.kind])
        lines += ["", "[[attack]]", *toml_lines({key: getattr(attack, key) for key in keys})]
    for fault in scenario.faults:
        lines += ["", "[[fault]]", *toml_lines(vars(fault) | {"channel": fault.channel + 1})]
    return "\n".join(lines) + "\n"
