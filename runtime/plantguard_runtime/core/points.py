"""States at a chosen depth of what a design covers, for tests, campaigns and benchmarks."""

from .design import Array, Design

_BISECTIONS = 12  # each solves a QP, and the edge is then known to a four-thousandth


def point_in_level(design: Design, level: int, direction: Array, depth: float) -> Array:
    """The state at the share `depth` of the way to a level's boundary, in the user's units."""
    H, h = design.levels[level].states
    return design.states.unscaled(depth * direction / (H @ direction / h).max())


def point_covered(design: Design, direction: Array, depth: float) -> Array:
    """The same for the domain, under either policy. `direction` is scaled."""
    H, h = design.scaled_domain
    edge, inside, outside = direction / (H @ direction / h).max(), 1.0, 1.0
    if design.plans is not None and not design.covers(design.states.unscaled(edge)):
        inside = 0.0
        for _ in range(_BISECTIONS):
            middle = (inside + outside) / 2
            inside, outside = (
                (middle, outside) if design.covers(design.states.unscaled(middle * edge)) else (inside, middle)
            )
    return design.states.unscaled(depth * inside * edge)
