"""Steps from a fast log whose input moves inside the period, as it does under a running controller.

Each step takes the mean input of its period. A model fitted at the log's own rate says what holding that mean would
have changed, and the readings are corrected by that. The noise stays in them.
"""

import dataclasses

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from plantguard_runtime.core.design import Array, History
from plantguard_runtime.design_file import MOST_LAGS

from ...readers.stamps import row_interval
from ...spec.plant import Plant
from ...spec.plant_logs import Log
from ..least_squares import Fit
from ..steps import Steps, joined, steps_from, steps_of, windows
from .lengths import scores
from .regressors import layout_with, with_history

_PHASES = 4  # overlapping periods that are used; more tell nothing new
_FAST = [History(r, i) for r in (1, 2, 4, 8, 16) for i in (1, 2, 4, 8, 16, 32, 64)]  # a dead time is many rows
_WIDEST, _MOST_STEPS = 160, 50_000  # entries and steps of the fast model: they bound its time and memory
_OFF_THE_GRID = 0.3  # of the input's moves; with fewer, the periods in which it held still tell all


def _rows_per_period(log: Log, period: float) -> int:
    return 1 if log.times is None else max(1, round(period / row_interval(log.times)))


def inputs_move(plant: Plant, logs: list[Log]) -> bool:
    """Whether the inputs often move at times that are not whole periods apart."""
    off = []
    for log in logs:
        moves = np.abs(np.diff(plant.inputs.scaled(log.inputs), axis=0)) > max(2 * plant.data.input_tolerance, 1e-12)
        off += (np.diff(np.flatnonzero(moves.any(axis=1))) % _rows_per_period(log, plant.sample_time) != 0).tolist()
    return sum(off) > _OFF_THE_GRID * len(off)


def _pulse_response(plant: Plant, logs: list[Log], rows: int) -> Array:
    """Entry j is the change of the readings j + 1 rows after a unit of each input that lasted one row."""
    n, m = len(plant.states), len(plant.inputs)
    response = np.zeros((rows * MOST_LAGS, n, m))
    fast = steps_from(plant, logs, plant.sample_time / rows)
    histories = [history for history in _FAST if layout_with(fast.layout, history).size <= _WIDEST]
    if rows == 1 or not (ranked := scores(fast, histories)):
        return response
    history = min(ranked, key=ranked.__getitem__)
    fast = with_history(fast, history, _MOST_STEPS)
    layout = fast.layout
    step = layout.transition(Fit(fast.z, fast.successors, offset=plant.offset).rows)
    memory = step[:, layout.input]
    for j in range(len(response)):
        response[j], memory = memory[layout.reading], np.clip(step[:, layout.memory] @ memory, -1e9, 1e9)
    return response


def moving_steps(plant: Plant, logs: list[Log]) -> Steps:
    period, parts = plant.sample_time, []
    paces = [_rows_per_period(log, period) for log in logs]
    responses = {
        rows: _pulse_response(plant, [log for log, own in zip(logs, paces, strict=True) if own == rows], rows)
        for rows in set(paces)
    }
    for number, (log, rows) in enumerate(zip(logs, paces, strict=True)):
        first, last = windows(log, period)
        x, u = log.states, plant.inputs.scaled(log.inputs)
        use = (last - first == rows) & (first % rows % -(-rows // _PHASES) == 0)
        first, last = first[use], last[use]
        inside = sliding_window_view(u, min(rows, len(u)), axis=0)[first]
        known = np.isfinite(inside).all(axis=(1, 2)) & np.isfinite(x[first] + x[last]).all(axis=1)
        known &= np.isfinite(log.loads[first]).all(axis=1)
        inside, mean = inside[known], inside[known].mean(axis=2)
        steps = steps_of(plant, logs, number, period, (first[known], last[known]), mean)
        effects = responses[rows].reshape(MOST_LAGS, rows, len(plant.states), -1)[:, ::-1]
        swings = np.einsum("smr,prnm->spn", mean[:, :, None] - inside, effects, optimize=True)
        parts.append(
            dataclasses.replace(steps, successors=steps.successors + swings[:, 0], swings=swings, averaged=True)
        )
    return joined(parts)
