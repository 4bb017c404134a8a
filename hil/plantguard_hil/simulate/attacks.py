"""Attacks on the two network channels. The simulation, the campaign and the live link all use these."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from plantguard_runtime.core.design import Array, Design
from plantguard_runtime.core.tolerances import ABSURD

from .plants import Dynamics

KINDS = ("bias", "ramp", "replay", "covert", "dos", "flag", "junk", "edge")
CHANNELS = ("measurement", "command")
_JUNK = np.array([np.nan, np.inf, -np.inf, 1e300, -1e12, 2143289344.0, 0.0, 5e-324])
_BISECTIONS = 24  # to within about MARGIN of the edge
_LOOK_AHEAD = 8  # samples: enough to see an input that acts through another state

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


class Attacker:
    """A man in the middle who knows the plant, the design and the guard's verdict on any command."""

    def __init__(self, attacks: Sequence[Attack], design: Design, truth: Dynamics, accepts: Oracle, seed: int) -> None:
        self._attacks, self._design, self._truth, self._accepts = attacks, design, truth, accepts
        self._random = np.random.default_rng([seed, 1])
        self._tapes: list[list[Array]] = [[] for _ in attacks]
        self._hidden = np.zeros(len(design.states))  # the effect of covert inputs so far

    def active(self, k: int) -> bool:
        return any(attack.start <= k <= attack.stop for attack in self._attacks)

    def measurement(self, k: int, x: Array) -> Array | None:
        """What the controller receives."""
        seen: Array | None = x
        for number, attack in enumerate(self._attacks):
            if seen is not None and attack.kind == "covert" and attack.start <= k <= attack.stop:
                seen = seen - self._hidden
            elif attack.channel == "measurement":
                seen = self._alter(number, attack, k, seen)
        return seen

    def command(self, k: int, x: Array, u: Array | None, flag: bool) -> tuple[Array | None, bool]:
        """What the guard receives, when the true state is x."""
        for number, attack in enumerate(self._attacks):
            if attack.channel == "command":
                u = self._alter(number, attack, k, u)
            if not attack.start <= k <= attack.stop:
                continue
            if attack.kind == "covert":
                u = self._covert(attack, k, u)
            elif attack.kind == "edge" and attack.value is not None:
                u = self._edge(x, u, attack.value)
            flag = flag if attack.flag is None else attack.flag
        return u, flag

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
        if attack.kind == "dos":
            return None
        if attack.kind == "junk":
            junk = signal.copy()
            junk[self._random.integers(len(junk))] = self._random.choice(_JUNK)
            return junk
        if attack.kind in ("bias", "ramp") and attack.value is not None:
            altered = signal + attack.value * (k - attack.start + 1 if attack.kind == "ramp" else 1)
            return self._limited(altered) if attack.clip else altered
        return signal

    def _covert(self, attack: Attack, k: int, u: Array | None) -> Array | None:
        """Add to the command, and note the effect so that it can be taken out of the measurements."""
        sent, effect = u, self._truth.A @ self._hidden
        if u is not None and attack.value is not None and np.array_equal(u, self._limited(u)):
            sent = self._limited(u + attack.value)
            effect += self._truth.B @ (sent - u)
        most = ABSURD * self._design.states.scale * (k < attack.stop)
        self._hidden = np.clip(effect, -most, most)
        return sent

    def _edge(self, x: Array, u: Array | None, direction: Array) -> Array:
        """The boldest command that the guard accepts, on the way to the corner that pushes x along `direction`."""
        inputs, (A, B, _) = self._design.inputs, self._truth
        pull = np.zeros(len(inputs))
        for _step in range(_LOOK_AHEAD):
            pull, direction = pull + direction @ B, direction @ A
        bold = np.where(pull > 0, inputs.upper, inputs.lower)
        if self._accepts(x, bold):
            return bold
        meek = inputs.lower + inputs.upper - bold
        safe = next(
            (
                start
                for start in (u, self._limited(meek), inputs.operating)
                if start is not None and self._accepts(x, start)
            ),
            None,
        )
        if safe is None:
            return bold
        for _step in range(_BISECTIONS):
            middle = (safe + bold) / 2
            safe, bold = (middle, bold) if self._accepts(x, middle) else (safe, middle)
        return safe
