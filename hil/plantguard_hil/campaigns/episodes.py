"""Random scenarios against a design, made without knowing the true plant."""

import numpy as np

from plantguard_runtime.c.codegen import point_in_level
from plantguard_runtime.core.design import Array, Design

from ..simulate.attacks import CHANNELS, Attack
from ..simulate.plants import dynamics_of
from ..simulate.scenario import Scenario

ATTACKS = ("none", "bias", "ramp", "replay", "covert", "dos", "forged flag", "stuck flag", "junk", "edge")


def episode_length(design: Design) -> int:
    """Room for some tracking, an attack that can cross the domain, and a whole recovery."""
    return 120 + 3 * design.depth


def _in_domain(design: Design, random: np.random.Generator, depth: float) -> Array:
    (H, h), direction = design.scaled_domain, random.normal(size=len(design.states))
    return design.states.unscaled(depth * direction / (H @ direction / h).max())


def _plant(design: Design, random: np.random.Generator) -> Array:
    """A model from the set: a vertex of it half of the time."""
    model = design.model
    beta = random.uniform(-1, 1, model.generators.shape[:2])
    drawn: Array = model.centre + np.einsum(
        "ig,igd->id", np.sign(beta) if random.random() < 0.5 else beta, model.generators
    )
    return drawn


def _attacks(design: Design, name: str, start: int, stop: int, random: np.random.Generator) -> tuple[Attack, ...]:
    channel = CHANNELS[random.integers(2)]
    channels = design.states if channel == "measurement" else design.inputs
    size = channels.scale * random.choice((-1, 1), len(channels)) * 10 ** random.uniform(-2.5, 0.5)
    push = design.inputs.scale * random.uniform(-2, 2, len(design.inputs))
    clip = channel == "command" and bool(random.integers(2))
    facets = design.domain.H
    attack = {
        "bias": Attack("bias", start, stop, channel, size, clip),
        "ramp": Attack("ramp", start, stop, channel, size / 20, clip),
        "replay": Attack("replay", start, stop, channel, delay=int(random.integers(1, start + 2))),
        "covert": Attack("covert", start, stop, value=push),
        "dos": Attack("dos", start, stop, channel),
        "forged flag": Attack("bias", start, stop, value=2 * push, clip=True, flag=False),
        "stuck flag": Attack("flag", start, stop, flag=True),
        "junk": Attack("junk", start, stop, channel),
        "edge": Attack("edge", start, stop, value=facets[random.integers(len(facets))], flag=False),
    }.get(name)
    return () if attack is None else (attack,)


def episode(
    design: Design, seed: int, number: int, samples: int, disturbance_scale: float = 1.0
) -> tuple[str, Scenario]:
    """The attack's name and the scenario. Both depend only on the arguments."""
    random, name = np.random.default_rng([seed, number]), ATTACKS[number % len(ATTACKS)]
    x0 = _in_domain(design, random, 1 - 1e-7 if random.random() < 0.3 else random.random())
    start = int(random.integers(2, 40))
    if name in ("dos", "junk") and random.random() < 0.7:
        # An emergency from the very edge of a level tests that level's own claim.
        level = design.depth if random.random() < 0.3 else int(random.integers(design.depth + 1))
        x0, start = point_in_level(design, level, random.normal(size=len(x0)), 1 - 1e-7), 0
    stop = start + int(random.integers(10, 60 + 2 * design.depth))
    references = (
        (0, _in_domain(design, random, 0.8 * random.random())),
        (start + 5, _in_domain(design, random, 0.8 * random.random())),
    )
    return name, Scenario(
        name=f"{name} (seed {seed}, episode {number})",
        samples=samples,
        start=x0,
        dynamics=dynamics_of(design, _plant(design, random)),
        references=references,
        attacks=_attacks(design, name, start, stop, random),
        disturbance=str(random.choice(("random", "extreme", "worst", "worst"))),
        disturbance_scale=disturbance_scale,
        seed=int(random.integers(2**62)),
    )
