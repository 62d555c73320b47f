"""Make and save figures, in one style and without pyplot's global state."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jilc.atomic import PathLike, write_atomically
from jilc.errors import InputError

MAIN, OTHER, THIRD, GUIDE = "#0072B2", "#D55E00", "#009E73", "#555555"
"""Colours safe for colour-blind sight: the result, what it is compared with, a third, and guides."""
PINK, AMBER, SKY = "#CC79A7", "#E69F00", "#56B4E9"


def panels(
    columns: int = 1, rows: int = 1, width: float = 4.6, height: float = 3.6
) -> tuple[Figure, list[Axes]]:
    """A figure with a grid of axes, row by row."""
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    grid = list(figure.subplots(rows, columns, squeeze=False).flat)
    for ax in grid:
        ax.grid(alpha=0.25)
        ax.spines[["top", "right"]].set_visible(False)
    return figure, grid


def axes_or_new(ax: Axes | None) -> Axes:
    return panels(width=6.0, height=4.0)[1][0] if ax is None else ax


def stacked(ax: Axes, count: int) -> list[Axes]:
    """`ax` itself or, for several channels, a panel for each in its place. It keeps the title."""
    if count == 1:
        return [ax]
    ax.set_axis_off()
    rows = [
        ax.inset_axes((0, 1 - (i + 1) / count, 1, 0.86 / count + 0.06 * (i == 0) / count))
        for i in range(count)
    ]
    for row in rows:
        row.grid(alpha=0.25)
        row.spines[["top", "right"]].set_visible(False)
        row.tick_params(labelbottom=row is rows[-1])
    return rows


def three_axes(axes: Any, channels: int = 1) -> list[Axes]:
    found = panels(3, height=max(3.6, 1.0 + 1.7 * channels))[1] if axes is None else list(np.ravel(axes))
    if len(found) != 3:
        raise InputError(f"This figure takes three axes, but got {len(found)}. Leave them out for new ones.")
    return found


def literal(text: object) -> str:
    """A user's text as matplotlib must get it: never mathematics, and never hidden from a legend."""
    shown = "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text)).replace("$", r"\$")
    return " " + shown if shown.startswith("_") else shown


def save_figure(path: PathLike, figure: Any) -> None:
    """Write a figure, or the figure of some axes, atomically."""
    buffer = io.BytesIO()
    figure.figure.savefig(buffer, format=Path(path).suffix.lstrip(".") or "png", dpi=110)
    write_atomically(path, buffer.getvalue())
