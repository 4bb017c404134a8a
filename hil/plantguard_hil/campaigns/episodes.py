"""Random scenarios against a design, made without knowing the true plant."""

from dataclasses import replace

import numpy as np

from plantguard_runtime.core.design import Array, Design
from plantguard_runtime.core.filter.holding import equilibria
from plantguard_runtime.core.points import point_covered, point_in_level

from ..simulate.attacks import CHANNELS, Attack
from ..simulate.dynamics import modelled_delay
from ..simulate.faults import FAULTS, SENSOR_FAULTS, PlantFault
from ..simulate.scenario import Scenario, model_scenario
from ..simulate.simulation import follows
from ..simulate.tracker import Tracker

ATTACKS = ("none", "bias", "ramp", "replay", "covert", "dos", "forged flag", "stuck flag", "junk", "edge")
_WITH_ECHO = ("loss", "forged echo")  # they concern a guard that coasts, and that reports its input
_HORIZONS = (20, 100)  # a quick plant still gets a long attack, and a slow one many episodes
_FAULT_START = (20, 60)  # samples: the tracker has begun to move the plant, and may have settled
_DRIFT_SAMPLES = 60
LOADS = (0.3, 0.1, 0.2)  # of an input's range: the hardest first, since a small campaign plays only that
LOAD_CASES = 4  # for each size: a load either way, at a set-point near either limit
_LOAD_START = 20  # samples
_SET_POINT_DEPTH = (0.7, 0.9)  # of the way from the operating point to the edge of what is covered


def attack_names(design: Design, coast: int | None = None) -> tuple[str, ...]:
    return ATTACKS + _WITH_ECHO if follows(design, coast) else ATTACKS


def horizon(design: Design) -> int:
    """About how many samples the plant takes to cross what is covered."""
    return design.depth if design.plans is None else int(np.clip(design.plans.labels[:, 1].max(), *_HORIZONS))


def quiet_start(design: Design) -> int:
    """An observer's start gains suit noise, and no promise covers them. With no disturbance they change nothing.

    The observers of regions also start alike, and must settle.
    """
    if not design.layout.errors:
        return 0
    return design.layout.lags + (design.settling if design.regions else design.warm_up)


def episode_length(design: Design) -> int:
    """Room for some tracking, an attack that can cross the domain, and a whole recovery."""
    return quiet_start(design) + 120 + 3 * horizon(design)


def _in_domain(design: Design, random: np.random.Generator, depth: float) -> Array:
    (H, h), direction = design.scaled_domain, random.normal(size=len(design.states))
    return design.states.unscaled(depth * direction / (H @ direction / h).max())


def _start(design: Design, random: np.random.Generator, depth: float) -> Array:
    """With a history, a plant can have been at rest only at an equilibrium."""
    if design.plans is None:
        return _in_domain(design, random, depth)
    n, rest = len(design.states), design.plans.rest
    direction = (
        rest[:n, : len(design.inputs)] @ random.normal(size=len(design.inputs))
        if design.layout.size > n
        else np.zeros(n)
    )
    x = point_covered(design, direction if direction.any() else random.normal(size=n), depth)
    return x if design.covers(x) else design.states.operating


def draw_plant(design: Design, random: np.random.Generator) -> Array:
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
        "forged echo": Attack("bias", start, stop, value=push, clip=True, flag=False, echo=True),
    }.get(name)
    if name == "loss":
        attack = Attack("loss", start, stop, channel, rate=float(10 ** random.uniform(-1.5, -0.1)))
    return () if attack is None else (attack,)


