"""The guard, on the plant's side of the network. It picks the engine that serves a design."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .core.decision import Decision, Standing
from .core.design import ON_FAULT, Array, Design, Filter
from .core.engine import COAST, Engine
from .core.explain import explain
from .core.filter.crossing import CrossingEngine
from .core.filter.engine import FilterEngine
from .core.health import Health
from .core.park.engine import OsqpEngine
from .core.tolerances import ABSURD
from .core.vectors import as_vector
from .errors import InputError

if TYPE_CHECKING:
    from .c.engine import CEngine

ENGINES = ("python", "osqp", "c")
MOST_COAST = 1_000_000  # it must fit the C kernel's int


class Guard:
    """Passes each remote command, or replaces it. One guard serves one plant, from one thread.

    `engine` is "python" ("osqp" is another name for it), or "c" for the compiled kernel. `on_fault`
    replaces the design's own. `coast` is the number of missing commands for which the last one is offered again.
    """

    def __init__(
        self, design: Design, engine: str = "osqp", on_fault: str | None = None, coast: int | None = None
    ) -> None:
        if not isinstance(design, Design):
            raise InputError(f"Guard needs a design, not a {type(design).__name__}. Use plantguard.load(path).")
        if engine not in ENGINES:
            raise InputError(f'There is no engine "{engine}". Choose "osqp" or "c". "python" also names the first.')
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
        self._before: Decision | None = None
        self._engine: Engine | CEngine
        trips = self.on_fault == "failsafe"
        if engine == "c":
            from .c import engine as c_engine

            self._engine = c_engine.CEngine(design, trips, self.coast)
        elif design.regions:
            self._engine = CrossingEngine(design, trips, self.coast)
        elif isinstance(design.rules, Filter):
            self._engine = FilterEngine(design, design.rules.plans, trips, self.coast)
        else:
            self._engine = OsqpEngine(design, trips, self.coast)

    def step(self, x: ArrayLike | None, u: ArrayLike | None, flag: object = False) -> Decision:
        """Decide one sample, from the local reading (states, then loads), the remote command (or None) and flag.

        No argument can make it raise, and the input returned is always within the limits.
        """
        self._before = self._decision
        decision = self._decision = self._engine.step(x, u, flag)
        return decision

    def applied(self, u: ArrayLike | None) -> None:
        """After `step`: this is what the plant really got. Without it, the decision is taken to have been applied.

        Before the first step, it is `resume`. It never raises: what is not an input counts as an unknown one.
        """
        self._engine.applied(u)

    def resume(self, u: ArrayLike, past: ArrayLike | None = None) -> None:
        """After a restart: the device holds u, and `past` is what `past()` gave after the last step before it.

        Call `skip` next for any samples between. A past that the first reading contradicts is dropped.
        """
        inputs, layout = self.design.inputs, self.design.layout
        held = as_vector(u, (len(inputs),))
        if held is None or not (np.abs(held - inputs.operating) <= ABSURD * inputs.scale).all():
            raise InputError(f"resume needs one finite number for each of {', '.join(inputs.names)}.")
        saved = None
        if past is not None and np.size(past):
            saved = as_vector(past, (layout.width + 2 * layout.states + len(inputs),))
            if saved is None or not (np.abs(saved) <= ABSURD).all() or saved[layout.width - 1] != 1:
                raise InputError("That is not a past which a guard of this design gave. Start without it.")
        self._engine.resume(held, saved)

    def past(self) -> Array:
        """What to save for `resume`. It is empty under park, and while the recent past is not known."""
        return self._engine.past()

    @property
    def standing(self) -> Standing:
        """Whether the limits are promised as of the last step, or else why not."""
        return self._engine.standing()

    @property
    def promised(self) -> bool:
        """True while the limits are promised: the plant is covered, with a true history, no misfit and no trip."""
        return self.standing == Standing.PROMISED

    @property
    def error(self) -> Array | None:
        """Under the filter: the last reading less its prediction, in half-ranges. None if there was no prediction."""
        return self._engine.error()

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
        sample = self._engine.last_sample()
        return explain(self.design.parts[sample.region], self._decision, sample, self.health, self._before)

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
