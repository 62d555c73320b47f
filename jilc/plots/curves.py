"""Learning curves and tracking."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from jilc.plants.channels import ONE_AXIS, Channels
from jilc.plots.canvas import GUIDE, MAIN, OTHER, axes_or_new, literal, stacked, three_axes
from jilc.simulation.problem import Problem
from jilc.simulation.results import Run
from jilc.studies.statistics import quantiles


def on_log_axis(values: ArrayLike) -> np.ndarray:
    """Gaps for the values that a log axis cannot show: zero, and the infinity of a diverged run."""
    values = np.asarray(values, float)
    return np.where(np.isfinite(values) & (values > 0), values, np.nan)


def over_trials(ax: Axes, quantity: str = "RMS error") -> None:
    ax.set(xlabel="trial", ylabel=quantity)
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    if any(np.any(np.asarray(line.get_ydata(), float) > 0) for line in ax.lines):
        ax.set_yscale("log")


def draw_band(ax: Axes, bands: np.ndarray, label: str | None = None, **style: Any) -> Any:
    """The middle one of three curves, with a band between the outer two. It returns its colour."""
    low, middle, high = on_log_axis(bands)
    trials = np.arange(len(middle))
    (line,) = ax.plot(trials, middle, label=None if label is None else literal(label), **style)
    ax.fill_between(trials, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    if np.isinf(bands[1]).any():
        last = max(int(np.argmax(np.isinf(bands[1]))) - 1, 0)
        ax.plot(last, middle[last], "x", color=line.get_color())
    return line.get_color()


def draw_bands(rms_error: np.ndarray, ax: Axes | None = None, **style: Any) -> Axes:
    """The median over realizations, the band from 5% to 95%, and the worst."""
    ax, name = axes_or_new(ax), style.pop("label", None)
    bands = quantiles(rms_error, (0.05, 0.5, 0.95, 1.0))
    colour = draw_band(ax, bands[:3], name or "median, and 5% to 95%", **style)
    ax.plot(on_log_axis(bands[3]), ":", color=colour, linewidth=1, label=None if name else "worst")
    over_trials(ax)
    if lost := int(np.isinf(rms_error[:, -1]).sum()):
        ax.plot([], [], " ", label=f"{lost:,} of {len(rms_error):,} diverged")
    ax.legend(frameon=False)
    return ax


def draw_tracking(
    ax: Axes,
    reference: np.ndarray,
    dt: float | None,
    outputs: dict[str, np.ndarray],
    channels: Channels = ONE_AXIS,
    weights: np.ndarray | None = None,
) -> None:
    """The reference and up to two outputs, each ending at t = T. The last is the one that matters."""
    times, rows = np.arange(len(reference)) * (dt or 1), stacked(ax, len(channels.outputs))
    for i, row in enumerate(rows):
        wanted = reference.reshape(len(times), -1)[:, i]
        counts = np.ones(len(times), bool) if weights is None else weights.reshape(len(times), -1)[:, i] > 0
        alone = counts & ~np.append(counts[1:], False) & ~np.append(False, counts[:-1])
        marks = {"marker": "o", "markevery": alone.tolist(), "markersize": 8} if alone.any() else {}
        row.plot(
            times,
            np.where(counts, wanted, np.nan),
            color=GUIDE,
            linewidth=3.5,
            alpha=0.35,
            label="reference",
            **marks,
        )
        for (name, y), colour in zip(outputs.items(), (OTHER, MAIN)[-len(outputs) :], strict=False):
            shown = np.clip(np.reshape(y, (len(y), -1))[:, i], -1e30, 1e30)
            row.plot(times[-len(y) :], shown, color=colour, linewidth=1.1, label=literal(name))
        room, (low, high) = np.ptp(wanted) or np.max(np.abs(wanted)), row.get_ylim()
        if room:  # An output that runs away must not flatten the reference.
            row.set_ylim(max(low, np.min(wanted) - room), min(high, np.max(wanted) + room))
        row.set_ylabel("output" if channels.outputs == ONE_AXIS.outputs else literal(channels.outputs[i]))
    rows[-1].set_xlabel("time (s)" if dt else "sample")
    rows[0].legend(frameon=False)


def draw_input(ax: Axes, u: np.ndarray, dt: float | None, channels: Channels = ONE_AXIS) -> None:
    rows = stacked(ax, len(channels.inputs))
    for row, name, column in zip(rows, channels.inputs, u.reshape(len(u), -1).T, strict=True):
        row.stairs(column, np.arange(len(u) + 1) * (dt or 1), baseline=None, color=MAIN, linewidth=1.1)
        row.set_ylabel("input" if channels.inputs == ONE_AXIS.inputs else literal(name))
    rows[-1].set_xlabel("time (s)" if dt else "sample")


def error_label(quantity: str, channels: Channels) -> str:
    return quantity + ", over each output's scale" * (len(channels.outputs) > 1)


def draw_run(problem: Problem, run: Run, axes: Any = None) -> list[Axes]:
    """A run's learning curves, its last output and its last input."""
    axes = three_axes(axes, max(problem.channels.counts))
    for curve, name, colour in ((run.max_error, "largest", OTHER), (run.rms_error, "RMS", MAIN)):
        draw_band(axes[0], np.tile(curve, (3, 1)), name, color=colour)
    over_trials(axes[0], error_label("error", problem.channels))
    axes[0].legend(frameon=False)
    axes[0].set_title("Learning" if run.status.ok else f"Learning: {run.status}")
    last = len(run.rms_error) - 1 if run.status.ok else max(int(run.status.diverged_at) - 1, 0)
    draw_tracking(
        axes[1],
        problem.reference,
        problem.plant.dt,
        {"output": np.asarray(run.y)},
        problem.channels,
        problem.weights,
    )
    axes[1].set_title(f"Tracking in trial {last}")
    draw_input(axes[2], np.asarray(run.u), problem.plant.dt, problem.channels)
    axes[2].set_title(f"Input in trial {last}")
    return axes
