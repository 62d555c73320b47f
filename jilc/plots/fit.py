"""A fit's free run beside the measured output."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jilc.errors import InputError
from jilc.fitting.findings import Findings, Trace, error_of
from jilc.plots.canvas import GUIDE, MAIN, OTHER, axes_or_new, literal, panels, stacked


def plot_fit(found: Findings, ax: Axes | None = None, name: str = "output") -> Axes:
    ax = axes_or_new(ax)
    _runs(ax, found.held_out or found.fitted, bool(found.held_out), found.dt, name)
    return ax


def plot_outputs(by_output: Sequence[Findings], names: Sequence[str], axes: Any = None) -> list[Axes]:
    """`plot_fit` for each of several outputs, one above the other."""
    rows = panels(rows=len(names), width=8.0, height=2.8)[1] if axes is None else list(np.ravel(axes))
    rows = stacked(rows[0], len(names)) if len(rows) == 1 else rows
    if len(rows) != len(names):
        raise InputError(
            f"This figure takes {len(names)} axes, but got {len(rows)}. Leave them out for new ones."
        )
    return [plot_fit(*each) for each in zip(by_output, rows, names, strict=True)]


def fit_figure(found: Findings, name: str = "output") -> Figure:
    """The fitted records and the held-out data, each above its error."""
    groups = [(traces, held) for traces, held in ((found.fitted, False), (found.held_out, True)) if traces]
    figure, axes = panels(len(groups), 2, width=6.0, height=3.0)
    for column, (traces, held) in enumerate(groups):
        above, below = axes[column], axes[len(groups) + column]
        _runs(above, traces, held, found.dt, name)
        for time, trace in _end_to_end(below, traces, found.dt):
            below.plot(time[trace.scored :], np.clip(trace.error, -1e30, 1e30), color=OTHER, linewidth=0.9)
        below.set(ylabel="measured − model", xlim=above.get_xlim())
    return figure


def _end_to_end(ax: Axes, traces: Sequence[Trace], dt: float | None) -> list[tuple[np.ndarray, Trace]]:
    """Lay the records along the axis, and give each its times."""
    placed, start, step = [], 0, dt or 1
    for trace in traces:
        if start:
            ax.axvline((start - 0.5) * step, color=GUIDE, linewidth=0.6, linestyle=":")
        placed.append(((start + trace.stride * np.arange(len(trace.measured))) * step, trace))
        start += trace.stride * len(trace.measured)
    ax.set_xlabel(("time (s)" if dt else "sample") + (", records end to end" if len(traces) > 1 else ""))
    return placed


def _runs(ax: Axes, traces: Sequence[Trace], held_out: bool, dt: float | None, name: str) -> None:
    for index, (time, trace) in enumerate(_end_to_end(ax, traces, dt)):
        hidden = "_" if index else ""
        ax.plot(time, trace.measured, color="#999999", linewidth=2.2, label=hidden + "measured")
        simulated = np.clip(trace.simulated, -1e30, 1e30)
        ax.plot(time, simulated, color=MAIN, linewidth=1.1, label=hidden + "model, free run")
        if held_out:
            ax.axvspan(
                time[0], time[trace.scored], color=GUIDE, alpha=0.12, linewidth=0, label=hidden + "not scored"
            )
    y = np.concatenate([trace.measured for trace in traces])
    room = np.ptp(y) or 1.0
    low, high = ax.get_ylim()  # A run that diverges must not flatten the measurements.
    ax.set_ylim(max(low, y.min() - room), min(high, y.max() + room) + 0.15 * room)
    ax.set_title(f"{'Held-out data' if held_out else 'Fitted records'}: RMSE {error_of(tuple(traces)):.3g}")
    ax.set_ylabel(literal(name))
    ax.legend(loc="upper center", ncols=3, frameon=False, fontsize="small")
