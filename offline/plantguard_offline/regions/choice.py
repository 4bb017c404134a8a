"""Whether a plant gets regions. One model is kept for as long as it is sound and leaves room."""

import dataclasses
from typing import NamedTuple

import numpy as np

from plantguard_runtime.core.design import Array, History
from plantguard_runtime.errors import DesignError, InputError

from ..models.unlogged.reserve import logged_ranges
from ..models.validation.verdict import Survey
from ..readers.decoding import quoted
from ..search.ranking import Attempt
from ..sets.growth import Progress
from ..spec.plant import Plant
from .chain import Link, chain_of
from .checks import HeldOut, failure_of, held_out, logs_say_nothing, misfit_of
from .cover import Part, best_cut, parts_of
from .curved_plant import CurvedPlant, fit_curved, sketch_curved
from .local_model import rest_box
from .words import changes, load_gap, runs_away, steepness, why_none

CURVE_NOT_COVERED = "CURVE NOT COVERED"
_MOST_STATES = 4  # the surface of more would take minutes to fit
# Times one model's bound, that a surface finds it wrong by. The rest of the bound is needed for the noise. A sketch has
# the linear fit's lags and dead times, which may be wrong, so it clears a design only by a wide margin.
_SOUND, _CLEARLY_SOUND = 0.85, 0.6
_ROOMY, _CLEAR_GAIN = 0.8, 1.15  # of the limits, at which one model is enough; and times its share, for regions
_NO_BETTER = 1.015  # times a surface's variance: its further weights gain about so much by chance
_STEEP = (1.35, 2.5)  # times by which the first effect and the time constant change: regions are then the safer
_FAINT, _FLAT = 1.05, 1.25  # times by which a sketch beats a straight model, and by which its shape changes
_SURELY, _PERHAPS, _AT_WORST = -2.0, 1.0, 2.0  # standard errors of the surface that are added to a misfit
_UNKNOWN, _MUCH_UNKNOWN = 0.02, 0.15  # of a range, past where a curve is followed
_UNTRIED = 0.1  # of a range, at each end: the allowance for a curve beyond the logs serves that far
_NEXT_TO_USELESS = 0.1  # times the share of one model that is not sound: with less, that is kept, with its caveat
_WORTH_A_CAVEAT = 2.0  # times the share of one that is sound: regions along a load promise less


class Regional(NamedTuple):
    curved: CurvedPlant
    parts: list[Part]
    chain: list[Link]
    held_out: HeldOut


class Choice(NamedTuple):
    regional: Regional | None = None
    single: Attempt | None = None  # the one model with a wider bound, if it needs that
    caveat: str | None = None  # for the one model, if that is kept
    finding: str | None = None  # for the refusal, if there is no design at all
    runs_away: bool = False  # the plant is unstable where that caveat applies, so the one model would lose it

    def refusal(self) -> DesignError:
        return DesignError(
            f"No design holds this plant.\n- {self.caveat}\n--accept-unvalidated designs on one model anyway. The "
            "design then carries that warning, and promises nothing."
        )

    def caveats(self, own: list[str]) -> list[str]:
        """Those of the one model, with what the surface says of its curve in place of the linear fit's guess."""
        return (
            own
            if self.caveat is None
            else [*(each for each in own if not each.startswith(CURVE_NOT_COVERED)), self.caveat]
        )


def _obstacle(plant: Plant) -> str | None:
    """A key that regions cannot honour."""
    keys = {
        'policy = "park"': "filter" not in plant.policies,
        "`history`": plant.history not in (None, History()),
        'model_set = "zonotope"': plant.model_set == "zonotope",
        "offset = false": not plant.offset,
        f"more than {_MOST_STATES} states": len(plant.states) > _MOST_STATES,
    }
    return next((key for key, given in keys.items() if given), None)


def check_regions_key(plant: Plant) -> None:
    if (plant.regions or 1) > 1 and (obstacle := _obstacle(plant)):
        raise InputError(f"`regions` cannot be used with {obstacle}. Remove one of the two.")


def _share(attempt: Attempt) -> float:
    """Of the limits, where its filter can rest."""
    states, box = attempt.candidate.plant.states, rest_box(attempt.problem)
    return (
        0.0 if box is None else float(np.prod((states.unscaled(box[1]) - states.unscaled(box[0])) / states.scale / 2))
    )


def _has_room(single: Attempt) -> bool:
    """Park is never given up for room alone. Nor is a model with more states than inputs, which rests in few places."""
    states, inputs = len(single.candidate.plant.states), len(single.candidate.plant.inputs)
    return single.policy == "park" or states > inputs or _share(single) >= _ROOMY**states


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


def _is_steep(curved: CurvedPlant) -> bool:
    return any(factor > most for factor, most in zip(changes(curved), _STEEP, strict=True))


def _misfit(curved: CurvedPlant, single: Attempt, doubt: float) -> Array:
    """Over all the limits."""
    return misfit_of(sketch_curved(curved.survey, curved) or curved, single.candidate, doubt)


