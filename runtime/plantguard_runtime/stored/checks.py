"""What every stored array and setting must pass."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..core.parts import Array, Polytope

LARGEST = 1e100  # products of three stored numbers stay finite

Arrays = Mapping[str, NDArray[Any]]


def require(holds: object, otherwise: str) -> None:
    if not holds:
        raise ValueError(otherwise)


def take(arrays: Arrays, name: str, *shape: int | None) -> Array:
    """A finite float array of the given shape, in which None stands for any length."""
    array = arrays[name]
    fits = array.ndim == len(shape) and all(want in (None, got) for want, got in zip(shape, array.shape, strict=True))
    require(fits and array.dtype == "<f8", f"{name} has the wrong shape or type")
    require((np.abs(array) < LARGEST).all(), f"{name} is not finite")
    return array


def polytope(arrays: Arrays, name: str, width: int) -> Polytope:
    H = take(arrays, f"{name}_H", None, width)
    return Polytope(H, take(arrays, f"{name}_h", len(H)))


def is_number(value: object, least: float, most: float) -> bool:
    return isinstance(value, int | float) and least <= value <= most


def is_count(value: object, least: int, most: int) -> bool:
    return type(value) is int and least <= value <= most
