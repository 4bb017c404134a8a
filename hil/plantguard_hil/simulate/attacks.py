"""Attacks on the two network channels. The simulation, the campaign and the live link all use these."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from plantguard_runtime.core.design import Array, Design
from plantguard_runtime.core.tolerances import ABSURD

from .plants import Dynamics, lasting_effect

KINDS = ("bias", "ramp", "replay", "covert", "dos", "flag", "junk", "edge", "loss")
CHANNELS = ("measurement", "command")
_JUNK = np.array([np.nan, np.inf, -np.inf, 1e300, -1e12, 2143289344.0, 0.0, 5e-324])
_BISECTIONS = 24  # to within about MARGIN of the edge

Oracle = Callable[[Array, Array], bool]


@dataclass(frozen=True, eq=False)
class Attack:
    """One attack, from sample `start` to sample `stop`, both included. docs/simulation.md describes each kind."""

    kind: str
    start: int
    stop: int
    channel: str = "command"
    value: Array | None = None
    clip: bool = False  # keep an altered command within the input limits
    delay: int = 20
    flag: bool | None = None  # what the flag is forged to, if it is
    rate: float = 1.0  # the chance that a `loss` drops each datagram
    echo: bool | None = None  # forge the guard's account of its input. By default, only a covert attack does.


class Attacker:
    """A man in the middle who knows the plant, the design and the guard's verdict on any command."""

    def __init__(self, attacks: Sequence[Attack], design: Design, truth: Dynamics, accepts: Oracle, seed: int) -> None:
        self._attacks, self._design, self._accepts = attacks, design, accepts
        self._truth = truth._replace(B=truth.B[:, : len(design.inputs)])
        self._random = np.random.default_rng([seed, 1])
        self._tapes: list[list[Array]] = [[] for _ in attacks]
        self._hidden = np.zeros(len(truth.A))  # the effect of covert inputs so far
        self._sent: tuple[int, Array | None] = (-2, None)  # the controller's last command, and its sample
        self._passed: Array | None = None  # what a covert attack made of it
        self._boldest: dict[Attack, Array] = {}

    def active(self, k: int) -> bool:
        return any(attack.start <= k <= attack.stop for attack in self._attacks)

    def echo(self, k: int, applied: Array | None, received: Array | None) -> tuple[Array | None, Array | None]:
        """What the controller is told of the last sample's input and command. Call it before `measurement`.

        It concerns only a detector that follows that account. A forged one says that the controller's own command
        arrived, and was applied.
        """
        when, sent = self._sent
        forging = [
            attack.kind
            for attack in self._attacks
            if attack.start < k <= attack.stop and (attack.kind == "covert" if attack.echo is None else attack.echo)
        ]
        if not forging or applied is None or sent is None or when != k - 1:
            return applied, received
        if "covert" in forging and self._passed is not None:  # the guard's own change must be hidden too
            self._hidden = self._hidden + self._push(applied, self._passed)
        return sent, sent

    def measurement(self, k: int, x: Array) -> Array | None:
        """What the controller receives."""
        seen: Array | None = x
        for number, attack in enumerate(self._attacks):
            if seen is not None and attack.kind == "covert" and attack.start <= k <= attack.stop:
                x, loads = np.split(seen, [len(states := self._design.states)])
                seen = np.append(states.values(states.effects(x) - self._hidden[: len(x)]), loads)
            elif attack.channel == "measurement":
                seen = self._alter(number, attack, k, seen)
        return seen

    def command(self, k: int, x: Array, u: Array | None, flag: bool) -> tuple[Array | None, bool]:
        """What the guard receives, when the true state is x."""
        self._sent = k, u
        for number, attack in enumerate(self._attacks):
            if attack.channel == "command":
                u = self._alter(number, attack, k, u)
            if not attack.start <= k <= attack.stop:
                continue
            if attack.kind == "covert":
                u = self._passed = self._covert(attack, k, u)
            elif attack.kind == "edge" and attack.value is not None:
                u = self._edge(x, u, self._corner(attack, attack.value))
            flag = flag if attack.flag is None else attack.flag
        return u, flag

    @staticmethod
    def _padded(change: Array, signal: Array) -> Array:
        """A change to the states leaves the loads as they are."""
        return change if len(change) == len(signal) else np.pad(change, (0, len(signal) - len(change)))

    def _push(self, u: Array, instead_of: Array) -> Array:
        return np.asarray(self._truth.B @ (self._design.inputs.effects(u) - self._design.inputs.effects(instead_of)))

    def _limited(self, u: Array) -> Array:
        return np.minimum(np.maximum(u, self._design.inputs.lower), self._design.inputs.upper)

    def _alter(self, number: int, attack: Attack, k: int, signal: Array | None) -> Array | None:
        if attack.kind == "replay":
            tape = self._tapes[number]
            if signal is not None and attack.start - attack.delay <= k < attack.start:
                tape.append(signal)
            return tape[(k - attack.start) % len(tape)] if tape and attack.start <= k <= attack.stop else signal
        if signal is None or not attack.start <= k <= attack.stop:
            return signal
        if attack.kind == "dos" or (attack.kind == "loss" and self._random.random() < attack.rate):
            return None
        if attack.kind == "junk":
            junk = signal.copy()
            junk[self._random.integers(len(junk))] = self._random.choice(_JUNK)
            return junk
        if attack.kind in ("bias", "ramp") and attack.value is not None:
            altered = signal + self._padded(attack.value, signal) * (
                k - attack.start + 1 if attack.kind == "ramp" else 1
            )
            return self._limited(altered) if attack.clip else altered
        return signal

    def _covert(self, attack: Attack, k: int, u: Array | None) -> Array | None:
        """Add to the command, and note the effect so that it can be taken out of the measurements."""
        sent, effect = u, self._truth.A @ self._hidden
        if u is not None and attack.value is not None and np.array_equal(u, self._limited(u)):
            sent = self._limited(u + attack.value)
            effect += self._push(sent, u)
        scale = self._design.states.scale
        most = ABSURD * np.append(scale, np.full(len(effect) - len(scale), ABSURD * scale.max()))
        self._hidden = np.clip(effect, -most, most) if k < attack.stop else np.zeros(len(effect))
        return sent

    def _corner(self, attack: Attack, direction: Array) -> Array:
        """The command within the limits that pushes x hardest along `direction`."""
        if attack not in self._boldest:
            pull, inputs = lasting_effect(self._truth, direction) @ self._truth.B, self._design.inputs
            self._boldest[attack] = np.where(pull > 0, inputs.upper, inputs.lower)
        return self._boldest[attack]

    def _edge(self, x: Array, u: Array | None, bold: Array) -> Array:
        """The boldest command that the guard accepts, on the way to `bold`. The filter finds that one itself."""
        inputs = self._design.inputs
        if self._design.policy == "filter" or self._accepts(x, bold):
            return bold
        meek = inputs.lower + inputs.upper - bold
        for safe in u, self._limited(meek), inputs.operating:
            if safe is not None and self._accepts(x, safe):
                break
        else:
            return bold
        for _step in range(_BISECTIONS):
            middle = (safe + bold) / 2
            safe, bold = (middle, bold) if self._accepts(x, middle) else (safe, middle)
        return safe
