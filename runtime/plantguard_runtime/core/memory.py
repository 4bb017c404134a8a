"""What the guard and the detector remember, and how far it can be trusted."""

import numpy as np
from numpy.typing import NDArray

from .design import Array, Design
from .shape.regions import Observers
from .tolerances import ABSURD, MARGIN, PAST_ERRORS
from .vectors import new_point


def sources(design: Design) -> NDArray[np.intp]:
    """For each entry of the next memory, the entry of z that it copies. The newest entries are written afterwards."""
    layout = design.layout
    return np.asarray(layout.transition(np.eye(layout.states, layout.width)).argmax(axis=1))


def sensitivity(design: Design) -> Array:
    """The most that a unit of error in each entry of z can move a prediction."""
    return np.asarray(np.abs(design.model.centre) + np.abs(design.model.generators).sum(axis=1))


def momentum(design: Design) -> Array:
    """What z gains if the plant had been moving steadily, under one more unit of each input than would hold it."""
    layout, centre = design.layout, design.model.centre
    ages, gained = np.zeros((layout.width, layout.states)), np.zeros((layout.width, layout.inputs))
    ages[layout.readings] = np.kron(np.arange(layout.history.readings)[:, None], np.eye(layout.states))
    gained[layout.past_inputs] = np.tile(np.eye(layout.inputs), (layout.history.inputs - 1, 1))
    slopes = np.linalg.pinv(np.eye(layout.states) + centre @ ages) @ (centre @ gained + centre[:, layout.input])
    return np.asarray(gained - ages @ slopes)


def momentum_from_error(design: Design) -> Array:
    """From the error of the first prediction, to the units of input that would explain it."""
    return np.asarray(np.linalg.pinv(design.model.centre @ momentum(design), 1e-3), np.float64)


