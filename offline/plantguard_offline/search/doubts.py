"""What casts doubt on a design's safety without refuting its model. Each doubt is saved as a caveat."""

import numpy as np

from ..models.behaviour import figure
from ..models.unlogged.reserve import effect_of, lasting_effect_of, stated_reserve
from ..models.validation.verdict import Survey, too_many_beyond
from ..readers.decoding import quoted
from ..spec.plant import MOST_VALUES
from ..spec.plant_logs import Log
from .candidate import Candidate

_SURE_CURVE = 1.2  # times the bound: a curve is not extrapolated more closely than this
_FEWEST_SWITCHES = 10  # with fewer, a few values are only a few steps of an experiment


def doubts_of(candidate: Candidate, policy: str) -> list[str]:
    found = {
        "CURVE NOT COVERED": _curve(candidate),
        "NO FULL RESERVE": _reserve(candidate, policy),
        "BOUND IN DOUBT": _held_out(candidate),
        "FEEDBACK NOT RULED OUT": _feedback(candidate),
        "ROWS IN DOUBT": _late_row(candidate),
    }
    return [f"{heading}: {text}" for heading, text in found.items() if text]


def warnings_of(candidate: Candidate) -> list[str]:
    """A fit in innovation form is made for a closed loop, and needs no warning of it."""
    closed = [] if candidate.found.noise else candidate.survey.warnings
    if closed and _feedback(candidate) is None:
        closed = [f"{closed[0]} They identify the plant, and the bound allows for the bias that feedback can cause."]
    curve = _curve(candidate)
    return [*closed, curve] if curve else closed


def _curve(candidate: Candidate) -> str | None:
    states, found = candidate.plant.states, candidate.found
    allowance = candidate.curve_allowance()
    lacking = allowance - found.allowances.get("curvature", 0.0)
    needs = 1 + lacking / (np.ptp(found.model.disturbance, axis=0) / 2)
    if needs.max() <= max(candidate.plant.margin or 1.0, _SURE_CURVE):
        return None
    i = int(needs.argmax())
    low, high = (states.unscaled(end(found.steps.successors, axis=0))[i] for end in (np.min, np.max))
    verb = "is not" if candidate.seen_curve[i] >= allowance[i] else "may not be"
    return (
        f"The plant {verb} linear, and commands can take it beyond the logs, where {quoted(states.names[i])} stayed "
        f"between {low:.4g} and {high:.4g}. If its curve goes on, errors there are {needs[i]:.2g} times the "
        "bound, and a limit can be broken. Log the whole range, narrow the limits, or set margin to that figure."
    )


def _reserve(candidate: Candidate, policy: str) -> str | None:
    """The default reserve is for slow motions. One that is smaller, and covers sudden loads, may cover those too."""
    inputs, wanted = candidate.plant.inputs, candidate.default_reserve
    kept = candidate.found.reserve - stated_reserve(candidate.plant)
    j = int((wanted - kept).argmax())
    covered = effect_of(kept, candidate.found) >= 0.99 * lasting_effect_of(wanted, candidate.found)
    if covered.all() or (policy == "park" and not candidate.survey.controls):
        return None
    return (
        f"the limits lie well beyond the logs, which calls for a reserve of {figure(wanted[j] * inputs.scale[j])} on "
        f"{quoted(inputs.names[j])}, and there is a design only with {figure(kept[j] * inputs.scale[j])}. Log more of "
        "the range, narrow the limits, or state the `reserve` that you can vouch for."
    )


def _held_out(candidate: Candidate) -> str | None:
    verdict = candidate.verdict
    for name, trial in zip(candidate.plant.states.names, verdict.trials, strict=True):
        if trial and not verdict.failures and too_many_beyond(trial["beyond"], trial, candidate.survey.steps.overlap):
            return (
                f"{trial['beyond']} of {trial['steps']} held-out steps of {quoted(name)} broke a bound estimated "
                "without them. They lay where the earlier steps had not been. Log a longer run over the whole range."
            )
    return None


def _feedback(candidate: Candidate) -> str | None:
    survey, found = candidate.survey, candidate.found
    exact = not found.remembers and not any(found.estimated)  # a model set holds the plant under any controller
    if exact or not survey.warnings or (candidate.plant.estimates_all and survey.whole.reference):
        return None
    return (
        "the logs were taken in closed loop, and no fit by prediction error could check this model. It may describe "
        "the controller in place of the plant. Log again with a random signal added to the controller's output."
    )


def _late_row(candidate: Candidate) -> str | None:
    if candidate.verdict.failures or not candidate.survey.row_is_late:
        return None
    return (
        "each step seems to answer the input of the row after it, so the model may react a sample too soon. If a row "
        'holds the input that led up to its reading, set input_row = "after" under [data].'
    )


def switched_inputs(survey: Survey, logs: list[Log]) -> list[str]:
    """Inputs that look like relays, and that the design takes as continuous.

    An experiment often switches a continuous input between two values, so a controller must have chosen them, or they
    must be 0 and 1.
    """
    plant, caveats = survey.plant, []
    for j, (name, actuator) in enumerate(zip(plant.inputs.names, plant.actuators, strict=True)):
        u = np.concatenate([log.inputs[:, j] for log in logs])
        values = np.unique(u := u[np.isfinite(u)])
        if actuator.values or len(values) > MOST_VALUES or np.count_nonzero(np.diff(u)) < _FEWEST_SWITCHES:
            continue
        if values.tolist() == [0, 1] or (plant.estimates and j in dict(survey.controls)):
            listed = ", ".join(f"{value:g}" for value in values)
            caveats.append(
                f"INPUT TAKEN AS CONTINUOUS: {quoted(name)} takes only the values {listed} in the logs, but the guard "
                f"may ask for any between. If the actuator has no others, set values = [{listed}]."
            )
    return caveats
