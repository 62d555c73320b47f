"""A fit's free run beside the measured output."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jilc.errors import InputError
from jilc.fitting.findings import Findings, Runs, Trace, error_of
from jilc.fitting.shapes import Series
from jilc.plots.canvas import GUIDE, MAIN, OTHER, literal, panels, stacked

_MOST_IN_DETAIL = 4


def plot_fit(found: Findings, names: Sequence[str], axes: Any = None) -> list[Axes]:
    """Each output, one above the other."""
    size = {"width": 6.0, "height": max(2.8, 4.0 / len(names))}
    rows = panels(1, len(names), **size)[1] if axes is None else list(np.ravel(axes))
    rows = stacked(rows[0], len(names)) if len(rows) == 1 else rows
    if len(rows) != len(names):
        raise InputError(
            f"This figure takes {len(names)} axes, but got {len(rows)}. Leave them out for new ones."
        )
    for ax, output, name in zip(rows, found.outputs, names, strict=True):
        _runs(ax, output.held_out or output.fitted, bool(output.held_out), found.dt, name)
    return rows


def fit_figure(found: Findings, names: Sequence[str]) -> Figure:
    """For each output, the fitted records and the held-out data, each above its error."""
    if len(names) > _MOST_IN_DETAIL:
        return cast(Figure, plot_fit(found, names)[0].figure)
    columns = 1 + bool(found.outputs[0].held_out)
    figure, axes = panels(columns, 2 * len(names), width=6.0, height=3.0)
    for i, (output, name) in enumerate(zip(found.outputs, names, strict=True)):
        for column, traces in enumerate((output.fitted, output.held_out)[:columns]):
            above, below = axes[2 * i * columns + column :: columns][:2]
            _runs(above, traces, bool(column), found.dt, name)
            for time, trace in _end_to_end(below, traces, found.dt):
                below.plot(
                    time[trace.scored :], np.clip(trace.error, -1e30, 1e30), color=OTHER, linewidth=0.9
                )
            below.set(ylabel="measured − model", xlim=above.get_xlim())
    return figure


def _end_to_end(ax: Axes, traces: Runs, dt: float | None) -> list[tuple[Series, Trace]]:
    """Lay the records along the axis, and give each its times."""
    placed, start, step = [], 0, dt or 1
    for trace in traces:
        if start:
            ax.axvline((start - 0.5) * step, color=GUIDE, linewidth=0.6, linestyle=":")
        placed.append(((start + trace.stride * np.arange(len(trace.measured))) * step, trace))
        start += trace.stride * len(trace.measured)
    ax.set_xlabel(("time (s)" if dt else "sample") + (", records end to end" if len(traces) > 1 else ""))
    return placed


def _runs(ax: Axes, traces: Runs, held_out: bool, dt: float | None, name: str) -> None:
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
    ax.set_title(f"{'Held-out data' if held_out else 'Fitted records'}: RMSE {error_of(traces):.3g}")
    ax.set_ylabel(literal(name))
    ax.legend(loc="upper center", ncols=3, frameon=False, fontsize="small")
