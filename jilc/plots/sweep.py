"""The score over one or two swept quantities, with the boundary of (19)."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.patches import Patch

from jilc.plots.canvas import GUIDE, MAIN, OTHER, axes_or_new, literal
from jilc.plots.curves import on_log_axis

_SCORE = "final RMS error, geometric mean"
_FAILS = "(19) fails"


def draw_sweep(
    swept: dict[str, np.ndarray], score: np.ndarray, margin: np.ndarray | None, ax: Axes | None
) -> Axes:
    ax = axes_or_new(ax)
    ordered = [np.unique(values, return_index=True) for values in swept.values()]
    values, grid = [pair[0] for pair in ordered], np.ix_(*(pair[1] for pair in ordered))
    margin = None if margin is None else np.clip(np.nan_to_num(margin[grid], nan=-1), -30, 30)
    for axis, name, points in zip("xy", swept, values, strict=False):
        ax.set(**{f"{axis}label": literal(name), f"{axis}scale": "log" if _geometric(points) else "linear"})
    (_line if len(values) == 1 else _map)(ax, values, score[grid], margin)
    if margin is not None and np.all(margin > 0):
        ax.set_title("(19) holds everywhere")
    return ax


def _geometric(values: np.ndarray) -> bool:
    """Whether the values are spaced more evenly in logarithms."""
    if len(values) < 3 or values[0] <= 0:
        return False
    steps, ratios = np.diff(values), np.diff(np.log(values))
    return bool(ratios.std() / ratios.mean() < steps.std() / steps.mean())


def _edges(values: np.ndarray) -> np.ndarray:
    if len(values) == 1:
        return values + (abs(values[0]) or 1) * np.array([-0.1, 0.1])
    x = np.log(values) if _geometric(values) else values
    edges = np.concatenate([[1.5 * x[0] - x[1] / 2], (x[1:] + x[:-1]) / 2, [1.5 * x[-1] - x[-2] / 2]])
    return np.exp(edges) if _geometric(values) else edges


def _line(ax: Axes, values: list[np.ndarray], score: np.ndarray, margin: np.ndarray | None) -> None:
    x, edges, lost = values[0], _edges(values[0]), np.isinf(score)
    ax.plot(x, on_log_axis(score), "o-", color=MAIN, markersize=4)
    ax.set(ylabel=_SCORE, yscale="log" if np.isfinite(on_log_axis(score)).any() else "linear")
    if lost.any():
        top = ax.get_xaxis_transform()
        ax.plot(x[lost], np.full(lost.sum(), 0.97), "x", color=OTHER, transform=top, label="some diverged")
    for count, i in enumerate([] if margin is None else np.flatnonzero(margin <= 0)):
        ax.axvspan(edges[i], edges[i + 1], color=GUIDE, alpha=0.15, lw=0, label=None if count else _FAILS)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False)


def _map(ax: Axes, values: list[np.ndarray], score: np.ndarray, margin: np.ndarray | None) -> None:
    shown, edges = on_log_axis(np.maximum(score, 1e-30)), [_edges(points) for points in values]
    ends = (np.nanmin(shown), np.nanmax(shown)) if np.isfinite(shown).any() else (0.1, 1.0)
    colours = colormaps["viridis"].with_extremes(bad="#DDDDDD")
    ax.grid(False)
    # A few cells that are about to diverge would otherwise take the whole colour scale.
    top = min(ends[1], 3 * np.nanquantile(shown, 0.9)) if np.isfinite(shown).any() else ends[1]
    cells = ax.pcolormesh(edges[0], edges[1], shown.T, norm=LogNorm(ends[0], top), cmap=colours)
    ax.figure.colorbar(cells, ax=ax, label=_SCORE, extend="max" if top < ends[1] else "neither")
    keys = [Patch(color="#DDDDDD", label="some diverged")] if np.isinf(score).any() else []
    if margin is not None and np.any(margin <= 0):
        # The outer cells are carried to the frame, which also gives an axis of one value its extent.
        x, y = (np.concatenate([edge[:1], mid, edge[-1:]]) for edge, mid in zip(edges, values, strict=True))
        padded = np.pad(margin, 1, "edge").T
        ax.contourf(x, y, padded, [-31, 0], colors="none", hatches=["//"]).set_edgecolor((0, 0, 0, 0.5))
        if np.any(margin > 0):
            ax.contour(x, y, padded, [0], colors=OTHER, linewidths=2.5)
        keys.append(Patch(facecolor="white", edgecolor=OTHER, hatch="///", label=_FAILS))
    if keys:
        ax.legend(handles=keys, loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False)
