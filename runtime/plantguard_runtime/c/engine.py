"""The generated C kernel, called from Python."""

import ctypes

import numpy as np

from ..core.decision import REASONS, STANDINGS, Decision, Standing
from ..core.design import Array, Design
from ..core.engine import LastSample
from ..core.health import FAULTS, HEALTHY, Health
from ..core.vectors import as_flag, as_vector
from .compiler import load_library
from .tables import kernel_sources, plan_size, template

_HAS_COMMAND, _FLAG, _REASON_BITS, _HEALTH_FACTS = 1, 2, 4, 5  # as in binding.c


def _pointer(array: Array) -> object:
    return ctypes.byref(ctypes.c_double.from_buffer(array.data))


class CEngine:
    def __init__(self, design: Design, trips: bool = False, coast: int = 0) -> None:
        library = load_library(kernel_sources(design) | {"binding.c": template("binding.c")}, "binding.c")
        n, m, self._states = len(design.readings), len(design.inputs), len(design.states)
        self._library, self._step, self._options, self._names = (
            library,
            library.step,
            (trips, coast),
            design.readings.names,
        )
        buffer, trial = np.zeros(library.buffer_size() // 8 + 1), np.zeros(n + m)
        self._x, self._command, self._u, _ = np.split(buffer, [n, n + m, n + 2 * m])
        self._trial_x, self._trial_command = np.split(trial, [n])
        point = design.layout.width
        self._facts = np.zeros(_HEALTH_FACTS + point + plan_size(design))
        _, self._z, self._plan = np.split(self._facts, [_HEALTH_FACTS, _HEALTH_FACTS + point])
        self._pointer, self._trial_pointer, self._facts_pointer = map(_pointer, (buffer, trial, self._facts))
        self._x_shape, self._u_shape = (n,), (m,)
        self._past_size = point + 2 * self._states + m
        self.reset(False)

    def _load(self, x: object, u: object, x_buffer: Array, u_buffer: Array) -> None:
        """What is not a vector goes in as NaN, which the kernel refuses."""
        state, command = as_vector(x, self._x_shape), None if u is None else as_vector(u, self._u_shape)
        x_buffer[...] = np.nan if state is None else state
        if state is None and (state := as_vector(x, (self._states,))) is not None:
            x_buffer[: self._states] = state
        u_buffer[...] = np.nan if command is None else command

    def step(self, x: object, u: object, flag: object) -> Decision:
        self._load(x, u, self._x, self._command)
        code = self._step(self._pointer, (u is not None) * _HAS_COMMAND + as_flag(flag) * _FLAG)
        level, emergency, reason = code >> _REASON_BITS + 1, code >> _REASON_BITS & 1, code % (1 << _REASON_BITS)
        return Decision(self._u.copy(), emergency == 1, REASONS[reason], level - 1)

    def applied(self, u: object) -> None:
        self._load(None, u, self._trial_x, self._trial_command)
        self._library.applied(self._pointer, self._trial_pointer)

    def resume(self, u: Array, past: Array | None) -> None:
        self._trial_command[:] = u
        self._library.resume(self._pointer, self._trial_pointer, None if past is None else _pointer(past.copy()))

    def past(self) -> Array:
        saved = np.zeros(self._past_size)
        return saved if self._library.past(self._pointer, _pointer(saved)) else np.zeros(0)

    def standing(self) -> Standing:
        return STANDINGS[int(self._library.standing(self._pointer))]

    def error(self) -> Array | None:
        error = np.zeros(self._states)
        return error if self._library.last_error(self._pointer, _pointer(error)) else None

    def accepts(self, x: object, u: object) -> bool:
        self._load(x, u, self._trial_x, self._trial_command)
        return bool(self._library.accepts(self._pointer, self._trial_pointer))

    def reset(self, emergency: bool) -> None:
        self._library.reset(self._pointer, bool(emergency), *self._options)

    def skip(self, missed: int) -> None:
        self._library.skip(self._pointer, int(missed))

    def trip(self) -> None:
        self._library.trip(self._pointer)

    def health(self) -> Health:
        if not (fault := self._library.inspect(self._pointer, self._facts_pointer)):
            return HEALTHY
        state, excess, ratio, tripped, _ = self._facts[:_HEALTH_FACTS].tolist()
        return Health(
            False, FAULTS[fault], self._names[int(state)] if state >= 0 else None, excess, ratio, bool(tripped)
        )

    def last_sample(self) -> LastSample:
        self._library.inspect(self._pointer, self._facts_pointer)
        reading, region = self._x[: self._states].tolist(), int(self._facts[_HEALTH_FACTS - 1])
        return LastSample(reading, self._command.tolist(), self._z, self._plan, region)
