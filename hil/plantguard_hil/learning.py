"""A Gymnasium wrapper, so that a learning agent can explore behind the guard. It needs the extra `gym`."""

from collections.abc import Callable
from typing import Any, SupportsFloat

import numpy as np
from numpy.typing import ArrayLike

from plantguard_runtime.core.decision import Decision
from plantguard_runtime.core.design import Array, Design
from plantguard_runtime.errors import InputError
from plantguard_runtime.guard import Guard

try:
    import gymnasium
except ImportError:
    raise ImportError("GuardedActions needs Gymnasium. Install it with: pip install 'plantguard[gym]'") from None


class GuardedActions(gymnasium.ActionWrapper[Any, Any, Any], gymnasium.utils.RecordConstructorArgs):
    """Passes each action through a guard, as the command.

    The action space must be a `Box` of the design's inputs, in its units. `reading` turns an observation into the
    design's states and then its loads; by default it is the observation itself. The `info` of `reset` gains `guard`,
    with `covered`. That of `step` gains `guard`, with `applied`, `changed`, `reason`, `healthy` and `promised`.
    """

    def __init__(
        self,
        env: gymnasium.Env[Any, Any],
        design: Design,
        reading: Callable[[Any], ArrayLike] | None = None,
        engine: str = "osqp",
        on_fault: str | None = None,
    ) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(
            self, design=design, reading=reading, engine=engine, on_fault=on_fault, _disable_deepcopy=True
        )
        gymnasium.ActionWrapper.__init__(self, env)
        self.guard = Guard(design, engine, on_fault)
        space, inputs = env.action_space, design.inputs
        if not isinstance(space, gymnasium.spaces.Box) or space.low.size != len(inputs) or space.low.dtype.kind != "f":
            raise InputError(
                f"The action space must be a Box of {len(inputs)} floats ({', '.join(inputs.names)}), not {space}. "
                "The guard needs to apply any input within the limits."
            )
        self._shape, self._kind = space.shape, space.low.dtype
        low, high = space.low.ravel(), space.high.ravel()
        if (low > inputs.lower.astype(self._kind)).any() or (high < inputs.upper.astype(self._kind)).any():
            raise InputError(
                f"The design counts on inputs from {inputs.lower.tolist()} to {inputs.upper.tolist()}, and the action "
                f"space is only {space}. Design with its limits, or put this wrapper inside the one that rescales it."
            )
        self._reading = reading or (lambda observation: observation)
        self._x: Array | None = None
        self._decision: Decision | None = None

    def _read(self, observation: Any) -> Array:
        x, names = np.array(self._reading(observation), np.float64).ravel(), self.guard.design.readings.names
        if len(x) != len(names):
            raise InputError(
                f"The reading has {len(x)} values, and the design reads {', '.join(names)}. "
                "Pass reading=, a function from an observation to those."
            )
        self._x = x
        return x

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self.guard.reset()
        return observation, info | {"guard": {"covered": self.guard.design.covers(self._read(observation))}}

    def action(self, action: Any) -> Any:
        """One step of the guard. `step` calls it."""
        if self._x is None:
            raise gymnasium.error.ResetNeeded("Call reset before step.")
        self._decision = self.guard.step(self._x, action.ravel() if isinstance(action, np.ndarray) else action)
        inputs, wanted = self.guard.design.inputs, self._decision.u
        u = wanted.astype(self._kind)
        inward = np.nextafter(u, inputs.operating.astype(self._kind))  # a 32-bit float may round past a limit
        return np.where((u < inputs.lower) | (u > inputs.upper), inward, u).reshape(self._shape)

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        applied = self.action(action)
        observation, reward, terminated, truncated, info = self.env.step(applied.copy())
        self._read(observation)
        assert self._decision is not None
        account = {
            "applied": applied,
            "changed": self._decision.emergency,
            "reason": self._decision.reason.value,
            "healthy": self.guard.health.ok,
            "promised": self.guard.promised,
        }
        return observation, reward, terminated, truncated, info | {"guard": account}