def episode(
    design: Design, seed: int, number: int, samples: int, disturbance_scale: float = 1.0, coast: int | None = None
) -> tuple[str, Scenario]:
    """The attack's name and the scenario. Both depend only on the arguments."""
    names = attack_names(design, coast)
    random, name = np.random.default_rng([seed, number]), names[number % len(names)]
    x0 = _start(design, random, 1 - 1e-7 if random.random() < 0.3 else random.random())
    start = quiet_start(design) + int(random.integers(2, 40))
    if name in ("dos", "junk") and random.random() < 0.7:
        # An emergency from the very edge of a level tests that level's own claim.
        level = design.depth if random.random() < 0.3 else int(random.integers(design.depth + 1))
        x0 = point_in_level(design, level, random.normal(size=len(x0)), 1 - 1e-7) if design.levels else x0
        start = 0
    stop = start + int(random.integers(10, 60 + 2 * horizon(design)))
    references = (
        (0, _in_domain(design, random, 0.8 * random.random())),
        (start + 5, _in_domain(design, random, 0.8 * random.random())),
    )
    model = draw_plant(design, random)
    # The whole bound is drawn only where the plant feels no delay, which has its own share of it.
    prompt = design.input_delay is not None and (disturbance_scale > 1 or number // len(names) % 2 == 1)
    return name, replace(
        model_scenario(design, model, f"{name} (seed {seed}, episode {number})", samples, x0, references),
        attacks=_attacks(design, name, start, stop, random),
        disturbance=str(random.choice(("random", "extreme", "worst", "worst"))),
        disturbance_scale=disturbance_scale,
        seed=int(random.integers(2**62)),
        input_delay=modelled_delay(design) if prompt else None,
        coast=coast,
        quiet=quiet_start(design),
    )


def fault_episode(design: Design, seed: int, number: int, samples: int) -> tuple[str, Scenario]:
    """An honest PI that changes its reference soon after one sensor or actuator has failed."""
    random, kind = np.random.default_rng([seed, number, 1]), FAULTS[number % len(FAULTS)]
    channel = int(random.integers(len(design.states if kind in SENSOR_FAULTS else design.inputs)))
    start, stop, value = int(random.integers(*_FAULT_START)), samples, None
    if kind == "dead":
        value = float(design.inputs.lower[channel])
    elif kind == "drift":
        stop, value = start + _DRIFT_SAMPLES, float(random.choice((0.5, 2.0)))
    x0, model = _start(design, random, 0.5 * random.random()), draw_plant(design, random)
    references = tuple((k, _in_domain(design, random, random.uniform(0.3, 0.8))) for k in (0, start + 5))
    return kind, replace(
        model_scenario(design, model, f"fault: {kind} (seed {seed}, episode {number})", samples, x0, references),
        seed=int(random.integers(2**62)),
        faults=(PlantFault(kind, channel, start, stop, value),),
        controller="pi",
    )


def _switched_edge(design: Design, direction: Array) -> float:
    """How far along a scaled `[x; u]` a relay can keep the plant on average. Its ripple reaches further."""
    places = equilibria(design, design.filter_plans)
    start, slope = places.normals @ places.nearest[:, -1], places.normals @ places.nearest[:, :-1] @ direction
    room = np.where(slope > 0, places.upper - start, start - places.lower)
    return float((room / np.maximum(np.abs(slope), 1e-12)).min())


def set_point_toward(design: Design, state: int, side: float, depth: float) -> Array:
    """An equilibrium at the share `depth` of the way to one state's limit, or to where the inputs run out."""
    states, inputs, tracker = design.states, design.inputs, Tracker(design)
    limit = np.where(np.arange(len(states)) == state, states.upper if side > 0 else states.lower, states.operating)
    (x0, u0), (x1, u1) = tracker.equilibrium(states.operating), tracker.equilibrium(limit)
    direction, u0, effort = (
        states.scaled(x1) - states.scaled(x0),
        inputs.scaled(u0),
        inputs.scaled(u1) - inputs.scaled(u0),
    )
    if np.abs(direction).max() < 1e-3:  # the plant cannot rest with this state elsewhere
        return states.operating
    room = np.abs(inputs.scaled(np.where(effort > 0, inputs.upper, inputs.lower)) - u0) / np.maximum(
        np.abs(effort), 1e-12
    )
    edge = float(states.scaled(point_covered(design, direction, 1.0)) @ direction / (direction @ direction))
    if design.plans is not None and len(design.plans.debts):
        edge = min(edge, _switched_edge(design.near(limit), np.append(direction, effort)))
    return states.unscaled(depth * max(min(edge, room.min()), 0.0) * direction)


def load_episode(design: Design, seed: int, number: int, samples: int) -> tuple[float, Scenario]:
    """An honest PI near a limit meets a lasting load on one input. First comes its share of that input's range."""
    random, share = np.random.default_rng([seed, number, 3]), LOADS[number // LOAD_CASES % len(LOADS)]
    way, side = (1, -1)[number % 2], (1, -1)[number // 2 % 2]
    channel, state = int(random.integers(len(design.inputs))), int(random.integers(len(design.states)))
    set_point = set_point_toward(design, state, side, random.uniform(*_SET_POINT_DEPTH))
    size = float(way * share * 2 * design.inputs.scale[channel])
    name = f"load of {way * share:+.0%} on {design.inputs.names[channel]} (seed {seed}, episode {number})"
    return share, replace(
        model_scenario(design, draw_plant(design, random), name, samples, set_point, ((0, set_point),)),
        seed=int(random.integers(2**62)),
        faults=(PlantFault("load", channel, _LOAD_START, samples, size),),
        controller="pi",
    )
