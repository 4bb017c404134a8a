"""What the user says about a plant, in the user's units."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from plantguard_runtime.core.design import Array, Channels, History, Polytope
from plantguard_runtime.core.parts import Actuator

from ..readers.options import Column, DataOptions

MOST_STATES, MOST_LOADS, MOST_INPUTS = 12, 4, 4  # they bound the work in one sample
MOST_SWITCHED, MOST_VALUES = 2, 5  # inputs with `values`, and values of each: a sample may try every combination
MOST_REGIONS = 16  # each is a design of its own
MOST_BRIDGED = 10  # readings in a row: a sensor that is silent for longer has failed
PROTECTED_ENDS = ("both", "min", "max")
MOST_PARK_STATES = 6  # past this, explicit levels grow too intricate to build
LONGEST_DELAY = 0.9  # of the period: the loop needs the rest to record the sample and wait for the next
MOST_LEVELS = 300  # each costs memory and search time in every sample


@dataclass(frozen=True, eq=False)
class Plant:
    """A checked plant file."""

    name: str
    sample_time: float
    states: Channels
    inputs: Channels
    failsafe: Array
    disturbance: Array  # NaN where it is to be estimated
    disturbance_vertices: Array | None  # of a general set, which then replaces `disturbance`
    sensor_error: Array
    state_cuts: Polytope
    input_cuts: Polytope
    logs: tuple[Path, ...]
    time_column: Column | None
    columns: tuple[Column, ...]  # the states', the loads', then the inputs'
    data: DataOptions = field(default_factory=DataOptions)
    levels: int | None = None
    model_set: str = "membership"
    offset: bool = True
    terminal: Array | None = None
    domain: Array | None = None
    widen: bool = True  # for programs written against release 0.1: False asks for the best fit alone
    limits_checked: bool = True
    notes: tuple[str, ...] = ()
    input_delay: float | None = None
    valid: tuple[tuple[float, float] | None, ...] = ()  # empty, or one entry for each state
    margin: float | None = None
    on_fault: str = "report"
    policy: str | None = None
    park_after: float | None = None
    history: History | None = None
    disturbance_faces: Array | None = None  # the normals of the general set's faces
    loads: Channels = field(default_factory=lambda: Channels((), (), np.zeros(0), np.zeros(0), np.zeros(0)))
    regions: int | None = None  # None: chosen from the logs
    bridge: int = 0
    # The rest have one entry for each load, state or input. Left out, they are filled with the keys' defaults.
    load_valid: tuple[tuple[float, float] | None, ...] = ()
    protect: tuple[str, ...] = ()
    reserve: tuple[float | None, ...] = ()  # None where it is not stated
    actuators: tuple[Actuator, ...] = ()

    def __post_init__(self) -> None:
        for name, default, channels in (
            ("load_valid", None, self.loads),
            ("protect", "both", self.states),
            ("reserve", None, self.inputs),
            ("actuators", Actuator(), self.inputs),
        ):
            if not getattr(self, name):
                object.__setattr__(self, name, (default,) * len(channels))

    @property
    def names(self) -> tuple[str, ...]:
        """Of every channel, in the order of `columns`."""
        return self.states.names + self.loads.names + self.inputs.names

    @property
    def park_keys(self) -> list[str]:
        """The keys given that only the park policy has a use for."""
        return [key for key in ("levels", "terminal", "domain") if getattr(self, key) is not None]

    @property
    def filter_needs(self) -> list[str]:
        """What the plant file asks for that only the filter can give."""
        needs = {
            f"more than {MOST_PARK_STATES} states": len(self.states) > MOST_PARK_STATES,
            "park_after": self.park_after is not None,
            "history": self.history not in (None, History()),
            "protect": any(end != "both" for end in self.protect),
            "[[load]]": len(self.loads) > 0,
            "reserve": any(self.reserve),
            "values": any(actuator.values for actuator in self.actuators),
            "dwell": any(actuator.dwell for actuator in self.actuators),
            "slew": any(actuator.slew for actuator in self.actuators),
            "curve": any(self.states.curves + self.inputs.curves),
            "regions": self.regions not in (None, 1),
            "bridge": self.bridge > 0,
        }
        return [need for need, asked in needs.items() if asked]

    @property
    def policies(self) -> list[str]:
        """Those that the plant file allows, in the order in which they are tried."""
        if self.policy is not None:
            return [self.policy]
        return [name for name, obstacles in (("park", self.filter_needs), ("filter", self.park_keys)) if not obstacles]

    @property
    def may_have_history(self) -> bool:
        return "filter" in self.policies and self.history != History() and self.model_set != "zonotope"

    @property
    def estimates_all(self) -> bool:
        return self.disturbance_vertices is None and bool(np.isnan(self.disturbance).all())

    @property
    def estimates(self) -> bool:
        """Whether some disturbance bound has to come from the logs."""
        return self.disturbance_vertices is None and bool(np.isnan(self.disturbance).any())
