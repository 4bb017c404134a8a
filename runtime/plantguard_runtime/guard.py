"""The guard, on the plant's side of the network. It picks the engine that serves a design."""

from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from .core.decision import Decision
from .core.design import ON_FAULT, Design
from .core.engine import COAST, Engine
from .core.explain import explain
from .core.filter.engine import FilterEngine
from .core.health import Health
from .core.park.engine import OsqpEngine
from .errors import InputError

if TYPE_CHECKING:
    from .c.engine import CEngine

ENGINES = ("osqp", "c")
MOST_COAST = 1_000_000  # it must fit the C kernel's int


class Guard:
    """Passes each remote command, or replaces it. One guard serves one plant, from one thread.

    `engine` is "osqp" for Python (which uses DAQP under the filter), or "c" for the compiled kernel. `on_fault`
    replaces the design's own. `coast` is the number of missing commands for which the last one is offered again.
    """

    def __init__(
        self, design: Design, engine: str = "osqp", on_fault: str | None = None, coast: int | None = None
    ) -> None:
        if not isinstance(design, Design):
            raise InputError(f"Guard needs a design, not a {type(design).__name__}. Use plantguard.load(path).")
        if engine not in ENGINES:
            raise InputError(f'There is no engine "{engine}". Choose "osqp" or "c".')
        if on_fault is not None and on_fault not in ON_FAULT:
            raise InputError(f'on_fault cannot be {on_fault!r}. Choose "report" or "failsafe".')
        if coast is not None and (
            isinstance(coast, bool) or not hasattr(coast, "__index__") or not 0 <= coast <= MOST_COAST
        ):
            raise InputError(f"coast cannot be {coast!r}. Give a whole number of samples from 0 to {MOST_COAST:,}.")
        self.design = design
        self.engine = engine
        self.on_fault = on_fault or design.on_fault
        self.coast = COAST[design.policy] if coast is None else int(coast)
        self._decision: Decision | None = None
        self._engine: Engine | CEngine
        trips = self.on_fault == "failsafe"
        if engine == "c":
            from .c import engine as c_engine

            self._engine = c_engine.CEngine(design, trips, self.coast)
        elif design.plans is None:
            self._engine = OsqpEngine(design, trips, self.coast)
        else:
            self._engine = FilterEngine(design, design.plans, trips, self.coast)

    def step(self, x: ArrayLike | None, u: ArrayLike | None, flag: object = False) -> Decision:
        """Decide one sample, from the local reading, the remote command (or None) and the remote flag.

        No argument can make it raise, and the input returned is always within the limits.
        """
        decision = self._decision = self._engine.step(x, u, flag)
        return decision

    def accepts(self, x: ArrayLike, u: ArrayLike) -> bool:
        """Whether u would be safe if x were the next reading. It changes nothing."""
        return self._engine.accepts(x, u)

    @property
    def health(self) -> Health:
        """Whether the last reading agreed with the design. After a trip, what caused it."""
        return self._engine.health()

    def explain(self) -> str:
        """The last decision in words: the channel, the limit and the figures."""
        if self._decision is None:
            return "No decision yet."
        return explain(self.design, self._decision, self._engine.last_sample(), self.health)

    def skip(self, missed: int = 1) -> None:
        """Call after `missed` samples with no step, or with 0 after an input that was not applied as decided.

        The next reading is not judged, and a history has to fill again.
        """
        self._engine.skip(min(max(missed, 0), MOST_COAST))

    def trip(self) -> None:
        """Apply the fail-safe input from now on, until `reset`."""
        self._engine.trip()

    def reset(self, emergency: bool = False) -> None:
        """Forget the past, and any trip. Under park, `emergency=True` starts in a recovery."""
        self._decision = None
        self._engine.reset(emergency)
