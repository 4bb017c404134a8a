"""What the user says about a plant, in the user's units."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from plantguard_runtime.design import Array, Channels, Polytope

MOST_STATES, MOST_INPUTS = 6, 4

Column = str | int  # header text, or a number from 1


@dataclass(frozen=True)
class DataOptions:
    """The `[data]` section: how to read logs where they leave room for doubt."""

    encoding: str | None = None
    decimal: str | None = None
    time_format: str | None = None
    time_unit: str | None = None
    sheet: str | None = None
    variable: str | None = None
    drop_outliers: int = 0
    input_tolerance: float = 0.0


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

    @property
    def estimates(self) -> bool:
        """Whether some disturbance bound has to come from the logs."""
        return self.disturbance_vertices is None and bool(np.isnan(self.disturbance).any())
