"""`Design` as it was released: one record with the fields of both policies. Programs written for that still work."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from ..parts import Array, Level, Plans
from .layout import History, Layout
from .rules import Filter, Park

_FIELDS = (
    *("name", "sample_time", "states", "inputs", "failsafe", "sensor_error", "state_cuts", "input_cuts", "model"),
    *("vertex_rows", "evidence", "levels", "scaled_domain", "hessian", "gradient", "origin", "input_delay", "valid"),
    *("margin", "on_fault", "park_after", "history", "plans", "own_disturbance"),
)


class ReleasedFields:
    """Each policy's fields, with the placeholders that a design of the other policy had."""

    rules: Park | Filter
    layout: Layout

    @property
    def plans(self) -> Plans | None:
        return getattr(self.rules, "plans", None)

    @property
    def park_after(self) -> float | None:
        return getattr(self.rules, "park_after", None)

    @property
    def levels(self) -> tuple[Level, ...]:
        return getattr(self.rules, "levels", ())

    @property
    def vertex_rows(self) -> Array:
        return getattr(self.rules, "vertex_rows", np.zeros((self.layout.states, 0, self.layout.width)))

    @property
    def hessian(self) -> Array:
        return getattr(self.rules, "hessian", np.eye(self.layout.inputs))

    @property
    def gradient(self) -> Array:
        return getattr(self.rules, "gradient", np.zeros((self.layout.inputs, self.layout.states + 1)))

    @property
    def memory_size(self) -> int:
        return self.layout.size


def labelled_kind(origin: Any, policy: str) -> str:
    """Before version 3 of the file, a label in the origin said what kind of model a design holds."""
    label = origin.get("model_set") if isinstance(origin, dict) else None
    return str(label) if label == "zonotope" or (label, policy) == ("fit", "filter") else "membership"


def _reshaped(fields: dict[str, Any]) -> dict[str, Any]:
    given = {
        kind: {field.name: fields.pop(field.name) for field in dataclasses.fields(kind) if field.name in fields}
        for kind in (Park, Filter)
    }
    rules = fields.get("rules")
    kind = Filter if given[Filter].get("plans", getattr(rules, "plans", None)) is not None else Park
    fields["rules"] = dataclasses.replace(rules, **given[kind]) if isinstance(rules, kind) else kind(**given[kind])
    layout = fields.get("layout") or Layout(len(fields["states"]), len(fields["inputs"]))
    fields["layout"] = layout.with_history(History(*fields.pop("history", layout.history)))
    fields.setdefault("model_kind", labelled_kind(fields["origin"], kind.policy))
    return fields


def taking_released_fields(init: Callable[..., None]) -> Callable[..., None]:
    """Wraps `Design.__init__`, and so serves `dataclasses.replace` too."""

    def released_init(self: object, *ordered: Any, **named: Any) -> None:
        init(self, **_reshaped(dict(zip(_FIELDS, ordered, strict=False), **named)))

    kind = inspect.Parameter
    words = [kind(name, kind.POSITIONAL_OR_KEYWORD, default=None) for name in ["self", *_FIELDS]]
    released_init.__signature__ = inspect.Signature([*words, kind("facts", kind.VAR_KEYWORD)])  # type: ignore[attr-defined]
    return released_init
