"""The estimate beside the matrix Θ of Lemma 1, on `smooth`. The estimate need not converge to it."""

import numpy as np
from figures import start

import jilc
from jilc.plots.canvas import GUIDE, MAIN, OTHER, panels, save_figure

TRIAL = 10

if __name__ == "__main__":
    out, problem = start(__doc__), jilc.examples.smooth()
    learner = jilc.AdaptiveILC(mu1=1e-4, mu2=1e-8, theta0=np.eye(1, problem.horizon)[0])
    history = jilc.simulate(problem, learner, TRIAL, history="estimates").history
    truth = np.asarray(jilc.secant_matrix(problem, history.u[TRIAL - 1], history.u[TRIAL - 2]))
    estimate = np.asarray(history.theta[TRIAL])
    figure, axes = panels(3)
    for ax, matrix, title in ((axes[0], truth, "Θ of Lemma 1"), (axes[1], estimate, "The estimate")):
        image = ax.imshow(matrix, cmap="RdBu_r", vmin=-2, vmax=2)
        ax.set(xlabel="input step", ylabel="output step", title=f"{title}, trial {TRIAL}")
        ax.grid(False)
    figure.colorbar(image, ax=axes[1])
    axes[2].plot(np.diag(truth), color=GUIDE, linewidth=3, alpha=0.4, label="Θ")
    axes[2].plot(np.diag(jilc.linearise(problem, history.u[TRIAL])), "--", color=OTHER, label="Jacobian")
    axes[2].plot(np.diag(estimate), color=MAIN, label="estimate")
    axes[2].set(xlabel="step", ylabel="input gain", title="The diagonals")
    axes[2].legend(frameon=False)
    save_figure(out / "estimate_and_truth.png", figure)
