"""Whatever is called feasible or guaranteed holds up in an independent study of 2,000 trials.

Plants, laws and disturbances are drawn to fail in many ways. They share a few shapes, and so their programs.
"""

import warnings
from collections import Counter

import jax.numpy as jnp
import numpy as np
import pytest

import jilc

T, TRIALS, SAMPLES = 30, 2000, 16
KINDS = ("linear", "polynomial", "resonant", "uncertain")


def step(t, y, u, p):
    return jnp.sum(p["a"] * y) + p["gain"] * (u[0] + p["zero"] * u[1]) - p["cubic"] * y[0] ** 3


def draw_task(rng, kind):
    gain = rng.choice([-1, 1]) * 10 ** rng.uniform(-1, 1)
    turn = rng.uniform(0.7, 0.98) * np.exp(1j * rng.uniform(0.3, 1.5))
    den = np.poly([turn, turn.conjugate()] if kind == "resonant" else rng.uniform(0, 0.98, 2)).real
    zero, cubic = rng.uniform(-0.6, 1.1), rng.uniform(0.1, 0.9) * (kind == "polynomial")
    plant = jilc.NARX(step, 1, 1, params={"a": -den[1:], "gain": gain, "zero": zero, "cubic": cubic})
    reference = np.sin(np.linspace(0, np.pi, T + 1)) ** rng.integers(1, 5)
    w, noise = 10 ** rng.uniform(-3.5, -1.5, 2) * (rng.permutation([True, rng.uniform() < 0.5]))
    spread = {"a": rng.uniform(0.02, 0.25) * (kind == "uncertain")}
    problem = jilc.Problem(plant, reference, bounds=jilc.Bounds(gain, gain))
    return problem, jilc.Disturbance(w, noise=noise, params=spread), gain


def draw_learner(rng, problem, gain):
    model = np.asarray(jilc.linearise(problem))[:, 0] * rng.uniform(0.7, 1.3, T)
    theta0 = gain * rng.uniform(0, 1) ** np.arange(T)
    return [
        jilc.PILC(rng.uniform(0.02, 1.5) / gain),
        jilc.QFilter(jilc.PILC(rng.uniform(0.05, 1) / gain, rng.uniform(0, 2)), rng.uniform(0.1, 0.8)),
        jilc.NormOptimalILC(model, gain**2 * 10 ** rng.uniform(-2, 1)),
        *[jilc.AdaptiveILC(gain**2 * 10 ** rng.uniform(0, 1), epsilon=abs(gain) / 50, theta0=theta0)] * 2,
    ][rng.integers(5)]


def holds_up(problem, learner, disturbance):
    found = jilc.study(problem, learner, TRIALS, disturbance, SAMPLES, seed=77)
    return bool(np.all(found.final_rms <= found.rms_error[:, 0]))


def certified(seed, draws):
    """How many were approved, how many of those fail, and how many others would have passed the bare test."""
    rng, counts = np.random.default_rng(seed), Counter()
    for index in range(draws):
        problem, disturbance, gain = draw_task(rng, KINDS[index % 4])
        learner = draw_learner(rng, problem, gain)
        learner = learner.replace(theta_max=abs(gain)) if type(learner) is jilc.AdaptiveILC else learner
        found, sound = (
            jilc.certify(problem, learner, disturbance=disturbance),
            holds_up(problem, learner, disturbance),
        )
        approved = found.holds and found.applies
        counts.update(drawn=1, approved=approved, guaranteed=found.guaranteed, wrong=approved and not sound)
        counts.update(saved=found.holds and not sound, needless=found.holds and sound and not approved)
    return counts


def tuned(seed, draws, laws=("AdaptiveILC", "PILC", "NormOptimalILC")):
    rng, counts = np.random.default_rng(seed), Counter()
    for index in range(draws):
        problem, disturbance, _ = draw_task(rng, KINDS[index % 4])
        with warnings.catch_warnings(action="ignore"):
            found = jilc.tune(
                problem,
                laws[index % len(laws)],
                8,
                disturbance,
                method="evolution",
                budget=0.03,
                advise=False,
            )
        wrong = found.feasible and not holds_up(problem, found.learner, disturbance)
        counts.update(drawn=1, approved=found.feasible, wrong=wrong)
    return counts


@pytest.mark.long
def test_what_is_certified_holds_up():
    counts = certified(seed=0, draws=48)
    assert not counts["wrong"]
    assert counts["approved"] >= 16 and counts["guaranteed"] >= 4 and counts["saved"] >= 6
    assert counts["needless"] <= 4


@pytest.mark.long
def test_what_is_feasible_holds_up():
    counts = tuned(seed=1, draws=12)
    assert not counts["wrong"] and counts["approved"] >= 7
