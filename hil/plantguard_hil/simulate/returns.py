"""Turn what a user's controller returns into a command, and say so when that cannot be done."""

import reprlib
import sys

from plantguard_runtime.core.design import Array, Channels
from plantguard_runtime.core.vectors import as_vector

_MOST_COMPLAINTS = 20  # kinds of wrong return: a controller has few, and memory must stay bounded


class Returns:
    """Each kind of misshapen return is reported once, on standard error."""

    def __init__(self, inputs: Channels) -> None:
        self._names, self._shape = inputs.names, (len(inputs),)
        self._reported: set[tuple[type, str]] = set()

    def command(self, returned: object, k: int) -> Array | None:
        """None stands for no command. With one input, a plain number will do."""
        if returned is None:
            return None
        u = as_vector(returned, self._shape)
        if u is None and self._shape == (1,):
            u = as_vector([returned], self._shape)
        if u is None:
            self._report(returned, k)
        return u

    def _report(self, returned: object, k: int) -> None:
        shape = len(returned) if isinstance(returned, list | tuple) else getattr(returned, "shape", "")
        kind = type(returned), str(shape)
        if kind not in self._reported and len(self._reported) < _MOST_COMPLAINTS:
            self._reported.add(kind)
            wanted = "a number" if self._shape == (1,) else f"a flat list of {len(self._names)} numbers"
            shown = f"an array of shape {shape}" if isinstance(shape, tuple) and shape else reprlib.repr(returned)
            print(
                f"The controller returned {shown} at k = {k}, so no command was sent. "
                f"Return {wanted}, for {', '.join(self._names)}.",
                file=sys.stderr,
            )
