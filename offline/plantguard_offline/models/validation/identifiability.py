"""Whether logs that a controller made say anything about the plant.

A controller that only answers the readings and the loads ties its input to them, and a fit then finds that tie as
readily as the plant. So the input must also move for reasons of its own, and the gain that is found must be the same
however it is looked for.
"""

from typing import NamedTuple

import numpy as np

from plantguard_runtime.core.design import Array, History

from ...readers.decoding import quoted
from ...spec.plant import MOST_VALUES, Plant
from ..behaviour import figure, responses_of
from ..history.lengths import STEPS_PER_PARAMETER
from ..history.regressors import input_columns, reading_columns, with_history
from ..identify import Identified
from ..innovation.structure import InnovationFit, fit_structures
from ..least_squares import SMALLEST_BOUND, STANDARD_ERRORS, Fit
from ..steps import Indices, Steps
from .moves import feedback

_PASTS = (16, 6)  # samples: the first that the logs are long enough for
_OWN_STATE = 4  # samples that fix the state of a PID with a filter
_MOST_STEPS = 60_000  # set-points may move seldom, so the steps are thinned late
_SIGNIFICANT = 7.0  # standard deviations above what chance explains; held inputs are far from Gaussian
_OWN_MOVE = 4.0  # times the controller's answer to the sensor's noise, which rounding in the logs cannot reach
_LOUDEST = 0.05  # of a half-range: no working loop answers its noise by more, though a fit to exact logs may say so
_FEWEST_OWN_MOVES = 3  # as for an experiment
_OWN_SPREAD = 1.5  # the same answer, for moves that are small and many, as on a ramp
_HORIZON, _RISEN = 500, 0.63  # samples in which a step response is followed, and the share at which it is compared
_AGREE = 0.5  # of the gain: a reserve and a margin cover less than this, and not more
_FAINT = 0.1  # of a half-range: an input that does less hardly matters
_CONTENDER = 20.0  # of Schwarz's criterion: a structure this near the best is not ruled out
_NUDGE = 1e-3  # standard errors, for a slope
_ADVISED_MOVES, _ADVISED_SIZE = 6, 0.25  # set-point moves, and their share of the range


class Control(NamedTuple):
    """One input that can be foretold from the readings or the loads."""

    input: int
    moves_alone: bool  # it also moves in ways that they do not explain


def controlled_inputs(steps: Steps) -> list[Control]:
    for lags in _PASTS:
        long = with_history(steps, History(lags, lags), _MOST_STEPS)
        periods = min(len(long), len(steps) / steps.overlap)
        if periods >= STEPS_PER_PARAMETER * long.layout.width:
            noise = Fit(long.z, long.successors).deviation
            # The kicks of a set-point can drown a controller's other moves, so it is also looked for between them.
            answering = dict(feedback(steps))
            controlled = (j for j in range(steps.layout.inputs) if j in answering or _is_foretold(long, j, periods))
            return [Control(j, _moves_alone(long, j, noise)) for j in controlled]
    return []


def _foretelling(long: Steps, j: int, left_out: Indices) -> Fit:
    """The input from all that a controller could have known, less some columns."""
    z = long.z.copy()
    z[:, long.layout.input] = z[:, left_out] = 0.0
    return Fit(z, long.inputs[:, j, None])


def _is_foretold(long: Steps, j: int, periods: float) -> bool:
    measured = np.r_[long.layout.readings, long.layout.all_loads].astype(int)
    blind, seeing = (
        _foretelling(long, j, left_out).deviation[0] + SMALLEST_BOUND for left_out in (measured, measured[:0])
    )
    return bool(periods * ((blind / seeing) ** 2 - 1) > _SIGNIFICANT * np.sqrt(2 * len(measured)))


def _moves_alone(long: Steps, j: int, noise: Array) -> bool:
    layout = long.layout
    if len(np.unique(long.inputs[:, j])) <= MOST_VALUES:
        return True  # a relay's switching is no linear law, so it cannot be mistaken for the plant
    answer = (
        np.linalg.norm(_foretelling(long, j, np.zeros(0, np.intp)).rows[0, reading_columns(layout)] * noise)
        + SMALLEST_BOUND
    )
    answer = min(answer, _LOUDEST)
    # A set-point that enters by the integral moves the input a little in each sample, so its newer values are left out.
    newer = input_columns(layout)[1 : layout.lags - _OWN_STATE, j]
    unexplained = np.abs(_foretelling(long, j, newer).residuals[:, 0]) / answer
    apart = layout.lags * long.overlap
    moves = (np.diff(np.flatnonzero(unexplained > _OWN_MOVE), prepend=-apart - 1) > apart).sum()
    return bool(moves >= _FEWEST_OWN_MOVES or np.sqrt(np.mean(unexplained**2)) > _OWN_SPREAD)


