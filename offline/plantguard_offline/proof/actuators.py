"""That an actuator can do what a plan asks, given that the law moves by at most `plans.moves` in a sample.

A switched input that is free to change takes the value a nearest `v + debt / L`, where v is the law's input and L the
dwell in samples. So `debt + L (v - a)` is within L half-gaps, or lies on the side that the end value a cannot widen.
Over the dwell, the law's moves add at most `move L (L - 1) / 2`. The debt in between is convex in time, so no larger.
"""

import math

import numpy as np

from plantguard_runtime.core.design import Design, Plans
from plantguard_runtime.core.tolerances import MARGIN, ROUNDING

from .claims import input_range, require


def prove_actuators(design: Design, plans: Plans) -> list[str]:
    inputs, m = design.inputs, len(design.inputs)
    debts, moves = (np.pad(part, (0, m - len(part))) for part in (plans.debts, plans.moves))
    require((debts >= 0) & (moves >= 0), "a debt or a move is negative")
    require(len(design.actuators) or not debts.any(), "a plan keeps a debt for an input that is not switched")
    lower, upper = input_range(design)
    # An input that a plan gave lies within the band, so only that part of a curve bears on its next move.
    inside = inputs.unscaled(lower + ROUNDING), inputs.unscaled(upper - ROUNDING)
    claims, spans, flattest = [], upper - lower - ROUNDING / 1000, inputs.scales(*inside)[1]
    for i, (values, dwell, slew) in enumerate(design.actuators):
        name = inputs.names[i]
        require(bool(values) == (debts[i] > 0), f'the plans are wrong about whether "{name}" is switched')
        if values:
            samples = max(math.ceil(dwell / design.sample_time - 1e-9), 1)
            scaled = inputs.scaled(np.array(values)[:, None])[:, i]
            ends_agree, gap = (scaled[0], scaled[-1]) == (lower[i], upper[i]), np.diff(scaled).max()
            needed = samples * gap / 2 + moves[i] * samples * (samples - 1) / 2
            require(ends_agree and not design.input_cuts.H[:, i].any(), f'the limits of "{name}" are not its values')
            require(samples == 1 or moves[i] > 0, f'a plan may move "{name}" by any amount during its dwell')
            require(needed + MARGIN <= debts[i], f'the plans allow for less than the switching of "{name}" adds')
            claims.append(f'"{name}" can follow every plan with its {len(values)} values, each held for its dwell')
        elif slew is not None and (most := slew * design.sample_time / flattest[i]) < spans[i]:
            require(0 < moves[i] <= most, f'a plan may move "{name}" past its slew')
            claims.append(f'every plan keeps to the slew of "{name}"')
    return claims
