"""Time and peak memory against the number of realizations and the horizon. Each row is a fresh process."""

import jax
import numpy as np
from isolated import isolated, peak_gib, seconds

import jilc

NOISE = jilc.Disturbance(w=0.01, delta=0.01)


def study(horizon: int, samples: int) -> tuple[float, float]:
    jilc.configure()
    # On a long horizon, a full triangle is a poor first estimate.
    learner = jilc.AdaptiveILC(theta0=0.9 if horizon == 50 else 0.9 * np.eye(1, horizon)[0])
    problem = jilc.examples.paper(horizon)
    jilc.study(problem, learner, 50, NOISE, min(samples, 256))
    return seconds(lambda: jilc.study(problem, learner, 50, NOISE, samples).final_rms), peak_gib()


def gradient() -> tuple[float, float]:
    jilc.configure()
    smooth = jilc.examples.smooth()
    problem = smooth.replace(reference=np.resize(smooth.reference[:50], 201), u0=None)
    slopes = jax.jit(jax.grad(lambda x: jilc.simulate(problem, x, 1000, NOISE, key=0).rms_error[-1]))
    assert np.isfinite(slopes(jilc.AdaptiveILC()).lam)
    return seconds(lambda: slopes(jilc.AdaptiveILC())), peak_gib()


if __name__ == "__main__":
    print(f"{'T':>6}{'realizations':>14}{'seconds':>9}{'ns per entry':>14}{'GiB':>6}")
    for horizon, samples in ((50, 10_007), (50, 100_000), (125, 64), (500, 16), (1000, 16), (2000, 16)):
        time, memory = isolated(study, horizon, samples)
        each = 1e9 * time / (51 * samples * horizon**2)
        print(f"{horizon:6}{samples:14,}{time:9.2f}{each:14.2f}{memory:6.2f}", flush=True)
    print("The gradient of 1,000 trials at T = 200: {:.2f} s, {:.2f} GiB".format(*isolated(gradient)))
