"""The kinds of model. Each is a file with one function, which yields its candidates, and a line in `KINDS`."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from plantguard_runtime.errors import DesignError

from ...models.validation.verdict import Survey
from ..candidate import Candidate, Effort
from . import histories, observers, present


class Kind(NamedTuple):
    name: str
    propose: Callable[[Survey, Effort], Iterator[Candidate | DesignError]]  # an error says why a fit failed
    remembers: bool  # it uses past samples, which only the filter can do


# The simplest first.
KINDS = (
    Kind("the present reading", present.propose, remembers=False),
    Kind("innovation form", observers.propose, remembers=True),
    Kind("a history", histories.propose, remembers=True),
)
