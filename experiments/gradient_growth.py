"""How the exact gradient of the log error grows with the trials, and whether realizations agree on it."""

import jax
import jax.numpy as jnp
import numpy as np
from figures import start

import jilc
from jilc.plots.canvas import GUIDE, MAIN, OTHER, panels, save_figure
from jilc.plots.curves import draw_band, over_trials

TRIALS, SAMPLES = 50, 64


def gradients(problem: jilc.Problem) -> np.ndarray:
    """Of each trial's log error in the logs of λ, γ₂, μ₁ and μ₂: [samples, trials, 4]."""

    def log_errors(logs: jax.Array, key: jax.Array) -> jax.Array:
        lam, second, mu1, mu2 = jnp.exp(logs)
        learner, noise = jilc.AdaptiveILC(lam, (0.8, second, 0.06), mu1, mu2), jilc.Disturbance(0.01, 0.01)
        return jnp.log(jilc.simulate(problem, learner, TRIALS, noise, key).rms_error)

    each = jax.jit(jax.vmap(jax.jacfwd(log_errors), (None, 0)))
    return np.asarray(each(np.log([1.0, 0.14, 1.0, 1e-3]), jax.random.split(jax.random.key(0), SAMPLES)))


if __name__ == "__main__":
    out = start(__doc__)
    figure, (left, right) = panels(2, width=5.2)
    for name, colour in (("paper", OTHER), ("smooth", MAIN)):
        slopes = gradients(jilc.examples.BY_NAME[name]())
        sizes = np.linalg.norm(slopes, axis=2)
        draw_band(left, np.quantile(sizes, (0.05, 0.5, 0.95), axis=0), name, color=colour)
        agreement = np.linalg.norm(np.mean(slopes[:, 1:] / sizes[:, 1:, None], axis=0), axis=1)
        right.plot(np.arange(1, TRIALS + 1), agreement, color=colour, label=name)
        print(f"{name}: median size {np.median(sizes[:, -1]):.3g}, agreement {agreement[-1]:.2f}")
    over_trials(left, "size of the gradient")
    left.set_title("Size: median, and 5% to 95%")
    right.axhline(SAMPLES**-0.5, color=GUIDE, linestyle="--", linewidth=1, label="chance")
    right.set(xlabel="trial", ylabel="length of the mean unit gradient", title="Agreement", ylim=(0, 1.05))
    left.legend(frameon=False)
    right.legend(frameon=False)
    save_figure(out / "gradient_growth.png", figure)
