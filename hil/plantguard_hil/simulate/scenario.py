"""Scenario files: a plant, a reference and some attacks. docs/simulation.md lists the keys."""

from dataclasses import dataclass

import numpy as np

from plantguard_offline.spec.toml_reader import Section, read_toml
from plantguard_offline.spec.toml_writer import toml_lines
from plantguard_runtime.core.design import Array, Design
from plantguard_runtime.files import PathLike
from plantguard_runtime.guard import Guard

from .attacks import CHANNELS, KINDS, Attack, Attacker
from .plants import DISTURBANCES, Dynamics, LinearPlant, dynamics_of

FORMAT_VERSION = 1
MOST_SAMPLES = 1_000_000  # the whole trace is kept in memory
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
}
_EVERY_ATTACK = ("kind", "start", "stop", "flag")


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

    def reference(self, k: int) -> Array:
        return next(value for start, value in reversed(self.references) if start <= k)

    def attacker(self, design: Design, guard: Guard | None = None) -> Attacker:
        """The attacker probes `guard`, or a guard of its own, for its verdicts."""
        return Attacker(self.attacks, design, self.dynamics, (guard or Guard(design)).accepts, self.seed)

    def plant(self, design: Design) -> LinearPlant:
        vertices = design.model.disturbance * design.states.scale * self.disturbance_scale
        return LinearPlant(self.dynamics, self.start, vertices, self.disturbance, self.seed)


def steady_scenario(design: Design, reference: Array, seed: int = 0) -> Scenario:
    """The centre model, from the operating point, with one reference and no attack."""
    dynamics = dynamics_of(design, design.model.centre)
    return Scenario("steady", MOST_SAMPLES, design.states.operating, dynamics, ((0, reference),), seed=seed)


def read_scenario(path: PathLike, design: Design) -> Scenario:
    table, guessed = read_toml(path)
    top = Section(table, str(path), _TOP)
    if guessed and not top.text("name", "").isascii():
        raise top.error("the name is in an unknown code page. Save the file as UTF-8.")
    top.check_version(FORMAT_VERSION)
    n, m = len(design.states), len(design.inputs)
    dynamics = dynamics_of(design, design.model.centre)
    if "plant" in top:
        plant = top.section("plant", ("A", "B", "c"))
        dynamics = Dynamics(
            plant.array("A", n, n), plant.array("B", n, m), plant.array("c", n) if "c" in plant else np.zeros(n)
        )
    references = {0: design.states.operating}
    for section in top.sections("reference", ("start", "value")):
        references[section.whole("start", 0, MOST_SAMPLES, 0)] = section.array("value", n)
    attacks = top.sections("attack", (*_EVERY_ATTACK, "channel", "value", "clip", "delay"))
    return Scenario(
        name=top.text("name", "scenario"),
        samples=top.whole("samples", 1, MOST_SAMPLES),
        start=top.array("start", n) if "start" in top else design.states.operating,
        dynamics=dynamics,
        references=tuple(sorted(references.items(), key=lambda entry: entry[0])),
        attacks=tuple(_attack(section, n, m) for section in attacks),
        disturbance=top.text("disturbance", "random", DISTURBANCES),
        disturbance_scale=top.number("disturbance_scale", 1.0, 0.0, 1000.0),
        seed=top.whole("seed", 0, 2**63 - 1, 0),
    )


def _attack(section: Section, n: int, m: int) -> Attack:
    kind = section.text("kind", choices=KINDS)
    keys = _ATTACK_KEYS[kind]
    for key in "channel", "value", "clip", "delay":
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
    )


def scenario_text(scenario: Scenario) -> str:
    """A file that `read_scenario` turns back into exactly this scenario."""
    simple = ("name", "samples", "seed", "start", "disturbance", "disturbance_scale")
    lines = toml_lines({"format": FORMAT_VERSION} | {key: getattr(scenario, key) for key in simple})
    lines += ["", "[plant]", *toml_lines(scenario.dynamics._asdict())]
    for start, value in scenario.references:
        lines += ["", "[[reference]]", *toml_lines({"start": start, "value": value})]
    for attack in scenario.attacks:
        keys = (*_EVERY_ATTACK, *_ATTACK_KEYS[attack.kind])
        lines += ["", "[[attack]]", *toml_lines({key: getattr(attack, key) for key in keys})]
    return "\n".join(lines) + "\n"
