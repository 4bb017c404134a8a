"""A simulated run as a picture: the state plane, and the timeline."""

import io

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from plantguard_offline.polygons import area
from plantguard_offline.summary import limits
from plantguard_runtime.core.design import Array, Channels, Design
from plantguard_runtime.files import PathLike, write_atomically

from ..simulate.simulation import Trace
from .outlines import covered_outlines, drawn_levels, outline, pairs

# Okabe and Ito's colours, which stay apart for colour-blind readers.
_TRACKING, _ATTACK, _EMERGENCY, _ALARM, _SAFE, _BARE = "#0072b2", "#e69f00", "#d02f00", "#cc79a7", "#009e73", "#777777"
_STEPS_IN = "guard steps in"
_MOST_PANELS = 3  # with more states than this, they share one panel, each as a share of its range
_FULL = 0.98  # of the limits: a filter that covers this much would be drawn as a plain box, so it is not
_SHOWN = 0.5  # of a range: how far past a limit a line is followed


def _state_plane(axes: Axes, design: Design, covered: Array, trace: Trace, bare: Trace | None) -> None:
    pair = pairs(design)[0]
    for j in reversed(drawn_levels(design, 21)[1:]):
        label = f"levels 1 to {design.depth}" if j == design.depth else None
        axes.fill(
            *outline(design, design.levels[j].states, pair).T,
            facecolor="#f1f4f8",
            edgecolor="#c3ccd8",
            lw=0.6,
            label=label,
        )
    if design.levels:
        terminal = outline(design, design.levels[0].states, pair).T
        axes.fill(*terminal, facecolor="#d5efe6", edgecolor=_SAFE, label="terminal set")
        axes.fill(*covered.T, fill=False, edgecolor="#333333", ls="--", label="domain")
    else:
        axes.fill(*covered.T, facecolor="#e6eef7", edgecolor="#333333", ls="--", label="covered")
    axes.fill(*outline(design, limits(design), pair).T, fill=False, edgecolor="black", lw=1.6, label="limits")
    axes.set(xlim=axes.get_xlim(), ylim=axes.get_ylim())
    if bare is not None:
        axes.plot(*bare.x[:, list(pair)].T, color=_BARE, lw=1, ls=":", label="with no guard")
    path = trace.x[:, list(pair)]
    modes = (
        (~trace.attacked & ~trace.emergency, _TRACKING, "tracking"),
        (trace.attacked & ~trace.emergency, _ATTACK, "under attack"),
        (trace.emergency, _EMERGENCY, _STEPS_IN),
    )
    for during, colour, label in modes:
        steps = np.stack([path[:-1], path[1:], np.full_like(path[1:], np.nan)], axis=1)[during].reshape(-1, 2)
        axes.plot(*steps.T, color=colour, lw=1.8, label=label, solid_capstyle="round")
    axes.set(xlabel=design.states.labels[pair[0]], ylabel=design.states.labels[pair[1]])
    axes.legend(fontsize=8, ncols=4, loc="upper center", bbox_to_anchor=(0.5, -0.11), frameon=False)


def _events(axes: Axes, trace: Trace) -> None:
    rows = {
        _STEPS_IN: (trace.emergency, _EMERGENCY),
        "alarm": (trace.alarm, _ALARM),
        "attack": (trace.attacked, _ATTACK),
    }
    if trace.unhealthy is not None and trace.unhealthy.any():
        rows["plant fault"] = trace.unhealthy, "black"
    for row, (during, colour) in enumerate(rows.values()):
        edges = np.flatnonzero(np.diff(during, prepend=False, append=False)).reshape(-1, 2)
        axes.broken_barh([(start, stop - start) for start, stop in edges], (row - 0.35, 0.7), color=colour)
    axes.set_yticks(range(len(rows)), list(rows), fontsize=9)
    axes.set_ylim(-0.6, len(rows) - 0.4)


