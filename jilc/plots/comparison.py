"""The learning curves of several tuned laws."""

from matplotlib.axes import Axes

from jilc.plots.canvas import AMBER, MAIN, OTHER, PINK, THIRD, literal, panels
from jilc.plots.curves import error_label, on_log_axis, over_trials
from jilc.plots.tuning import mark_look_ahead
from jilc.tuner.result import Tuning

_COLOURS = (MAIN, OTHER, THIRD, PINK, AMBER, "#56B4E9", "#000000", "#999999", "#882255", "#44AA99", "#332288")


def draw_comparison(ranking: dict[str, Tuning], ax: Axes | None = None) -> Axes:
    ax = panels(width=9.5, height=4.4)[1][0] if ax is None else ax
    best = next(iter(ranking.values()))
    for rank, (name, tuning) in enumerate(ranking.items()):
        ax.plot(
            on_log_axis(tuning.validation.tuned.bands[1]),
            "--" if tuning.learner.uses_model else "-",
            color=_COLOURS[rank % len(_COLOURS)],
            linewidth=1.4,
            label=f"{rank + 1}. {literal(name)}" + ("" if tuning.feasible else " (infeasible)"),
        )
    over_trials(
        ax, error_label("median " * (best.validation.samples > 1) + "RMS error", best.problem.channels)
    )
    mark_look_ahead(ax, best.trials, best.validation)
    ax.set_title("Tuned laws; a dashed one uses a model")
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return ax
