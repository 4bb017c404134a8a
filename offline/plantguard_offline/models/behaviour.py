"""What a model does, in an engineer's terms: stability, time constants, gains, dead time and step responses."""

import numpy as np

from plantguard_runtime.core.design import Array, Channels, Design, History, Layout

from ..readers.decoding import quoted
from .history.smoothing import weights

_DRIFTING = 5e-4  # a pole this near the unit circle takes 2,000 samples to tell, which few logs show
_RINGING = 0.7  # damping ratio; above it there is next to no overshoot
_ONSET = 0.1  # of the steepest part of a step response: it has begun
_FAINT = 0.05  # of an input's strongest effect
_FEWEST_SAMPLES, _MOST_SAMPLES = 20, 2000  # of a step response
_NAMED = 3  # motions; the faster ones seldom matter


def _poles(rows: Array, layout: Layout, span: int = 1) -> Array:
    """The slowest first, and one of each complex pair. Summed errors add poles that no input reaches."""
    poles = np.linalg.eigvals(layout.transition(rows)[layout.readings, layout.readings]).astype(complex)
    for added in np.tile(np.roots(weights(span)), len(rows)):
        poles = np.delete(poles, np.abs(poles - added).argmin())
    poles = poles[poles.imag >= -1e-9]
    slowest_first: Array = poles[np.argsort(-np.abs(poles), kind="stable")]
    return slowest_first


def responses_of(rows: Array, layout: Layout, samples: int | None = None) -> Array:
    """Scaled. By default a stable plant is followed until it settles, and another until it has grown twentyfold."""
    if samples is None:
        rate = np.log(max(abs(_poles(rows, layout)[0]), 1e-3))
        length = 5 / -rate if rate < -_DRIFTING else 3 / rate if rate > _DRIFTING else 0
        samples = (
            int(np.clip(length, _FEWEST_SAMPLES, _MOST_SAMPLES if rate < 0 else 3 * _FEWEST_SAMPLES)) + layout.lags
        )
    step = layout.transition(rows)
    memory, responses = np.zeros((layout.size, layout.inputs)), np.zeros((samples + 1, len(rows), layout.inputs))
    for k in range(samples):
        memory = np.clip(step[:, layout.memory] @ memory + step[:, layout.input], -1e100, 1e100)
        responses[k + 1] = memory[layout.reading]
    return responses


def _units(design: Design) -> Array:
    """From a scaled gain to the user's units. Where a channel has a curve, it holds at the operating point."""
    states, inputs = (each.scales(each.operating, each.operating)[0] for each in (design.states, design.inputs))
    return np.asarray(states[:, None] / inputs)


def step_responses(design: Design, samples: int | None = None) -> Array:
    """`(samples + 1, states, inputs)`: each state's change after a step of one unit in each input, from rest."""
    return np.asarray(responses_of(design.model.centre, design.layout, samples) * _units(design))


def lateness(inputs: Channels, rows: Array, layout: Layout, least: int = 1) -> list[str]:
    """A clause for each input that does next to nothing for at least so many samples."""
    pulses = np.abs(np.diff(responses_of(rows, layout, layout.history.inputs), axis=0)).max(axis=1)
    delays = (pulses >= _ONSET * pulses.max(axis=0)).argmax(axis=0)
    return [
        f"{quoted(name)} acts about {delay} sample{'s' * (delay > 1)} late"
        for name, delay in zip(inputs.names, delays.tolist(), strict=True)
        if delay >= least
    ]


def figure(value: float) -> str:
    return f"{float(f'{value:.3g}'):g}"


def _stability(design: Design, poles: Array) -> str:
    period, rate = design.sample_time, np.log(max(abs(poles[0]), 1e-9))
    if rate > _DRIFTING:
        return f"Unstable: left alone, an error doubles in {figure(period * np.log(2) / rate)} s."
    if rate > -_DRIFTING:
        return "On the edge of stability: left alone, it drifts or swings, and does not settle."
    # A long history also has poles that only shape its noise, so no more are named than there are states.
    lags = design.history.readings if design.origin.get("innovation_form") else 1
    rates = np.log(poles[np.abs(poles) > 0.01])[: min(_NAMED, len(design.states) * lags)]
    if not len(rates):
        return "Stable: it settles within one period."
    times = ", ".join(dict.fromkeys(f"{figure(-period / rate.real)} s" for rate in rates))
    rings = [rate for rate in rates if -rate.real < _RINGING * abs(rate)]
    rings = [rate for rate in rings if design.history == History() or rate == rates[0]]
    ringing = f" It oscillates with a period of {figure(2 * np.pi * period / abs(rings[0].imag))} s." if rings else ""
    return f"Stable, with {'time constants' if ',' in times else 'a time constant'} of {times}.{ringing}"


def _effects(design: Design, stable: bool) -> list[str]:
    states, inputs, layout, rows = design.states, design.inputs, design.layout, design.model.centre
    responses = responses_of(rows, layout, None if stable else layout.lags + 2)
    ends = responses[-1]
    if stable:
        step = layout.transition(rows)
        ends = np.linalg.solve(np.eye(len(step)) - step[:, layout.memory], step[:, layout.input])[layout.reading]
    sentences = []
    for j, name in enumerate(inputs.names):
        clauses, strongest = [], np.abs(responses[:, :, j]).max()
        for i in np.flatnonzero(np.abs(ends[:, j]) > _FAINT * strongest):
            size = f" by {figure(abs(ends[i, j]) * _units(design)[i, j])} {states.units[i]}".rstrip()
            inverse = (responses[:, i, j] / ends[i, j]).min() < -2 * _FAINT
            clauses.append(
                f"{'raises' if ends[i, j] > 0 else 'lowers'} {states.names[i]}{size * stable}"
                + " (after first going the other way)" * bool(inverse and stable)
            )
        cause = f"Raising {name} by 1 {inputs.units[j]}".rstrip() if stable else f"Raising {name} at first"
        sentences.append(f"{cause} {', '.join(clauses) or 'has no lasting effect'}.")
    return sentences


def is_stable(design: Design) -> bool:
    return bool(abs(_poles(design.model.centre, design.layout)[0]) < 1 - _DRIFTING)


def in_words(design: Design) -> list[str]:
    rows, history, layout = design.model.centre, design.history, design.layout
    span = min(int(design.origin.get("summed_errors", 1)), history.readings)
    poles = _poles(rows, layout, span)
    sentences = [_stability(design, poles), *_effects(design, is_stable(design))]
    if design.origin.get("innovation_form"):
        late = "".join(f"; {clause}" for clause in lateness(design.inputs, rows, layout))
        sentences.append(
            f"The model is of order {history.readings}, fitted by its prediction error, and an observer tracks what "
            f"is not measured{late}."
        )
    elif history != History():
        readings = f"{history.readings} readings" if history.readings > 1 else "reading"
        past = f"{history.inputs} inputs" if history.inputs > 1 else "input"
        causes = lateness(design.inputs, rows, layout)
        if history.readings > span:
            causes.append("the plant has a lag, noisy sensors or a state that is not measured")
        if span > 1:
            causes.append(f"its errors are bounded over {span} samples together, which leaves more room")
        if not causes:
            causes = ["each input arrives part of a period late" if design.input_delay else "past inputs still act"]
        sentences.append(f"The model uses the last {readings} and the last {past}: {', and '.join(causes)}.")
    return sentences
