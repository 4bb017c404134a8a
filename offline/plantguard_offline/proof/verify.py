"""Re-prove, from a design alone, each claim that the promise rests on.

Nothing here builds a set, and nothing is shared with the code that does. docs/method.md gives the argument.
"""

import itertools

import numpy as np

from plantguard_runtime import design_file
from plantguard_runtime.core.design import Array, Design, Level, Park
from plantguard_runtime.core.tolerances import MARGIN, ROUNDING, SLACK
from plantguard_runtime.errors import DesignFileError
from plantguard_runtime.files import PathLike

from .certify import Prover, facet_ends, outline, parts_above
from .claims import RefutedError as _RefutedError
from .claims import corners, model_error, require, state_limits, worst_push
from .observer import prove_start
from .plans import prove_plans

# The limits lie within 2 of the operating point. A convex set around that point whose part within
# _RADIUS keeps to the limits has no other part.
_RADIUS = 3.0
_MOST_CHANNELS = 14  # the corners of a box in x and u are enumerated


def verify(design: Design | PathLike) -> list[str]:
    """The claims proved. Raises DesignFileError at the first that fails. `design.caveats` says what was not checked."""
    if not isinstance(design, Design):
        design = design_file.load(design)
    try:
        with np.errstate(all="ignore"):  # an overflow fails the comparison that it feeds
            claims = _park(design) if isinstance(design.rules, Park) else _regions(design)
            if (margin := min(part.margin for part in design.parts)) != 1:
                claims.append(f"all of this holds for {margin:g} times the disturbance bound")
            return [*claims, _failsafe(design)]
    except (_RefutedError, np.linalg.LinAlgError) as refuted:
        raise DesignFileError(
            f"The design fails verification: {refuted}. Do not run it. Make it again with plantguard design."
        ) from None


def _park(design: Design) -> list[str]:
    require(len(design.states) + len(design.inputs) <= _MOST_CHANNELS, "it has too many channels to be verified")
    require(design.model_kind != "fit", "park needs a model set, and not one fit")
    return [_model(design), _vertex_matrices(design), *_levels(design), _domain(design)]


def _filter(design: Design) -> list[str]:
    return [_model(design), *prove_plans(design, design.filter_plans), *prove_start(design)]


def _regions(design: Design) -> list[str]:
    """The guard follows a plan of one region until it has checked a plan of another, so the union is invariant too."""
    if not design.regions:
        return _filter(design)
    claims, name = [], design.readings.names[design.along]
    for j, part in enumerate(design.parts, 1):
        try:
            claims.append(_filter(part))
        except _RefutedError as refuted:
            raise _RefutedError(f"in region {j}, {refuted}") from None
    union = (
        "the union of their sets is invariant"
        if design.along < len(design.states)
        else (f'each set is invariant while "{name}" stays in its region')
    )
    return [
        *(f"in region 1, {claim}" for claim in claims[0]),
        f'the like holds in all {len(claims)} regions along "{name}", so {union}',
    ]


def _model(design: Design) -> str:
    require(
        np.ptp(design.model.disturbance, axis=0) / 2 >= design.evidence.bound / (1 + 1e-4) - 10 * ROUNDING,
        "the disturbance set is smaller than the bound used for the fit",
    )
    if design.model_kind == "zonotope":
        return "Lemma 1 model set: taken as stored, since proving it again needs the whole logs"
    return _one_fit(design) if design.model_kind == "fit" else _model_set(design)


def _require_steps(design: Design) -> None:
    require(len(design.evidence.z) and (design.evidence.bound > 0).all(), "the steps behind the model set are missing")


def _one_fit(design: Design) -> str:
    _require_steps(design)
    evidence = design.evidence
    errors = np.abs(evidence.successors - evidence.z @ design.model.centre.T)
    require(errors <= evidence.bound * (1 + 1e-6), "the model does not explain the steps kept from the logs")
    return (
        f"the model is one fit and not a set: its error counts as disturbance, and is within the bound on the "
        f"{len(evidence.z)} steps kept from the logs"
    )


def _model_set(design: Design) -> str:
    model, evidence = design.model, design.evidence
    _require_steps(design)
    for i, name in enumerate(design.states.names):
        claim = f'the model set of "{name}" leaves out a model that explains the logs'
        generators, bound = model.generators[i], evidence.bound[i]
        # The generators must span every free parameter: all of them, or all but a constant of zero.
        free = len(generators)
        require(
            free >= generators.shape[1] - 1 and not generators[:, free:].any() and not model.centre[i, free:].any(),
            claim,
        )
        # In the generators' coordinates, the models that fit are |residual - effect @ beta| <= 1.
        effect = evidence.z @ generators.T / bound
        residual = (evidence.successors[:, i] - evidence.z @ model.centre[i]) / bound
        inside = np.linalg.solve(generators[:, :free].T, (evidence.fit[i] - model.centre[i])[:free])
        require(np.abs(inside).max() <= 1 and np.abs(residual - effect @ inside).max() <= 1 + 1e-6, claim)
        prover = Prover(np.vstack([effect, -effect]), np.concatenate([1 + residual, 1 - residual]), 2.0)
        require(prover.upper(np.vstack([np.eye(free), -np.eye(free)])) <= 1, claim)
    return f"the model set holds every model that explains the {len(evidence.z)} steps kept from the logs"


