"""The signals of a file, one above the other."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from jilc.plots.canvas import MAIN, literal, panels
from jilc.signals import Signals

MOST_PANELS = 8


def draw_signals(signals: Sequence[tuple[str, Signals]], starts: Sequence[float] = ()) -> list[Axes]:
    """Each has a label. They share an axis of time if all have a period, and of samples otherwise."""
    shown = signals[:MOST_PANELS]
    axes, timed = (
        panels(rows=len(shown), width=8.0, height=1.7 + 1 / len(shown))[1],
        all(x.dt for _, x in shown),
    )
    for ax, (label, signal), start in zip(axes, shown, starts or [0.0] * len(shown), strict=False):
        values = np.clip(signal.values[0], -1e300, 1e300)
        step = signal.dt if timed and signal.dt else 1
        times = start * timed + step * np.arange(len(values))
        ax.plot(times, values, color=MAIN, linewidth=1, marker="." * (len(values) <= 100))
        ax.set_title(literal(label[:70]), loc="left", fontsize="medium")
        if ax is not axes[0]:
            ax.sharex(axes[0])
    axes[-1].set_xlabel("time from the first sample (s)" if timed else "sample")
    return axes
