"""The share of a study's spread that each source of uncertainty makes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from jilc.plots.canvas import MAIN, SKY, literal, panels


def draw_shares(shares: Mapping[str, Any], of: str, ax: Axes | None) -> Axes:
    ax = panels(width=6.0, height=1.8 + 0.4 * len(shares))[1][0] if ax is None else ax
    rows = np.arange(len(shares))
    for kind, offset, colour in (("total", -0.19, MAIN), ("alone", 0.19, SKY)):
        value, low, high = np.array([getattr(share, kind) for share in shares.values()]).T
        ax.barh(rows + offset, value, 0.38, color=colour, label=kind)
        ax.hlines(rows + offset, low, high, color="black", linewidth=1)
    ax.set_yticks(rows, map(literal, shares))
    ax.set(xlabel=f"share of the variance of {of}", xlim=(0, None), ylim=(len(rows) - 0.4, -0.6))
    ax.set_title("Sources of the spread, with 95% intervals")
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.grid(False, axis="y")
    ax.legend(frameon=False, loc="lower right")
    return ax
