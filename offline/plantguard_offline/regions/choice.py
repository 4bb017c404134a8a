"""Whether a plant gets regions. One model is kept for as long as it is sound and leaves room."""

import dataclasses
from typing import NamedTuple

import numpy as np

from plantguard_runtime.core.design import History
from plantguard_runtime.errors import DesignError, InputError

from ..models.validation.verdict import Survey
from ..search.ranking import Attempt
from ..sets.growth import Progress
from ..spec.plant import Plant
from .chain import Link, chain_of, room_lacking
from .checks import HeldOut, failure_of, held_out, logs_say_nothing
from .cover import Part, best_cut, parts_of
from .curved_plant import CurvedPlant, fit_curved, near_the_limits, sketch_curved
from .one_model import charged, flaw_of, has_room, is_steep, needs_no_surface, resting_share
from .words import load_gap, runs_away, steepness, why_none

CURVE_NOT_COVERED = "CURVE NOT COVERED"
_MOST_STATES = 4  # the surface of more would take minutes to fit
_CLEAR_GAIN = 1.15  # times the share of one model, for regions to be worth their size
_NEXT_TO_USELESS = 0.1  # times the share of one model that is not sound: with less, that is kept, with its caveat
_WORTH_A_CAVEAT = 2.0  # times the share of one that is sound: regions along a load promise less


class Regional(NamedTuple):
    curved: CurvedPlant
    parts: list[Part]
    chain: list[Link]
    held_out: HeldOut

    @property
    def share(self) -> float:
        """Of the limits."""
        return sum(part.value for part in self.parts if any(part.local is link.local for link in self.chain))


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


def _share_needed(regional: Regional, single: Attempt, flaw: str | None, wary: bool) -> float:
    """Times that of the one model, for regions to replace it."""
    if flaw or single.doubts:
        return _NEXT_TO_USELESS
    if single.policy == "park":
        return np.inf
    if regional.curved.along >= len(regional.curved.plant.states):
        return _WORTH_A_CAVEAT
    return 1 / _CLEAR_GAIN if wary else _CLEAR_GAIN


def _regional(curved: CurvedPlant, count: int | None, progress: Progress) -> Regional | str:
    """Or why there is none."""
    if failure := failure_of(curved, (checked := held_out(curved)).trials):
        return failure
    parts = parts_of(curved, count, progress)
    if not (chain := chain_of(curved, parts, progress)):
        return why_none(curved, parts)
    return load_gap(curved, chain) or Regional(curved, parts, chain, checked)


def _roomiest(curved: CurvedPlant, progress: Progress) -> Regional | str:
    first = _regional(curved, None, progress)
    if isinstance(first, str) or not (room := room_lacking(curved, first.chain)).any():
        return first
    further = fit_curved(curved.survey, room)
    second = further and _regional(dataclasses.replace(further, cut=curved.cut), None, progress)
    return second if isinstance(second, Regional) and second.share > first.share else first


def _as_asked(survey: Survey, count: int, progress: Progress) -> Choice:
    if logs_say_nothing(survey):
        return Choice()
    if (curved := fit_curved(survey)) is None:
        raise DesignError(
            "Regions need longer unbroken runs within the limits than the logs hold. Log a longer run, or remove "
            "`regions`."
        )
    if isinstance(regional := _regional(best_cut(curved, progress), count, progress), str):
        raise DesignError(f"None of the {count} regions has a design.\n- {regional}")
    return Choice(regional)


def _weighed(curved: CurvedPlant, single: Attempt | None, progress: Progress) -> Choice:
    survey, steep, unstable, wider = curved.survey, is_steep(curved), runs_away(curved) is not None, None
    wary, flaw = steep and bool(survey.controls), flaw_of(curved, single) if single else None
    if single and flaw and not steep and (wider := charged(curved, single)):
        single, flaw = wider, None
    if single and not single.doubts and has_room(single) and not flaw and not wary:
        return Choice(single=wider)
    curved, obstacle = best_cut(curved, progress), _obstacle(survey.plant) or (survey.plant.regions and "one region")
    found = f"The plant file asks for {obstacle}." if obstacle else _roomiest(curved, progress)
    if isinstance(found, Regional):
        if single is None or found.share > resting_share(single) * _share_needed(found, single, flaw, wary):
            return Choice(found)
        found = "Regions would serve next to none of the limits."
    if single is None:  # if the logs do not identify the plant, that is the cause, and the surface may be nonsense
        finding = f"The plant is not linear: {steepness(curved)}. {found}"
        return Choice(finding=None if survey.not_identified else finding)
    if flaw is None:
        return Choice(single=wider)
    caveat = f"the plant is not linear: {steepness(curved)}. {flaw}, and a limit can be broken. {found}"
    return Choice(caveat=f"{CURVE_NOT_COVERED}: {caveat}", runs_away=unstable)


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
    survey = near_the_limits(survey)
    if asked:
        return _as_asked(survey, plant.regions or 1, progress)
    if logs_say_nothing(survey) or (sketch := sketch_curved(survey)) is None:
        return Choice()
    if single and needs_no_surface(sketch, single):
        return Choice()
    progress("The plant is curved: fitting its shape")
    return _weighed(curved, single, progress) if (curved := fit_curved(survey)) else Choice()