def _flaw(curved: CurvedPlant, single: Attempt) -> str | None:
    """Why one model is not sound for this plant, if it is not."""
    states, served = curved.plant.states, curved.served[0]
    # An experiment has put the bound to the test of quick moves, and a controller has not.
    if (misfit := _misfit(curved, single, _PERHAPS if curved.survey.controls else _SURELY)).max() > _SOUND:
        return (
            f"Under hostile commands one linear model of {quoted(states.names[int(misfit.argmax())])} may be wrong by "
            f"{misfit.max():.2g} times its bound"
        )
    unknown = np.maximum(served.lower - states.lower, states.upper - served.upper) / (2 * states.scale)
    if unknown.max() > (_UNKNOWN if curved.survey.controls else _MUCH_UNKNOWN) and _is_steep(curved):
        return f"The limits of {quoted(states.names[int(unknown.argmax())])} lie where the logs do not show its curve"
    return None


def _charged(curved: CurvedPlant, single: Attempt) -> Attempt | None:
    """With a bound that holds a gentle curve, if that leaves a design."""
    lacking = np.maximum(_misfit(curved, single, _AT_WORST) / _SOUND - 1, 0.0) * single.candidate.found.model.bound
    wider = dataclasses.replace(single, candidate=single.candidate.widened({"curvature": lacking}))
    return wider if wider.family else None


def _share_needed(regional: Regional, single: Attempt, flaw: str | None, wary: bool) -> float:
    """Times that of the one model, for regions to replace it."""
    if flaw or single.doubts:
        return _NEXT_TO_USELESS
    if single.policy == "park":
        return np.inf
    if regional.curved.along >= len(regional.curved.plant.states):
        return _WORTH_A_CAVEAT
    return 1 / _CLEAR_GAIN if wary else _CLEAR_GAIN


def _regional(curved: CurvedPlant, count: int | None, progress: Progress) -> tuple[Regional | None, float, str]:
    """With its share of the limits, and why there is none."""
    if failure := failure_of(curved, (checked := held_out(curved)).trials):
        return None, 0.0, failure
    parts = parts_of(curved, count, progress)
    if not (chain := chain_of(curved, parts, progress)):
        return None, 0.0, why_none(curved, parts)
    if gap := load_gap(curved, chain):
        return None, 0.0, gap
    kept = {id(link.local) for link in chain}
    return Regional(curved, parts, chain, checked), sum(part.value for part in parts if id(part.local) in kept), ""


def _as_asked(survey: Survey, count: int, progress: Progress) -> Choice:
    if logs_say_nothing(survey):
        return Choice()
    if (curved := fit_curved(survey)) is None:
        raise DesignError(
            "Regions need longer unbroken runs within the limits than the logs hold. Log a longer run, or remove "
            "`regions`."
        )
    regional, _, cause = _regional(best_cut(curved, progress), count, progress)
    if regional is None:
        raise DesignError(f"None of the {count} regions has a design.\n- {cause}")
    return Choice(regional)


def choose(survey: Survey, single: Attempt | None, progress: Progress) -> Choice:
    """`single` is the best design with one model, if there is any."""
    plant = survey.plant
    asked = (plant.regions or 1) > 1
    if not asked and (len(plant.states) > _MOST_STATES or not plant.estimates_all or not plant.offset):
        return Choice()
    try:
        survey = survey.without_faults
    except DesignError:
        return Choice()  # the search has recorded why
    if asked:
        return _as_asked(survey, plant.regions or 1, progress)
    if logs_say_nothing(survey) or (sketch := sketch_curved(survey)) is None:
        return Choice()
    if single and (_is_charged_for(sketch, single) or _is_straight(sketch)):
        return Choice()
    content = single is not None and not single.doubts and _has_room(single)
    if content and _was_tried_all_over(survey) and changes(sketch)[0] < _STEEP[0]:
        return Choice()
    if (
        single
        and content
        and not _is_steep(sketch)
        and misfit_of(sketch, single.candidate, _SURELY).max() <= _CLEARLY_SOUND
    ):
        return Choice()
    progress("The plant is curved: fitting its shape")
    if (curved := fit_curved(survey)) is None:
        return Choice()
    steep, unstable, wider = _is_steep(curved), runs_away(curved) is not None, None
    wary, flaw = steep and bool(survey.controls), _flaw(curved, single) if single else None
    if single and flaw and not steep and (wider := _charged(curved, single)):
        single, flaw = wider, None
    if single and not single.doubts and _has_room(single) and not flaw and not wary:
        return Choice(single=wider)
    curved = best_cut(curved, progress)
    regional, share, cause = None, 0.0, f"The plant file asks for {_obstacle(plant) or 'one region'}."
    if plant.regions is None and not _obstacle(plant):
        regional, share, cause = _regional(curved, None, progress)
    if single is None and survey.not_identified:
        return Choice(regional)  # if there is no design, that is the cause, and the surface may be nonsense
    if single is None:
        return Choice(regional, finding=f"The plant is not linear: {steepness(curved)}. {cause}")
    if regional and share > _share(single) * _share_needed(regional, single, flaw, wary):
        return Choice(regional)
    if flaw is None:
        return Choice(single=wider)
    caveat = (
        f"{CURVE_NOT_COVERED}: the plant is not linear: {steepness(curved)}. {flaw}, and a limit can be broken. "
        f"{cause or 'Regions would serve next to none of the limits.'}"
    )
    return Choice(caveat=caveat, runs_away=unstable)
