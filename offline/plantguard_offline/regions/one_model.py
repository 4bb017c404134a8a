"""What a curved fit says of the best design with one model: whether that is sound, and leaves room."""

import dataclasses

import numpy as np

from plantguard_runtime.core.design import Array

from ..models.unlogged.reserve import logged_ranges
from ..models.validation.verdict import Survey
from ..readers.decoding import quoted
from ..search.ranking import Attempt
from ..sets.resting import rest_box
from .checks import misfit_of
from .curved_plant import CurvedPlant, sketch_curved
from .words import changes

# Times one model's bound, that a surface finds it wrong by. The rest of the bound is needed for the noise. A sketch has
# the linear fit's lags and dead times, which may be wrong, so it clears a design only by a wide margin.
_SOUND, _CLEARLY_SOUND = 0.85, 0.6
_ROOMY = 0.8  # of the limits, at which one model is enough
_NO_BETTER = 1.015  # times a surface's variance: its further weights gain about so much by chance
_STEEP = (1.35, 2.5)  # times by which the first effect and the time constant change: regions are then the safer
_FAINT, _FLAT = 1.05, 1.25  # times by which a sketch beats a straight model, and by which its shape changes
_SURELY, _PERHAPS, _AT_WORST = -2.0, 1.0, 2.0  # standard errors of the surface that are added to a misfit
_UNKNOWN, _MUCH_UNKNOWN = 0.02, 0.15  # of a range, past where a curve is followed
_UNTRIED = 0.1  # of a range, at each end: the allowance for a curve beyond the logs serves that far


def resting_share(attempt: Attempt) -> float:
    """Of the limits, where its filter can rest."""
    states, box = attempt.candidate.plant.states, rest_box(attempt.problem)
    return (
        0.0 if box is None else float(np.prod((states.unscaled(box[1]) - states.unscaled(box[0])) / states.scale / 2))
    )


def has_room(single: Attempt) -> bool:
    """Park is never given up for room alone. Nor is a model with more states than inputs, which rests in few places."""
    states, inputs = len(single.candidate.plant.states), len(single.candidate.plant.inputs)
    return single.policy == "park" or states > inputs or resting_share(single) >= _ROOMY**states


def _is_charged_for(sketch: CurvedPlant, single: Attempt) -> bool:
    """Whether the only curve is a load that changes a gain, as a flow does. The one model's bound allows for that.

    A surface that explains no more would only add the doubt of its many other weights.
    """
    fit = sketch.survey.innovations
    if fit is None or single.doubts or not single.candidate.found.noise:
        return False
    loads = range(fit.layout.states, fit.layout.states + fit.layout.loads)
    bends = [bend for structure in fit.structures for bend in structure.bends]
    by_loads = bool(bends) and all(any(channel in loads for channel, _ in bend) for bend in bends)
    left = np.array([each.deviation for each in fit.equations]) / sketch.surface.deviations
    return by_loads and bool(left.max() ** 2 < _NO_BETTER)


def _is_straight(sketch: CurvedPlant) -> bool:
    """A coarse sensor gives a straight plant a faint curve. A surface of that would only fit the noise."""
    return sketch.fitted.gain < _FAINT and max(changes(sketch)) < _FLAT


def _was_tried_all_over(survey: Survey) -> bool:
    """Whether an experiment took every state and input near both its limits. One model's bound then holds the curve."""
    plant, steps = survey.plant, survey.steps
    for channels, seen in (plant.states, steps.readings), (plant.inputs, steps.inputs):
        (low, high), lower, upper = (
            logged_ranges(seen),
            channels.scaled(channels.lower),
            channels.scaled(channels.upper),
        )
        if np.maximum(low - lower, upper - high).max() > 2 * _UNTRIED:
            return False
    return not survey.controls


def is_steep(curved: CurvedPlant) -> bool:
    return any(factor > most for factor, most in zip(changes(curved), _STEEP, strict=True))


def needs_no_surface(sketch: CurvedPlant, single: Attempt) -> bool:
    """Whether a sketch alone clears one model."""
    if _is_charged_for(sketch, single) or _is_straight(sketch):
        return True
    if single.doubts or not has_room(single):
        return False
    if _was_tried_all_over(sketch.survey) and changes(sketch)[0] < _STEEP[0]:
        return True
    return not is_steep(sketch) and bool(misfit_of(sketch, single.candidate, _SURELY).max() <= _CLEARLY_SOUND)


def _misfit(curved: CurvedPlant, single: Attempt, doubt: float) -> Array:
    """Over all the limits."""
    return misfit_of(sketch_curved(curved.survey, curved) or curved, single.candidate, doubt)


def flaw_of(curved: CurvedPlant, single: Attempt) -> str | None:
    """Why one model is not sound for this plant, if it is not."""
    states, served = curved.plant.states, curved.served[0]
    # An experiment has put the bound to the test of quick moves, and a controller has not.
    if (misfit := _misfit(curved, single, _PERHAPS if curved.survey.controls else _SURELY)).max() > _SOUND:
        return (
            f"Under hostile commands one linear model of {quoted(states.names[int(misfit.argmax())])} may be wrong by "
            f"{misfit.max():.2g} times its bound"
        )
    unknown = np.maximum(served.lower - states.lower, states.upper - served.upper) / (2 * states.scale)
    if unknown.max() > (_UNKNOWN if curved.survey.controls else _MUCH_UNKNOWN) and is_steep(curved):
        return f"The limits of {quoted(states.names[int(unknown.argmax())])} lie where the logs do not show its curve"
    return None


def charged(curved: CurvedPlant, single: Attempt) -> Attempt | None:
    """With a bound that holds a gentle curve, if that leaves a design."""
    lacking = np.maximum(_misfit(curved, single, _AT_WORST) / _SOUND - 1, 0.0) * single.candidate.found.model.bound
    wider = dataclasses.replace(single, candidate=single.candidate.widened({"curvature": lacking}))
    return wider if wider.family else None
