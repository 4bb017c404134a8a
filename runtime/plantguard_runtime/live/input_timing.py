"""In shadow: whether an input that is read with a sample came before that sample, or follows it.

The plant's own controller keeps its own time, so no rig can say. The model can: it predicts better one of the ways.
"""

import numpy as np

from ..core.design import Array, Design
from ..core.tolerances import SLACK
from ..guard import Guard

_MEMORY = 0.99  # of the evidence is kept in each sample, since two clocks slip past each other in hundreds of samples
_CONVINCING = 1.0  # squared bounds: less evidence than one whole misfit may be noise, and changes no mind


def _squared_error(guard: Guard) -> float:
    """In bounds. Park gives only the size of a misfit."""
    if (error := guard.error) is None:
        return guard.health.ratio**2
    return float(np.square(error / np.maximum(guard.design.model.bound, SLACK)).max())


class InputTiming:
    def __init__(self, design: Design, engine: str) -> None:
        self._guards = [Guard(design, engine, "report") for _ in range(2)]
        self._last: Array | None = None
        self._came_before = False  # as in a log, until the plant shows otherwise
        self._evidence = 0.0  # the squared errors if each input follows its sample, less those if it came before

    def came_before(self, x: Array | None, read_back: Array | None, missed: int) -> bool:
        """Call it in each sample."""
        last, self._last = self._last, read_back
        for guard, applied in zip(self._guards, (last, read_back), strict=True):
            if read_back is not None and (last is None or missed):
                guard.reset()
                guard.resume(read_back)
            elif applied is not None:
                guard.applied(applied)
            guard.step(x, read_back)
        if read_back is not None:
            self._evidence = (
                _MEMORY * self._evidence + _squared_error(self._guards[0]) - _squared_error(self._guards[1])
            )
        if abs(self._evidence) > _CONVINCING:
            self._came_before = self._evidence > 0
        return self._came_before
