"""The paper's two figures for a simulated run: the state plane, and the timeline."""

import io

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from plantguard_offline.summary import limits
from plantguard_runtime.core.design import Design
from plantguard_runtime.files import PathLike, write_atomically

from ..simulate.simulation import Trace
from .outlines import drawn_levels, outline, pairs

# Okabe and Ito's colours, which stay apart for colour-blind readers.
_TRACKING, _ATTACK, _EMERGENCY, _ALARM, _SAFE, _BARE = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#777777"


def _state_plane(axes: Axes, design: Design, trace: Trace, bare: Trace | None) -> None:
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
    axes.fill(
        *outline(design, design.levels[0].states, pair).T, facecolor="#fbeac4", edgecolor=_SAFE, label="terminal set"
    )
    axes.fill(*outline(design, design.scaled_domain, pair).T, fill=False, edgecolor="#333333", ls="--", label="domain")
    axes.fill(*outline(design, limits(design), pair).T, fill=False, edgecolor="black", lw=1.6, label="limits")
    axes.set(xlim=axes.get_xlim(), ylim=axes.get_ylim())
    if bare is not None:
        axes.plot(*bare.x[:, list(pair)].T, color=_BARE, lw=1, ls=":", label="with no guard")
    path = trace.x[:, list(pair)]
    modes = (
        (~trace.attacked & ~trace.emergency, _TRACKING, "tracking"),
        (trace.attacked & ~trace.emergency, _ATTACK, "under attack"),
        (trace.emergency, _EMERGENCY, "emergency"),
    )
    for during, colour, label in modes:
        steps = np.stack([path[:-1], path[1:], np.full_like(path[1:], np.nan)], axis=1)[during].reshape(-1, 2)
        axes.plot(*steps.T, color=colour, lw=1.8, label=label, solid_capstyle="round")
    axes.set(xlabel=design.states.labels[pair[0]], ylabel=design.states.labels[pair[1]])
    axes.legend(fontsize=8, ncols=4, loc="upper center", bbox_to_anchor=(0.5, -0.11), frameon=False)


def _timeline(panels: list[Axes], design: Design, trace: Trace, bare: Trace | None) -> None:
    events, states, inputs = panels
    k = np.arange(len(trace.u))
    marks = (trace.emergency, _EMERGENCY), (trace.alarm, _ALARM), (trace.attacked, _ATTACK)
    for row, (during, colour) in enumerate(marks):
        edges = np.flatnonzero(np.diff(during, prepend=False, append=False)).reshape(-1, 2)
        events.broken_barh([(start, stop - start) for start, stop in edges], (row - 0.35, 0.7), color=colour)
    events.set_yticks(range(3), ["emergency", "alarm", "attack"])
    events.set(ylim=(-0.6, 2.6), xlim=(0, len(k)))
    for i in range(len(design.states)):
        states.plot(trace.x[:, i], color=f"C{i}", lw=1.4)
    handles = list(states.lines)
    for i in range(len(design.states)):
        states.step(k, trace.reference[:, i], where="post", color=f"C{i}", lw=0.7, ls="--")
        if bare is not None:
            span = design.states.scale[i] / 2
            states.plot(
                np.clip(bare.x[:, i], design.states.lower[i] - span, design.states.upper[i] + span),
                color=f"C{i}",
                lw=0.9,
                ls=":",
            )
    states.legend(handles, design.states.labels, fontsize=8, ncols=3, loc="best")
    states.set_ylabel("states")
    states.set_title("dashed: reference" + ("; dotted: with no guard" if bare else ""), fontsize=8, loc="right")
    inputs.legend(inputs.step(k, trace.u, where="post", lw=1), design.inputs.labels, fontsize=8, ncols=4, loc="best")
    inputs.set(ylabel="applied inputs", xlabel="sample k")
    for panel in events, states:
        panel.sharex(inputs)
        panel.tick_params(labelbottom=False)
    inputs.set_xlim(0, len(k))


def save_plot(path: PathLike, title: str, design: Design, trace: Trace, bare: Trace | None = None) -> None:
    with matplotlib.rc_context({"text.parse_math": False}):  # a dollar sign in a name is just a dollar sign
        figure = Figure(figsize=(12, 5.6), layout="constrained")
        figure.suptitle(title)
        grid = figure.add_gridspec(1, 2, width_ratios=(1, 1.15))
        left, right = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
        _state_plane(left.subplots(), design, trace, bare)
        _timeline(list(right.subplots(3, 1, height_ratios=(1, 3, 2.5))), design, trace, bare)
        picture = io.BytesIO()
        figure.savefig(picture, format="png", dpi=100, metadata={"Software": None})
    write_atomically(path, picture.getvalue())
