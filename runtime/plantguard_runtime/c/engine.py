"""The generated C kernel, called from Python."""

import ctypes

import numpy as np

from ..core.decision import REASONS, Decision
from ..core.design import Design
from ..core.vectors import as_flag, as_vector
from .compiler import load_library
from .tables import kernel_sources, template

_HAS_COMMAND, _FLAG, _REASON_BITS = 1, 2, 4  # as in c/binding.c


class CEngine:
    def __init__(self, design: Design) -> None:
        library = load_library(kernel_sources(design) | {"binding.c": template("binding.c")}, "binding.c")
        n, m = len(design.states), len(design.inputs)
        self._step, self._accepts = library.step, library.accepts
        self._buffer = np.zeros(n + 2 * m + 1)
        self._pointer = ctypes.byref(ctypes.c_double.from_buffer(self._buffer.data))
        self._x, self._command, self._u = np.split(self._buffer[:-1], [n, n + m])
        self._x_shape, self._u_shape = (n,), (m,)

    def _load(self, x: object, u: object) -> None:
        """What is not a vector goes in as NaN, which the kernel refuses."""
        state, command = as_vector(x, self._x_shape), None if u is None else as_vector(u, self._u_shape)
        self._x[...] = np.nan if state is None else state
        self._command[...] = np.nan if command is None else command

    def step(self, x: object, u: object, flag: object) -> Decision:
        self._load(x, u)
        code = self._step(self._pointer, (u is not None) * _HAS_COMMAND + as_flag(flag) * _FLAG)
        level, reason = divmod(code, 1 << _REASON_BITS)
        return Decision(self._u.copy(), reason != 0, REASONS[reason], level - 1)

    def accepts(self, x: object, u: object) -> bool:
        self._load(x, u)
        return bool(self._accepts(self._pointer))

    def reset(self, emergency: bool) -> None:
        self._buffer[-1] = emergency
