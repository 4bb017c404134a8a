"""The rank condition, with a message that names the channel at fault."""

import numpy as np

from plantguard_runtime.errors import DesignError

from ..readers.decoding import quoted
from ..spec.plant import Plant
from ..spec.plant_logs import Log
from .steps import Steps

_WEAKEST = 1e-7  # root mean square, in scaled units, of the least excited direction
_COLLECT = "Log a run in which it moves (plantguard collect), or remove it from the plant file."


def channel_names(plant: Plant) -> list[str]:
    states = [f"state {quoted(name)}" for name in plant.states.names]
    loads = [f"load {quoted(name)}" for name in plant.loads.names]
    return states + loads + [f"input {quoted(name)}" for name in plant.inputs.names]


def check_every_channel_moves(plant: Plant, logs: list[Log]) -> None:
    values = np.vstack([np.hstack([log.inputs, log.states, log.loads]) for log in logs])
    n, names = len(plant.states) + len(plant.loads), channel_names(plant)
    for name, column in zip(names[n:] + names[:n], values.T, strict=True):
        if np.nanmin(column) == np.nanmax(column):
            raise DesignError(
                f"{', '.join(log.source for log in logs)}: {name} is {np.nanmin(column):g} in all "
                f"{np.isfinite(column).sum()} rows: with no excitation, its effect cannot be identified. {_COLLECT}"
            )


def check_rank(plant: Plant, steps: Steps) -> None:
    z = steps.z if plant.offset else steps.z[:, :-1]
    needed = z.shape[1]
    if plant.estimates:
        needed *= 6  # with fewer, the fit absorbs the noise and the bound comes out too small
    if len(z) < needed:
        cure = "Log a longer run (plantguard collect)."
        if steps.unsteady.max() > len(z):
            worst = steps.unsteady.argmax()
            cure = (
                f"Input {quoted(plant.inputs.names[worst])} changes inside {steps.unsteady[worst]} other "
                "periods. Hold each "
                "input for a whole period (plantguard collect), shorten sample_time, "
                "or set input_tolerance under [data]."
            )
        raise DesignError(
            f"Too little excitation: the logs hold {len(z)} usable steps, and at least {needed} are needed. {cure}"
        )
    _, values, axes = np.linalg.svd(np.linalg.qr(z, mode="r"))
    if values[-1] / np.sqrt(len(z)) < max(_WEAKEST, 1e-12 * values[0]):
        weights = np.abs(axes[-1])
        tied = [
            name for name, weight in zip(channel_names(plant), weights, strict=False) if weight > 0.02 * weights.max()
        ]
        cause = (
            f"{' and '.join(tied)} always move together. "
            "Log a run in which they move independently (plantguard collect)."
        )
        if len(tied) < 2:
            cause = f"{''.join(tied) or 'a channel'} barely moves in the usable steps. {_COLLECT}"
        raise DesignError(f"Too little excitation, so the rank condition fails: {cause}")
