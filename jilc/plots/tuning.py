"""The figure of a tuning: before and after, and the search."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter

from jilc.plots.canvas import AMBER, GUIDE, MAIN, OTHER, PINK, SKY, THIRD, three_axes
from jilc.plots.curves import draw_band, draw_tracking, error_label, on_log_axis, over_trials
from jilc.simulation.problem import Problem
from jilc.tuner.outcome import Milestone, Validation
from jilc.tuner.stages.state import Step

_STAGES = {
    "scouting": GUIDE,
    "evolution": MAIN,
    "gradient": THIRD,
    "schedule": PINK,
    "repair": AMBER,
    "anneal": SKY,
}


def draw_tuning(
    problem: Problem,
    trials: int,
    milestones: Sequence[Milestone],
    found: Validation,
    steps: Sequence[Step],
    axes: Any,
) -> Any:
    axes, first, last = three_axes(axes, len(problem.channels.outputs)), milestones[0], milestones[-1]
    between = [(each, THIRD) for each in milestones[1:-1] if each.outcome is found.unannealed]
    shown = [(first, OTHER), *between, (last, MAIN)]
    for each, colour in shown:
        draw_band(axes[0], each.outcome.bands, each.name, color=colour)
    levels = [(each.outcome.score.value, each.name, colour) for each, colour in shown]
    if (floor := found.yardstick_rms) is not None:
        axes[0].axhline(floor, color="black", linestyle=":", linewidth=1, label="yardstick")
    if found.yardstick is not None:
        levels.append((found.yardstick.value, "yardstick", "black"))
    over_trials(axes[0], error_label("RMS error", problem.channels))
    mark_look_ahead(axes[0], trials, found)
    axes[0].legend(frameon=False)
    axes[0].set_title("Learning" + (": median, and 5% to 95%" if found.samples > 1 else ""))
    outputs = {each.name: each.outcome.y for each in (first, last)}
    draw_tracking(axes[1], problem.reference, problem.plant.dt, outputs, problem.channels, problem.weights)
    axes[1].set_title(f"Tracking in trial {trials}")
    _draw_search(axes[2], steps, levels)
    return axes


def mark_look_ahead(ax: Axes, trials: int, found: Validation) -> None:
    last = found.tuned.bands.shape[1] - 1
    if last > trials:
        ax.axvspan(trials, last, color=GUIDE, alpha=0.07, linewidth=0, label="look-ahead")


def _draw_search(ax: Axes, history: Sequence[Step], levels: list[tuple[float, str, str]]) -> None:
    logarithmic = all(step.score > 0 for step in history) and not any(level[0] < 0 for level in levels)
    shown = on_log_axis if logarithmic else np.asarray
    for stage, colour in _STAGES.items():
        steps = [step for step in history if step.stage == stage and step.feasible]
        if steps:
            scores = shown([step.score for step in steps])
            ax.plot([step.runs for step in steps], scores, ".", color=colour, markersize=3, label=stage)
    for score, text, colour in levels:
        if np.isfinite(shown(score)):
            ax.axhline(score, color=colour, linestyle="--", linewidth=1, label=f"{text}: {score:.3g}")
    ax.set(xlabel="runs simulated", ylabel="score", title="Search, within the limits")
    ax.xaxis.set_major_formatter(EngFormatter(sep=""))
    if ax.lines:
        ax.set_yscale("log" if logarithmic else "linear")
        ax.legend(markerscale=3, loc="upper right", fontsize="small", edgecolor="none", framealpha=0.9)