class Memory:
    """Keeps z. Each sample, write `reading` and `load` and call `advance`, or call `guess`. Then write `u`."""

    def __init__(self, design: Design) -> None:
        self._design, self._layout, self._centre = design, design.layout, design.model.centre
        self.z, self._x, self.u = new_point(design)
        self._past = self.z[self._layout.memory]
        self.remembers = self._layout.size > self._layout.states
        self._keeps_error = self.remembers or design.policy == "filter"
        self.reading = np.zeros(len(self._x)) if self._keeps_error else self._x
        self.load, self.error = np.zeros(self._layout.loads), np.zeros(len(self._x))
        self._sources, self._sensitivity = sources(design), sensitivity(design)
        self._input_range = design.inputs.scaled(design.inputs.lower), design.inputs.scaled(design.inputs.upper)
        self._momentum, self._from_error = momentum(design), momentum_from_error(design)
        self._assumed = self.u.copy()  # the input that the plant is taken to have had before the first reading
        self._doubt = np.zeros(len(self.z))  # how far each entry may be from the truth
        self.region, self._locals = 0, [Memory(part) for part in design.parts if design.regions]
        self._observers = Observers(design.regions, self._layout) if design.regions and self._layout.errors else None
        self._settling, self._warm_up = design.settling, design.warm_up
        if design.regions:
            self.enter(0)
        self.reset()

    def enter(self, region: int) -> None:
        """Go on with another region's model, and with the errors that its observer has seen."""
        local = self._locals[region]
        self._design, self._centre, self._sensitivity = local._design, local._centre, local._sensitivity
        self._momentum, self._from_error = local._momentum, local._from_error
        if self._observers:
            self._observers.swap(self.z, self.region, region)
        self.region = region

    def settled(self, region: int, active: int, next_reading: Array | None = None) -> bool:
        """Whether a region's observer is fit to take over: now, or after one more reading."""
        return region == active or not self._observers or self._observers.settled(region, active, self.z, next_reading)

    def _stop_observers(self) -> None:
        if self._observers:
            self._observers.running = False

    def reset(self) -> None:
        self.fresh, self._input_known, self._guessed, self._second = True, False, 0, False
        self._waiting, self._doubtful, self._starting, self._untrue = self._layout.lags - 1, 0, 0, 0
        self._warming = self._warm_up  # how many start gains are still to be used
        self.complete = False  # it holds no entry that was merely assumed
        self.load[:] = self._doubt[:] = 0.0
        self._stop_observers()

    @property
    def true(self) -> bool:
        """Whether it holds no guess either, and the observer has settled."""
        return self.complete and not self._untrue

    @property
    def settling(self) -> bool:
        """Whether the errors may still be the observer's own, and not the plant's."""
        return self._starting > 0

    @property
    def starts(self) -> bool:
        """Whether the next reading is the first, or the first after a gap that left nothing of the past."""
        return self.fresh or self._guessed > self._layout.lags

    @property
    def assumed(self) -> bool:
        """Whether it holds one true reading, and a past that nothing has confirmed."""
        return self._second

    def start_from(self, u: Array) -> None:
        """The input that the plant has had, for want of a saved past."""
        self.reset()
        self.u[:], self._input_known = u, True

    def restore(self, z: Array) -> None:
        self.reset()
        self.z[:], self.load[:] = z, z[self._layout.load]
        self.fresh, self.complete, self._waiting, self._untrue = False, True, 0, 1 + self._settling
        self._warming = 0

    def _first_point(self, reading: Array, load: Array) -> Array:
        u = np.clip(self._design.balance @ np.concatenate([reading, load, [1.0]]), *self._input_range)
        z = self._layout.point(self._layout.at_rest(reading, u, load), u)
        if self._input_known:
            z += self._momentum @ (self.u - u)
            z[self._layout.input] = self.u
        return z

    def other_pasts(self) -> list[Array]:
        """After the first reading: what z would be if every input had been at its min, or at its max."""
        return [self.z + self._momentum @ (end - self._assumed) for end in self._input_range]

    def _corrected(self, reading: Array) -> Array:
        """z, with the momentum that the second reading shows, if that contradicts what was assumed."""
        model, error = self._design.guarded_model, reading - self._centre.dot(self.z)
        if (np.abs(error) <= model.bound + model.spread(self.z) + MARGIN).all():
            return self.z
        u = np.clip(self._assumed + self._from_error @ error, *self._input_range)
        return np.asarray(self.z + self._momentum @ (u - self._assumed))

    def next_point(self, reading: Array, load: Array | None = None) -> Array:
        """What z would be after a scaled reading. With no past and no known input, the plant is taken to be at rest."""
        layout, load = self._layout, self.load if load is None else load
        if self.fresh:
            return self._first_point(reading, load)
        before = self._corrected(reading) if self._second else self.z
        z = before.copy()
        z[layout.memory] = before[self._sources]
        z[layout.reading] = reading
        if layout.errors:
            z[layout.error] = error = reading - self._centre.dot(before)
            if (age := self._warm_up - self._warming) < self._design.warm_up:
                z[layout.past_errors] += np.kron(self._design.start_gains[age], error)
        if self._guessed > layout.lags:
            z[layout.readings], z[layout.past_errors] = np.tile(reading, layout.history.readings), 0.0
        if layout.loads:
            z[layout.load] = load
        return z

    def advance(self) -> None:
        if self._keeps_error:
            np.subtract(self.reading, self._centre.dot(self.z, self.error), self.error)
            if self.fresh or self._second or self._guessed or self._warming:
                self.z[:] = self.next_point(self.reading)
            else:
                self._shift()
            self._second = self.fresh and self._layout.lags > 1
            if self._second:
                self._assumed[:] = self.u
        if self._untrue or not self.complete:
            self._count_down()

    def _shift(self) -> None:
        """What `next_point` gives in an ordinary sample, in place."""
        if self.remembers:
            if self._observers:
                self._observers.update(self.z, self.reading)
            self._past[:] = self.z[self._sources]
            if self._layout.errors:
                self.z[self._layout.error] = self.error
            if self._layout.loads:
                self.z[self._layout.load] = self.load
        self._x[:] = self.reading

    def _count_down(self) -> None:
        if self.complete:
            self._starting, self._untrue = max(self._starting - 1, 0), self._untrue - 1
        else:
            self._starting = self._untrue = self._settling
            self._doubt[:], self._doubtful = 0.0, 0
            self.complete, self._waiting = self._waiting == 0, max(self._waiting - 1, 0)
        self.fresh, self._guessed, self._warming = False, 0, max(self._warming - 1, 0)
        if self._doubtful:
            self._doubtful -= 1
            self._age_doubt(0.0)

    def _age_doubt(self, newest: Array | float) -> None:
        self._doubt[self._layout.memory] = self._doubt[self._sources]
        self._doubt[self._layout.reading] = newest
        self._doubt[self._layout.error] = self._doubt[self._layout.load] = 0.0

    def _distrust(self) -> None:
        self._doubtful = self._layout.lags
        self._untrue = max(self._untrue, self._layout.lags + self._settling)

    def doubt_load(self, unread: Array) -> None:
        """After `advance`: the loads that are marked with 1 were not read, and may be anywhere in their ranges."""
        self._doubt[self._layout.load] = 2 * unread
        self._distrust()

    def guess(self) -> None:
        """No reading came. The model's prediction stands in, but over a long gap it would only drift."""
        layout, z, self._second = self._layout, self.z, False
        self._stop_observers()
        error = z[layout.past_errors].reshape(layout.errors, layout.states).sum(axis=0) / max(layout.errors, 1)
        reading = self._centre.dot(z) + error if self._guessed < layout.lags else self._x.copy()
        model = self._design.model
        self._age_doubt(np.minimum(model.bound + model.spread(z) + self._sensitivity.dot(self._doubt), ABSURD))
        z[layout.memory] = z[self._sources]
        z[layout.reading], z[layout.load], self.error[:] = reading, self.load, error
        if layout.errors:
            z[layout.error] = error
        self._distrust()

    def miss(self, samples: int, input_known: bool) -> None:
        """A gap after which the history has to fill again."""
        for _ in range(0 if self.fresh else min(samples, self._layout.lags + 1)):
            self.guess()
            self._guessed += 1
        lags = max(self._layout.history.readings, self._layout.load_lags) if input_known else self._layout.lags
        self._waiting = max(self._waiting, lags - 1)
        self.complete, self._warming = False, self._warm_up
        self._stop_observers()

    def surprise(self) -> tuple[Array, Array]:
        """Before `advance`: the error of `reading`, and what guesses may have added to it."""
        allowance = self.allowance()
        return self.reading - self._centre.dot(self.z), np.zeros(len(self._x)) if allowance is None else allowance

    def allowance(self) -> Array | None:
        """What guesses, or an observer that is starting, may add to the next prediction's error."""
        if not self._doubtful and not self._starting:
            return None
        start = (1 + PAST_ERRORS) * self._design.model.bound if self._starting else 0.0
        return np.asarray(self._sensitivity.dot(self._doubt) + start)
