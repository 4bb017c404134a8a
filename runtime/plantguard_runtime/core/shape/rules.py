"""What each policy stores. A design holds one of them."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..parts import Array, Level, Plans


@dataclass(frozen=True, eq=False)
class Park:
    """The paper's guard."""

    policy: ClassVar[str] = "park"
    plan_size: ClassVar[int] = 0
    levels: tuple[Level, ...]
    vertex_rows: Array  # (n, vertices, n + m + 1): any choice of one per row is a vertex matrix
    hessian: Array  # the emergency cost is u @ hessian @ u / 2 + u @ gradient @ [x; 1]
    gradient: Array


@dataclass(frozen=True, eq=False)
class Filter:
    """The least-change filter."""

    policy: ClassVar[str] = "filter"
    plans: Plans
    park_after: float | None = None  # seconds

    @property
    def plan_size(self) -> int:
        """Of the plan that the guard keeps: see `StepRows`."""
        return len(self.plans.shift) + 2 * int(np.count_nonzero(self.plans.debts))
