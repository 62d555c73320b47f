"""Figures over frequency: the convergence test, and a measured response beside its fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jilc.plots.canvas import GUIDE, MAIN, OTHER, axes_or_new, panels


def draw_frequency_test(
    curve: Any, bands: Sequence[tuple[float, float]], verdict: str, ax: Axes | None
) -> Axes:
    """`curve` is that of a certificate."""
    ax, frequencies = axes_or_new(ax), curve.frequencies[1:]
    gains = np.clip(curve.gains[1:], 1e-4, 1e6)
    ax.loglog(frequencies, gains, color=MAIN, linewidth=1.2)
    ax.axhline(1, color=GUIDE, linestyle="--", linewidth=1, label="the limit")
    for index, (low, high) in enumerate(bands[:200]):
        label = None if index else "errors grow"
        ax.axvspan(max(low, frequencies[0]), max(high, frequencies[0]), color=OTHER, alpha=0.3, label=label)
    ax.set(xlabel=f"frequency ({curve.unit})", ylabel="|Q·(1 − L·H)|", ylim=(None, 2 * max(gains.max(), 1)))
    ax.set_title(f"Frequency test: {verdict}")
    ax.legend(frameon=False)
    return ax


def draw_response(hertz: np.ndarray, rows: np.ndarray, plant: Any = None) -> list[Axes]:
    """A Bode plot of measured responses, and of a plant from `from_frf` with its alternatives."""
    size, phase = axes = panels(rows=2, width=7.5, height=2.9)[1]

    def draw(frequencies: np.ndarray, response: np.ndarray, label: str | None, **style: Any) -> None:
        size.semilogx(frequencies, 20 * np.log10(np.abs(response) + 1e-300), label=label, **style)
        degrees = np.degrees(np.angle(response))
        wraps = (np.abs(np.diff(degrees, prepend=degrees[0])) > 180) & (style.get("linestyle") != "")
        phase.semilogx(frequencies, np.where(wraps, np.nan, degrees), **style)

    kept = hertz > 0
    for index, row in enumerate(np.atleast_2d(rows)[:20]):
        draw(
            hertz[kept], row[kept], None if index else "measured", color=OTHER, marker=".", linestyle="", ms=3
        )
    if plant is not None:
        fine = np.geomspace(hertz[kept].min(), 0.5 / plant.dt, 2000)
        models = plant.alternatives or {"poles": ()}
        for index in range(1, min(len(models["poles"]), 40)):
            other = plant.with_params({name: stack[index] for name, stack in models.items()})
            label = "alternatives" if index == 1 else None
            draw(fine, other.response(fine), label, color=GUIDE, linewidth=0.5, alpha=0.4, zorder=1)
        draw(fine, plant.response(fine), "fit", color=MAIN, linewidth=1.2)
    size.set(ylabel="magnitude (dB)")
    phase.set(xlabel="frequency (Hz)", ylabel="phase (degrees)", yticks=range(-180, 181, 90))
    size.legend(frameon=False)
    return axes
