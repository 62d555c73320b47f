"""The status of a rig."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from jilc.plots.canvas import GUIDE, MAIN, OTHER, THIRD, three_axes
from jilc.plots.curves import draw_input, draw_tracking, error_label, on_log_axis, over_trials
from jilc.rigs.journal import Journal, Trial
from jilc.rigs.outlook import applicable


def draw_rig(journal: Journal, stopped: bool, u: np.ndarray, axes: Sequence[Axes] | None) -> list[Axes]:
    """`u` is the next input or, if the rig has stopped, the best."""
    curve, tracking, coming = three_axes(axes, max(journal.channels.counts))
    trials, limit = journal.trials, journal.guards.growth_limit
    curve.plot(on_log_axis([trial.max_error for trial in trials]), ".-", color=OTHER, label="largest")
    curve.plot(on_log_axis([trial.rms_error for trial in trials]), ".-", color=MAIN, label="RMS")
    first, count = len(trials) - len(journal.current), max(len(trials), 5)
    if journal.current and trials[first].rms_error and np.isfinite(limit):
        ceiling = limit * trials[first].rms_error
        curve.axhline(ceiling, first / count, color=GUIDE, linestyle="--", linewidth=1, label="RMS limit")
    if (forecast := applicable(journal)) is not None:
        rows = [forecast.row(k) for k in range(count)]
        low, high = (on_log_axis(edge[rows]) for edge in (forecast.low, forecast.high))
        curve.fill_between(np.arange(count), low, high, color=MAIN, alpha=0.2, label="RMS, as predicted")
    if cut := [k for k, trial in enumerate(trials) if trial.length]:
        errors = on_log_axis([trials[k].rms_error for k in cut])
        curve.plot(cut, errors, "o", color=MAIN, markerfacecolor="white", label="cut short")
    for index, k in enumerate(
        np.flatnonzero(np.diff([0, *(t.move for t in trials), len(journal.moves) - 1]))
    ):
        curve.axvline(
            k - 0.5, color=THIRD, linestyle=":", linewidth=1.2, label=None if index else "new reference"
        )
    over_trials(curve, error_label("error", journal.channels))
    curve.set(title="Learning: stopped" if stopped else "Learning", xlim=(-0.5, count - 0.5))
    curve.legend(fontsize="small", edgecolor="none", framealpha=0.9)
    outputs = {
        f"trial {k}": _to_the_end(trials[k]) for k in sorted({first, len(trials) - 1}) if journal.current
    }
    draw_tracking(
        tracking, journal.reference, journal.dt, outputs, journal.channels, journal.moves[-1].weights
    )
    tracking.set_title("Tracking")
    draw_input(coming, u, journal.dt, journal.channels)
    coming.set_title("Best input so far" if stopped else f"Input for trial {len(trials)}")
    return [curve, tracking, coming]


def _to_the_end(trial: Trial) -> np.ndarray:
    missing = np.full((len(trial.u) - len(trial.measured), *trial.y.shape[1:]), np.nan)
    return np.concatenate([trial.y, missing])
