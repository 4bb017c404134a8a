"""One region: a linear model with an observer, read off the surface within a box of readings and inputs."""

import dataclasses
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from plantguard_runtime.core.design import Array, Evidence, ModelSet

from ..models.disturbance import disturbance_set, sensor_share, stated_box
from ..models.error_sums import Bank, Sums, sums_of
from ..models.history.regressors import ancestors, layout_with, padded
from ..models.identify import ESTIMATE_MARGIN, Identified, worst_steps
from ..models.innovation.observer import start_samples
from ..models.least_squares import SMALLEST_BOUND, STANDARD_ERRORS
from ..models.operating_point import measured_from
from ..models.steps import filtered
from ..search.candidate import Candidate
from ..sets.problem_setup import pose_model
from ..sets.resting import rest_box
from ..spec.plant import Plant
from .curved_plant import Box, CurvedPlant
from .noise import Noise
from .runs import hostile_runs

POLES = (0.2, 0.5, 0.7, 0.82, 0.9, 0.95)  # of the observer: each remembers nearly twice as long as the last
_TYPICAL = 0.95  # of the hostile steps: the rest seldom meet the worst noise, and are too rare to build up
_RARE = 0.02  # of a rival's errors, at each end
_BLIND = 0.7  # what a model is worth if it keeps no room for its load leaving the band
_FEWEST_STEPS = 20  # of the logs, in the box


class LocalModel(NamedTuple):
    readings: Box  # the states and the loads
    inputs: Box
    pole: float
    candidate: Candidate
    held: Box  # the states at which its filter can rest, roughly
    shares: dict[str, Array]  # what its bound is for, scaled
    sums: Callable[[], Sums | None]  # worked out only for a region that is kept


def room_of(local: LocalModel | None) -> float:
    """The volume in which it can rest."""
    return float(np.prod(local.held.upper - local.held.lower)) if local else 0.0