def _gain(fit: InnovationFit, at: tuple[int, int, int]) -> tuple[float, float]:
    """The step response at a sample, state and input, and its standard error."""
    gain, slopes = responses_of(fit.rows, fit.layout, at[0])[at], []
    for change in fit.equations[at[1]].uncertainty.T:
        rows = fit.rows.copy()
        rows[at[1]] += _NUDGE * change
        slopes.append((responses_of(rows, fit.layout, at[0])[at] - gain) / _NUDGE)
    return float(gain), float(np.linalg.norm(slopes))


def _telling_point(fit: InnovationFit, j: int) -> tuple[int, int, int]:
    """Where the input's strongest lasting response has mostly risen, or has crossed half of a range."""
    responses = responses_of(fit.rows, fit.layout, _HORIZON)[:, :, j]
    state = int(np.abs(responses[-1]).argmax())
    rising = responses[:, state] * np.sign(responses[-1, state])
    return max(int((rising >= min(_RISEN * rising[-1], 1.0)).argmax()), 1), state, j


def _other_looks(fit: InnovationFit, state: int) -> dict[str, InnovationFit | None]:
    first = np.arange(len(fit.steps)) < len(fit.steps) / 2
    looks = {"in the first half of the logs": fit.refitted(first), "in the second half": fit.refitted(~first)}
    for rival in fit.rivals[state][:2]:
        if rival.criterion < fit.structures[state].criterion + _CONTENDER:
            structures = (*fit.structures[:state], rival, *fit.structures[state + 1 :])
            looks[f"with a model of order {rival.order}"] = fit_structures(fit.steps, fit.offset, structures)
    return looks


def _doubt_of_gain(plant: Plant, fit: InnovationFit, at: tuple[int, int, int]) -> str | None:
    (gain, error), unit = _gain(fit, at), plant.states.scale[at[1]] / plant.inputs.scale[at[2]]
    name, seconds = quoted(plant.states.names[at[1]]), at[0] * plant.sample_time
    found = f"the effect of a unit of it on {name} after {seconds:g} s is {figure(gain * unit)}"
    if not abs(gain) > STANDARD_ERRORS * error:
        return f"{found}, give or take {figure(STANDARD_ERRORS * error * unit)}"
    strength = np.abs(responses_of(fit.rows, fit.layout, _HORIZON)[:, at[1]]).max(axis=0).sum()
    if strength < fit.steps.readings[:, at[1]].std():
        return f"{found}, too little to explain how that reading moved"
    for how, other in _other_looks(fit, at[1]).items():
        if other is not None:
            second, its_error = _gain(other, at)
            if abs(second - gain) > max(_AGREE * abs(gain), STANDARD_ERRORS * its_error):
                return f"{found}, but {figure(second * unit)} {how}"
    return None


def other_gain(plant: Plant, found: Identified, reference: InnovationFit) -> str | None:
    """Whether a least-squares model's step response is not even within a factor of two of the reference's."""
    for j, name in enumerate(plant.inputs.names):
        at = _telling_point(reference, j)
        (gain, error), own = _gain(reference, at), responses_of(found.model.centre, found.layout, at[0])[at]
        if abs(own - gain) > max(_AGREE * max(abs(gain), abs(own)), STANDARD_ERRORS * error, _FAINT):
            unit = plant.states.scale[at[1]] / plant.inputs.scale[j]
            return (
                f"Two ways of fitting disagree: after {at[0] * plant.sample_time:g} s, a unit of {quoted(name)} moves "
                f"{quoted(plant.states.names[at[1]])} by {figure(own * unit)} by least squares, and by "
                f"{figure(gain * unit)} by prediction error. Log longer moves of it (plantguard collect)."
            )
    return None


def not_identified(plant: Plant, controls: list[Control], fit: InnovationFit | None) -> str | None:
    """The cause and what to log, if the logs do not identify the plant."""
    for j, moves_alone in controls:
        name, at = quoted(plant.inputs.names[j]), _telling_point(fit, j) if fit else (0, 0, j)
        if not moves_alone:
            cause = f"{name} only answers the readings, as under a controller at one set-point"
        elif fit and (doubt := _doubt_of_gain(plant, fit, at)):
            cause = f"{name} follows a controller, and {doubt}. A load that is not logged may be moving both"
        else:
            continue
        states, i = plant.states, at[1]
        size = f"{figure(2 * _ADVISED_SIZE * states.scale[i])} {states.units[i]}".rstrip()
        # A fit to such logs may be far too fast, so the time is given as a least.
        hold = figure(plant.sample_time * max(3 * at[0], 50))
        return (
            f"The logs do not identify the plant: {cause}. Log at least {_ADVISED_MOVES} moves of the set-point of "
            f"{quoted(states.names[i])}, up and down by about {size}, each held until the plant settles ({hold} s or "
            "more), or add a small excitation to the controller's commands (plantguard collect). Name any measured "
            "load as a [[load]]."
        )
    return None
