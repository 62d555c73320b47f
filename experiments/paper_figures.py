"""The paper's four figures: Table 1 for 1,000 trials, without and with disturbances of 0.01."""

import numpy as np
from figures import start

import jilc
from jilc.plots.canvas import MAIN, panels, save_figure
from jilc.plots.curves import draw_tracking, on_log_axis, over_trials

if __name__ == "__main__":
    out, problem, learner = start(__doc__), jilc.examples.paper(), jilc.AdaptiveILC()
    plain = jilc.simulate(problem, learner, 1000, history=True)
    robust = jilc.simulate(problem, learner, 1000, jilc.Disturbance(w=0.01, delta=0.01), key=0)
    figure, axes = panels(2, 2, width=5.2, height=3.2)
    axes[0].plot(plain.max_input, color=MAIN)
    axes[0].set(xlabel="trial", ylabel="largest input", title="The input stays bounded")
    for ax, run, title in (
        (axes[1], plain, "The error vanishes"),
        (axes[3], robust, "With w and δ in ±0.01"),
    ):
        ax.plot(on_log_axis(run.max_error), color=MAIN, linewidth=0.9)
        over_trials(ax, "largest error")
        ax.set_title(title)
    draw_tracking(axes[2], problem.reference, None, {"output": plain.history.y[400]})
    axes[2].set_title("Tracking in trial 400")
    save_figure(out / "paper.png", figure)
    print(
        f"largest input {plain.max_input.max():.3g}; largest error in trial 400: {plain.max_error[400]:.1e}"
    )
    print(
        f"disturbed, median largest error over the last 500 trials: {np.median(robust.max_error[-500:]):.3g}"
    )
