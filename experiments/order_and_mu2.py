"""The effect of the order m, and of μ₂ = 0, on the paper's example with w and δ in ±0.01."""

import numpy as np
from figures import start

import jilc
from jilc.plots.canvas import GUIDE, MAIN, OTHER, THIRD, panels, save_figure
from jilc.plots.curves import over_trials

WEIGHTS = ((0.8,), (0.8, 0.2), (0.8, 0.14, 0.06), (0.6, 0.2, 0.15, 0.05))

if __name__ == "__main__":
    out, problem, noise = start(__doc__), jilc.examples.paper(), jilc.Disturbance(w=0.01, delta=0.01)
    figure, (orders, errors, sizes) = panels(3)
    for gamma, colour in zip(WEIGHTS, (GUIDE, THIRD, MAIN, OTHER), strict=True):
        found = jilc.study(problem, jilc.AdaptiveILC(gamma=gamma), 200, noise, 256)
        orders.plot(found.bands()[1], color=colour, label=f"γ = {', '.join(map(str, gamma))}")
        print(f"m = {len(gamma)}: {found.score()}")
    for mu2, colour in ((1e-3, MAIN), (0.0, OTHER)):
        learner = jilc.AdaptiveILC(mu2=mu2)
        found = jilc.study(problem, learner, 1000, noise, 256)
        errors.plot(found.bands()[1], color=colour, label=f"μ₂ = {mu2:g}")
        theta = found.replay(0, history="estimates").history.theta
        sizes.plot(np.linalg.norm(theta, axis=2).max(axis=1), color=colour, label=f"μ₂ = {mu2:g}")
        print(f"μ₂ = {mu2:g}: {found.score()}")
    for ax, title in ((orders, "The order m"), (errors, "μ₂: the error")):
        over_trials(ax, "median RMS error")
        ax.set_title(title)
    sizes.set(xlabel="trial", ylabel="largest norm of a row", title="μ₂: the estimate, in one run")
    for ax in (orders, errors, sizes):
        ax.legend(frameon=False)
    save_figure(out / "order_and_mu2.png", figure)