def _vertex_matrices(design: Design) -> str:
    claim = "the vertex matrices do not enclose the model set"
    for centre, generators, vertices in zip(
        design.model.centre, design.model.generators, design.vertex_rows, strict=True
    ):
        count = len(vertices).bit_length() - 1
        require(0 < count <= len(centre) and len(vertices) == 2**count, claim)
        signs = np.array(list(itertools.product((-1.0, 1.0), repeat=count)))
        edges = signs.T @ (vertices - centre) / len(vertices)
        require(np.abs(centre + signs @ edges - vertices) <= ROUNDING, claim)
        # Each generator is a combination of the edges. No edge may be asked for more than its length.
        shares = generators @ np.linalg.pinv(edges)
        excess = (np.abs(shares).sum(axis=0) - 1) * np.abs(edges).max(axis=1)
        require(np.abs(shares @ edges - generators).max() <= ROUNDING and excess.max() <= ROUNDING, claim)
    return "the vertex matrices enclose the model set"


def _inside(H: Array, h: Array, outer_H: Array, outer_h: Array) -> bool:
    allowed = outer_h + ROUNDING / 2
    return bool((Prover(H, h, _RADIUS).upper(outer_H, allowed) <= allowed).all())


def _levels(design: Design) -> list[str]:
    limits, inputs = state_limits(design), design.inputs
    for j, level in enumerate(design.levels):
        name = f"level {j}" if j else "the terminal set"
        require(
            np.abs(np.linalg.norm(level.H, axis=1) - 1).max() <= ROUNDING and level.h.min() > 0,
            f"{name} has a malformed row",
        )
        require(_inside(level.H, level.h, *limits), f"{name} reaches outside the state limits")
        within = (level.input_lower >= inputs.scaled(inputs.lower)) & (level.input_upper <= inputs.scaled(inputs.upper))
        require(within, f"{name} allows an input outside the input limits")
        outcome = f"{name} does not lead into level {j - 1}" if j else f"{name} is not invariant"
        require(
            _admissible_inputs_land(design, level, design.levels[max(j - 1, 0)]),
            f"{outcome}: an input that it allows can miss",
        )
        require(
            _witness_is_admissible(design, level), f"{outcome}: its witness gives no admissible input for some state"
        )
    return [
        "every level lies within the state limits, and allows only inputs within the input limits",
        "the terminal set is invariant, for every model and disturbance",
        f"each of the {design.depth} levels leads into the one below, for every model and disturbance",
        "each witness gives an admissible input for every state of its level",
    ]


def _admissible_inputs_land(design: Design, level: Level, target: Level) -> bool:
    """`F @ [x; u] <= f` must put every model's next state inside the target, by MARGIN."""
    model, n = design.model, len(design.states)
    u, weights = corners(level.input_lower, level.input_upper), np.abs(target.H)
    room = target.h - MARGIN - target.H @ model.centre[:, -1] - worst_push(design, target.H)
    if n <= 2:
        sides = outline(level.H, level.h, _RADIUS)
        error = weights @ model_error(model, sides.reshape(-1, n), u)
        # From a state below this line, no input at all can break the row. Only the rest need be charged.
        lines = room - error - (u @ level.F[:, n:].T).max(axis=0)
        for row in np.flatnonzero(~(level.f + error <= room)):
            error[row] = weights[row] @ model_error(model, parts_above(sides, level.F[row, :n], lines[row]), u)
    else:
        reach = Prover(level.H, level.h, _RADIUS).upper(np.vstack([np.eye(n), -np.eye(n)]))
        error = weights @ model_error(model, corners(-reach[n:], reach[:n]), u)
    same_rows = np.abs(level.F - target.H @ model.centre[:, :-1]).max() <= ROUNDING / 100
    return bool(same_rows and (level.f + error <= room).all())


def _witness_is_admissible(design: Design, level: Level) -> bool:
    n, m = len(design.states), len(design.inputs)
    cuts = design.input_cuts
    on_u = np.vstack([level.F[:, n:], cuts.H, np.eye(m), -np.eye(m)])
    on_x = np.vstack([level.F[:, :n], np.zeros((len(on_u) - len(level.f), n))])
    # The runtime clips to the input bounds, so rounding is allowed there. The other rows need slack.
    allowed = np.concatenate(
        [level.f - SLACK / 2, cuts.h - SLACK / 2, level.input_upper + ROUNDING, ROUNDING - level.input_lower]
    )
    allowed = allowed - on_u @ level.offset
    if len(level.gains) == 1:
        return bool((Prover(level.H, level.h, _RADIUS).upper(on_x + on_u @ level.gains[0], allowed) <= allowed).all())
    require(n <= 2, "a witness in pieces can be proved only for one or two states")
    for piece, gain in enumerate(level.gains):
        # Each piece is the triangle between the operating point and one facet.
        ends = np.vstack([np.zeros(n), facet_ends(level.H, level.h, piece, _RADIUS)])
        if not (ends @ (on_x + on_u @ gain).T <= allowed).all():
            return False
    return True


def _domain(design: Design) -> str:
    H, h = design.scaled_domain
    terminal = design.levels[0]
    require(np.abs(np.linalg.norm(H, axis=1) - 1) <= ROUNDING, "the domain has a malformed row")
    require(_inside(terminal.H, terminal.h, H, h), "the domain does not hold the terminal set")
    covered = any(_inside(H, h, level.H, level.h) for level in reversed(design.levels))
    require(covered, "the levels do not cover the domain")
    return "the domain holds the terminal set, and the levels cover the domain"


def _failsafe(design: Design) -> str:
    inputs, (H, h) = design.inputs, design.input_cuts
    within = (inputs.lower <= design.failsafe).all() and (design.failsafe <= inputs.upper).all()
    require(
        within and (H @ inputs.scaled(design.failsafe) <= h + ROUNDING).all(),
        "the fail-safe input breaks the input limits",
    )
    for value, actuator in zip(design.failsafe, design.actuators, strict=False):
        require(not actuator.values or value in actuator.values, "the fail-safe input is not one of the values")
    return "the fail-safe input lies within the input limits"
