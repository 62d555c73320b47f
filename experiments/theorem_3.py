"""Theorem 3: the residual error follows the disturbance's bound, and vanishes when that settles."""

import numpy as np
from figures import start

import jilc
from jilc.plots.canvas import GUIDE, MAIN, OTHER, THIRD, panels, save_figure
from jilc.plots.curves import over_trials

if __name__ == "__main__":
    out, problem = start(__doc__), jilc.examples.paper()
    learner = jilc.AdaptiveILC(lam=1.1, theta_max=1.0)  # It meets (19), so the theorem applies.
    figure, (left, right) = panels(2, width=5.2)
    bounds = np.logspace(-8, -1, 8)
    studies = [jilc.study(problem, learner, 500, jilc.Disturbance(b, b), 64) for b in bounds]
    residual = np.array([np.median(found.max_error[:, -100:].max(axis=1)) for found in studies])
    left.loglog(bounds, residual, "o-", color=MAIN, label="median of 64 realizations")
    left.loglog(bounds, bounds, "--", color=GUIDE, label="the bound itself")
    left.set(xlabel="bound on w and δ", ylabel="largest error, trials 401 to 500", title="Residual error")
    left.legend(frameon=False)
    for fade, colour in ((1.0, OTHER), (0.97, THIRD), (0.9, MAIN)):
        noise = jilc.Disturbance(0.01, 0.01, repeating_w=0.1, repeating_delta=0.1, fade=fade)
        found = jilc.study(problem, learner, 500, noise, 64)
        found.plot(right, label=f"fade = {fade:g}", color=colour)
        print(f"fade {fade:g}: final RMS error {found.score()}")
    over_trials(right)
    right.set_title("A repeating part of 0.1, and a fading one")
    save_figure(out / "theorem_3.png", figure)
    print("residual over bound:", *(f"{ratio:.0f}" for ratio in residual / bounds))
