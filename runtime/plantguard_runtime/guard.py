"""The guard, on the plant's side of the network. It picks the engine that serves a design."""

from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from .core.decision import Decision
from .core.design import Design
from .core.park.engine import OsqpEngine
from .errors import InputError

if TYPE_CHECKING:
    from .c.engine import CEngine

ENGINES = ("osqp", "c")


class Guard:
    """Passes each remote command, or replaces it. One guard serves one plant, from one thread."""

    def __init__(self, design: Design, engine: str = "osqp") -> None:
        if not isinstance(design, Design):
            raise InputError(f"Guard needs a design, not a {type(design).__name__}. Use plantguard.load(path).")
        if engine not in ENGINES:
            raise InputError(f'There is no engine "{engine}". Choose "osqp" or "c".')
        self.design = design
        self.engine = engine
        self._engine: OsqpEngine | CEngine
        if engine == "c":
            from .c import engine as c_engine

            self._engine = c_engine.CEngine(design)
        else:
            self._engine = OsqpEngine(design)

    def step(self, x: ArrayLike | None, u: ArrayLike | None, flag: object = False) -> Decision:
        """Decide one sample, from the local reading, the remote command (or None) and the remote flag.

        No argument can make it raise, and the input returned is always within the limits.
        """
        return self._engine.step(x, u, flag)

    def accepts(self, x: ArrayLike, u: ArrayLike) -> bool:
        """Whether u passes safety verification at x. It changes nothing."""
        return self._engine.accepts(x, u)

    def reset(self, emergency: bool = False) -> None:
        """Forget the past. `emergency=True` starts in a recovery."""
        self._engine.reset(emergency)