class Patch:
    """The surface within one box, for which observers are tried. `protect` is the region's own."""

    def __init__(self, curved: CurvedPlant, noise: Noise, readings: Box, inputs: Box, protect: tuple[str, ...]) -> None:
        self._curved, self._noise, self._protect = curved, noise, protect
        self._readings, self._inputs = readings, inputs
        plant, steps, surface = curved.plant, curved.steps, curved.surface
        self._scaled = curved.scaled(readings), inputs.scaled(plant.inputs)
        self._logged = self._scaled[0].holds(curved.readings) & self._scaled[1].holds(steps.inputs)
        self.shares: dict[str, Array] | None = None  # of the last bound
        truths = surface, *curved.fitted.rivals
        self._runs = [hostile_runs(curved, truth, *self._scaled) for truth in truths]

    @cached_property
    def _doubts(self) -> Array:
        own = self._runs[0]
        return self._curved.surface.doubts(own.sample).reshape(*own.successors.shape, -1)

    def _through(self, observer: Array) -> list[tuple[Array, Array]]:
        columns = self._curved.columns
        return [(filtered(observer, each.z[..., columns]), filtered(observer, each.successors)) for each in self._runs]

    def _ends(self, errors: list[Array]) -> Array:
        """Of each truth's errors. A rival is only a guess at what the logs leave open, so its rarest do not count."""
        own, *rivals = (each[runs.inside] for each, runs in zip(errors, self._runs, strict=True))
        return np.vstack([own, *(np.quantile(each, (_RARE, 1 - _RARE), axis=0) for each in rivals)])

    def _line(self, observer: Array, blind: bool = False) -> tuple[Array, Array]:
        """The rows that follow the surface best through this observer, and the most by which they miss it."""
        curved, parts = self._curved, self._through(observer)
        z, successors = (part[self._runs[0].inside] for part in parts[0])
        rows = np.array([each.row[curved.columns] for each in curved.surface.equations])
        for row, equation, target in zip(rows, curved.surface.equations, successors.T, strict=True):
            unused = np.isin(curved.columns, curved.surface.frame.columns[curved.along] if blind else [])
            row[unused], kept = 0.0, np.isin(curved.columns, equation.kept) & ~unused
            row[kept] += np.linalg.lstsq(z[:, kept], target - z @ row, rcond=1e-6)[0]
        ends = self._ends([target - z @ rows.T for z, target in parts])
        rows[:, -1] += (ends.max(axis=0) + ends.min(axis=0)) / 2 * observer.sum()
        return rows, np.ptp(ends, axis=0) / 2

    def bend(self, pole: float) -> float:
        """How much of the surface a line leaves out, in all."""
        if not all(runs.inside.any() for runs in self._runs):
            return np.inf
        return float(self._line(self._curved.observer(pole))[1].sum())

    def _doubt(self, doubts: Array) -> Array:
        """At rest the fit's error lasts, so there the worst counts."""
        sizes = STANDARD_ERRORS * np.linalg.norm(doubts, axis=-1)
        return np.asarray(np.maximum(np.quantile(sizes[self._runs[0].inside], _TYPICAL, axis=0), sizes[0].max(axis=0)))

    def _sums(self, candidate: Candidate, rows: Array) -> Sums | None:
        """Each limit holds what the bound does: the noise, the bend and the doubt."""
        plant, found, observer = candidate.plant, candidate.found, candidate.found.observer
        if (banks := self._noise.banks(found, plant)) is None:
            return None
        errors = [target - z @ rows.T for z, target in self._through(observer)]
        doubts = filtered(observer, self._doubts)

        def summed(bank: Bank, values: Array) -> Array:
            return np.moveaxis(bank.from_rest(values), 0, 2)

        bends = [np.abs(self._ends([summed(b, each[..., i]) for each in errors])).max(0) for i, b in enumerate(banks)]
        unsure = [self._doubt(summed(bank, doubts[:, :, i])) for i, bank in enumerate(banks)]
        # A plant may rest for ever where the bend is worst, so that gets the margin of an estimate.
        noise = self._noise.deviation(observer, plant)
        return sums_of(plant, found, banks, noise, unsure, ESTIMATE_MARGIN * np.array(bends))

    def _identified(self, rows: Array, observer: Array) -> Identified | None:
        """With no bound yet. The observer runs over all the logs, as it does beside the plant."""
        plain, n = self._curved.steps, self._curved.layout.states
        layout = layout_with(plain.layout, plain.layout.history, errors=len(observer) - 1)
        errors = plain.filtered(observer, plain.successors - plain.z @ rows.T)
        kept = self._logged & (plain.ages >= max(start_samples(observer), layout.errors))
        if kept.sum() < _FEWEST_STEPS:
            return None
        rows, z = padded(rows, plain.layout, layout), padded(plain.z[kept], plain.layout, layout)
        rows[:, layout.past_errors] = np.kron(observer[1:], np.eye(n))
        z[:, layout.past_errors] = errors[ancestors(plain, layout.errors + 1, np.flatnonzero(kept))[1:].T].reshape(
            len(z), -1
        )
        steps, errors = dataclasses.replace(plain.subset(kept), z=z, layout=layout), errors[kept]
        worst = worst_steps(errors)
        return Identified(
            model=ModelSet(rows, np.zeros((n, 1, layout.width)), np.zeros((1, n)), np.zeros((0, n))),
            evidence=Evidence(z[worst], steps.successors[worst], np.abs(errors).max(axis=0) + SMALLEST_BOUND, rows),
            steps=steps,
            estimated=[True] * n,
            dropped=list(self._curved.survey.dropped),
            modelled_delay=float(steps.late.mean()),
            fitter=lambda _: None,
            observer=observer,
            noise=tuple(each.structure.noise for each in self._curved.surface.equations),
            curve_beyond_logs=np.zeros(n),
        )

    def _centred(self, found: Identified) -> tuple[Plant, Identified]:
        """The region's own plant, at an equilibrium of its model in the middle of its box."""
        plant, (readings, inputs), n = self._curved.plant, self._scaled, found.layout.states
        lower, upper = np.append(readings.lower[:n], inputs.lower), np.append(readings.upper[:n], inputs.upper)
        middle, radii = (upper + lower) / 2, (upper - lower) / 2
        weights = radii * np.append(np.ones(n), np.full(len(inputs.lower), 30.0))  # the inputs give way first
        steady = found.layout.steady(found.model.centre)
        balance = steady[:, : len(middle)]
        point = middle - weights * (np.linalg.pinv(balance * weights) @ (balance @ middle + steady[:, -1]))
        x, u = np.split(np.clip(point, middle - 0.95 * radii, middle + 0.95 * radii), [n])
        states = plant.states.within(self._readings.lower[:n], self._readings.upper[:n], plant.states.unscaled(x))
        own = plant.inputs.within(*self._inputs, plant.inputs.unscaled(u))
        found = measured_from(found, plant.states.scaled(states.operating), plant.inputs.scaled(own.operating))
        return dataclasses.replace(plant, states=states, inputs=own, protect=self._protect), found

    def local(self, pole: float) -> LocalModel | None:
        """None if its filter could rest nowhere.

        A filter keeps room for a load jumping across all its range. If the load changes a gain, a line that is right in
        one band of it may make that look hopeless. A blind model leaves that load out, and its bound holds the band.
        """
        seeing = self._local(pole, False)
        blind = self._local(pole, True) if self._curved.along >= self._curved.layout.states else None
        return blind if _BLIND * room_of(blind) > room_of(seeing) else seeing

    def _local(self, pole: float, blind: bool) -> LocalModel | None:
        if not all(runs.inside.any() for runs in self._runs):
            return None
        observer = self._curved.observer(pole)
        rows, bent = self._line(observer, blind)
        if (found := self._identified(rows, observer)) is None:
            return None
        plant, found = self._centred(found)
        shares = self.shares = {
            "noise": self._noise.bound(observer, plant),
            "bend": bent,
            "doubt": self._doubt(filtered(observer, self._doubts)),
        }
        half = shares["bend"] + np.hypot(shares["noise"], shares["doubt"])
        middle, stated = stated_box(plant)
        half = np.fmax(np.maximum(half, ESTIMATE_MARGIN * found.evidence.bound), np.abs(middle) + stated)
        half += sensor_share(plant, found.reading_effects())
        plant = dataclasses.replace(plant, disturbance_vertices=None, disturbance_faces=None)
        points, normals = disturbance_set(plant, half, half)
        found = dataclasses.replace(found, model=dataclasses.replace(found.model, disturbance=points, normals=normals))
        candidate = Candidate(*pose_model(plant, found), self._curved.survey)
        if (rests := rest_box(candidate.problem)) is None:
            return None
        held, sums = Box(*map(plant.states.unscaled, rests)), partial(self._sums, candidate, rows)
        return LocalModel(self._readings, self._inputs, pole, candidate, held, shares, sums)
