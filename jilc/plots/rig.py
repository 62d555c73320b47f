"""The status of a rig."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from jilc.plots.canvas import GUIDE, MAIN, OTHER, three_axes
from jilc.plots.curves import draw_input, draw_tracking, on_log_axis, over_trials
from jilc.rigs.journal import Journal


def draw_rig(journal: Journal, stopped: bool, u: np.ndarray, axes: Sequence[Axes] | None) -> list[Axes]:
    """`u` is the next input or, if the rig has stopped, the best."""
    curve, tracking, coming = three_axes(axes)
    trials, limit = journal.trials, journal.growth_limit
    curve.plot(on_log_axis([trial.max_error for trial in trials]), ".-", color=OTHER, label="largest")
    curve.plot(on_log_axis([trial.rms_error for trial in trials]), ".-", color=MAIN, label="RMS")
    if trials and trials[0].rms_error and np.isfinite(limit):
        ceiling = limit * trials[0].rms_error
        curve.axhline(ceiling, color=GUIDE, linestyle="--", linewidth=1, label="RMS limit")
    over_trials(curve, "error")
    curve.set(title="Learning: stopped" if stopped else "Learning", xlim=(-0.5, max(len(trials), 5) - 0.5))
    curve.legend(frameon=False)
    shown = sorted({0, len(trials) - 1}) if trials else []
    draw_tracking(tracking, journal.reference, journal.dt, {f"trial {k}": trials[k].y for k in shown})
    tracking.set_title("Tracking")
    draw_input(coming, u, journal.dt)
    coming.set_title("Best input so far" if stopped else f"Input for trial {len(trials)}")
    return [curve, tracking, coming]