def _one_state(axes: Axes, design: Design, i: int, trace: Trace, bare: Trace | None) -> None:
    lower, upper = design.states.lower[i], design.states.upper[i]
    axes.step(
        np.arange(len(trace.u)),
        trace.reference[:, i],
        where="post",
        color="#333333",
        lw=0.7,
        ls="--",
        label="reference",
    )
    if bare is not None:
        axes.plot(bare.x[:, i], color=_BARE, lw=1.4, ls=":", label="with no guard")
    axes.plot(trace.x[:, i], color=_TRACKING, lw=1.8, label="with the guard")
    (low, high), room = axes.get_ylim(), _SHOWN * (upper - lower)
    low, high = np.clip([low - room / 20, high + room / 20], [lower - room, lower], [upper, upper + room])
    axes.hlines([lower, upper], 0, len(trace.u), color="black", lw=1.2, label="limits")
    for beyond in (lower - room, lower), (upper, upper + room):
        axes.axhspan(*beyond, color="#fbe3dc", lw=0, zorder=0)
    axes.set(ylim=(low, high), ylabel=design.states.labels[i])


def _shares(channels: Channels, values: Array) -> Array:
    return 100 * (values - channels.lower) / (channels.upper - channels.lower)


def _all_states(axes: Axes, design: Design, trace: Trace, bare: Trace | None) -> None:
    states = design.states
    axes.legend(axes.plot(_shares(states, trace.x), lw=1.2), states.labels, fontsize=7, ncols=6, loc="lower center")
    if bare is not None:
        axes.set_prop_cycle(None)
        axes.plot(_shares(states, bare.x), lw=0.7, ls=":")
        axes.set_title("dotted: with no guard", fontsize=8, loc="right")
    axes.hlines([0, 100], 0, len(trace.u), color="black", lw=1.2)
    axes.set(ylim=(-100 * _SHOWN, 115), ylabel="states (% of range)")


def _timeline(figure: SubFigure, design: Design, trace: Trace, bare: Trace | None) -> None:
    n = len(design.states)
    heights = [3.0] if n > _MOST_PANELS else [4.4 / n] * n
    events, *states, inputs = figure.subplots(len(heights) + 2, 1, sharex=True, height_ratios=(0.9, *heights, 1.7))
    _events(events, trace)
    if n > _MOST_PANELS:
        _all_states(states[0], design, trace, bare)
    else:
        for i, axes in enumerate(states):
            _one_state(axes, design, i, trace, bare)
        states[0].legend(fontsize=8, ncols=4, loc="lower right", bbox_to_anchor=(1, 1), frameon=False, borderaxespad=0)
    lines = inputs.step(np.arange(len(trace.u)), trace.u, where="post", lw=1)
    inputs.legend(
        lines,
        design.inputs.labels,
        fontsize=8,
        ncols=4,
        loc="lower right",
        bbox_to_anchor=(1, 1),
        frameon=False,
        borderaxespad=0,
    )
    inputs.set(ylabel="applied inputs", xlabel="sample k", xlim=(0, len(trace.u)))


def save_plot(path: PathLike, title: str, design: Design, trace: Trace, bare: Trace | None = None) -> None:
    with matplotlib.rc_context({"text.parse_math": False}):  # a dollar sign in a name is just a dollar sign
        figure = Figure(figsize=(12, 5.6), layout="constrained")
        figure.suptitle(title)
        pair = pairs(design)[0]
        covered, whole = covered_outlines(design, [pair])[0], outline(design, limits(design), pair)
        has_plane = len(design.states) > 1 and (design.policy == "park" or area(covered) < _FULL * area(whole))
        grid = figure.add_gridspec(1, 2, width_ratios=(1, 1.4))
        if has_plane:
            _state_plane(figure.add_subfigure(grid[0]).subplots(), design, covered, trace, bare)
        _timeline(figure.add_subfigure(grid[1] if has_plane else grid[:]), design, trace, bare)
        picture = io.BytesIO()
        figure.savefig(picture, format="png", dpi=100, metadata={"Software": None})
    write_atomically(path, picture.getvalue())
