"""What the user says about a plant, in the user's units."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from plantguard_runtime.core.design import Array, Channels, History, Polytope

from ..readers.options import Column, DataOptions

MOST_STATES, MOST_INPUTS = 12, 4  # they bound the work in one sample
MOST_PARK_STATES = 6  # past this, explicit levels grow too intricate to build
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
    columns: tuple[Column, ...]  # the states', then the inputs'
    data: DataOptions = field(default_factory=DataOptions)
    levels: int | None = None
    model_set: str = "membership"
    offset: bool = True
    terminal: Array | None = None
    domain: Array | None = None
    widen: bool = True  # with an estimated bound, allow for the error of the best fit
    limits_checked: bool = True
    notes: tuple[str, ...] = ()
    input_delay: float | None = None
    valid: tuple[tuple[float, float] | None, ...] = ()  # empty, or one entry for each state
    margin: float | None = None
    on_fault: str = "report"
    policy: str | None = None
    park_after: float | None = None
    history: History | None = None

    @property
    def estimates(self) -> bool:
        """Whether some disturbance bound has to come from the logs."""
        return self.disturbance_vertices is None and bool(np.isnan(self.disturbance).any())
