"""Learning curves and tracking."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jilc.plots.canvas import GUIDE, MAIN, OTHER, axes_or_new, literal, three_axes
from jilc.simulation.problem import Problem
from jilc.studies.statistics import quantiles


def on_log_axis(values: Any) -> np.ndarray:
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


def draw_tracking(ax: Axes, reference: np.ndarray, dt: float | None, outputs: dict[str, np.ndarray]) -> None:
    """The reference and up to two outputs, each ending at t = T. The last is the one that matters."""
    times = np.arange(len(reference)) * (dt or 1)
    ax.plot(times, reference, color=GUIDE, linewidth=3.5, alpha=0.35, label="reference")
    for (name, y), colour in zip(outputs.items(), (OTHER, MAIN)[-len(outputs) :], strict=False):
        ax.plot(times[-len(y) :], np.clip(y, -1e30, 1e30), color=colour, linewidth=1.1, label=literal(name))
    room, (low, high) = np.ptp(reference) or np.max(np.abs(reference)), ax.get_ylim()
    if room:  # An output that runs away must not flatten the reference.
        ax.set_ylim(max(low, np.min(reference) - room), min(high, np.max(reference) + room))
    ax.set(xlabel="time (s)" if dt else "sample", ylabel="output")
    ax.legend(frameon=False)


def draw_input(ax: Axes, u: np.ndarray, dt: float | None) -> None:
    ax.stairs(u, np.arange(len(u) + 1) * (dt or 1), baseline=None, color=MAIN, linewidth=1.1)
    ax.set(xlabel="time (s)" if dt else "sample", ylabel="input")


def draw_run(problem: Problem, run: Any, axes: Any = None) -> list[Axes]:
    """A run's learning curves, its last output and its last input."""
    axes = three_axes(axes)
    for curve, name, colour in ((run.max_error, "largest", OTHER), (run.rms_error, "RMS", MAIN)):
        draw_band(axes[0], np.tile(curve, (3, 1)), name, color=colour)
    over_trials(axes[0], "error")
    axes[0].legend(frameon=False)
    axes[0].set_title("Learning" if run.status.ok else f"Learning: {run.status}")
    last = len(run.rms_error) - 1 if run.status.ok else max(int(run.status.diverged_at) - 1, 0)
    draw_tracking(axes[1], problem.reference, problem.plant.dt, {"output": run.y})
    axes[1].set_title(f"Tracking in trial {last}")
    draw_input(axes[2], np.asarray(run.u), problem.plant.dt)
    axes[2].set_title(f"Input in trial {last}")
    return axes
