"""Whatever is guaranteed, and undisturbed, converges. Plants and learners are drawn to fail in many ways."""

import jax.numpy as jnp
import numpy as np
import pytest

import jilc

T, TRIALS, DRAWS = 24, 20_000, 60


def smooth(t, y, u, p):
    bent = p["bend"] * (jnp.sin(3 * y[0]) + p["gain"] * jnp.tanh(u[0]))
    return jnp.sum(p["a"] * y) + p["gain"] * (u[0] + p["zero"] * u[1]) + bent


def sticky(t, y, u, p):
    return smooth(t, y, u, p) - 0.3 * jnp.sign(y[0])


def draw(rng):
    gain = rng.choice([-1, 1]) * 10 ** rng.uniform(-2, 2)
    den, zero = np.poly(rng.uniform(-1.2, 1.2, 2)), rng.uniform(-1, 1) * rng.choice([1, 4])
    kind = rng.choice(["linear", "smooth", "sticky"], p=[0.55, 0.35, 0.1])
    bend = 0.0 if kind == "linear" else rng.uniform(0, 0.6)
    if kind == "linear":
        plant = jilc.from_lti((gain * np.array([1, zero]), den, 1.0))
    else:
        params = {"a": -den[1:], "gain": gain, "zero": zero, "bend": bend}
        plant = jilc.NARX(smooth if kind == "smooth" else sticky, 1, 1, params=params)
    reference = np.sin(rng.uniform(0.1, 1) * np.arange(T + 1)) + rng.normal(0, 0.1, T + 1)
    problem = jilc.Problem(plant, reference, bounds=jilc.Bounds(*sorted([gain, gain * (1 + bend)])))
    if kind == "linear" and rng.uniform() < 0.6:
        model = np.asarray(jilc.linearise(problem))[:, 0] * rng.uniform(0.5, 1.5, T)
        learners = [
            jilc.PILC(rng.uniform(0.05, 2.3) / gain, rng.choice([0, rng.uniform(0, 1)])),
            jilc.QFilter(jilc.PILC(rng.uniform(0.05, 1.5) / gain), rng.uniform(0.2, 0.9)),
            jilc.NormOptimalILC(model, gain**2 * 10 ** rng.uniform(-2, 1), gain**2 * rng.choice([0, 0.1])),
        ]
        return problem, learners[rng.integers(3)]
    gamma, cap = rng.dirichlet([4, 2, 1]), abs(gain) * rng.uniform(1, 3)
    lam = gamma[0] * gamma[:2].sum() * abs(gain) * (1 + bend) * cap * 10 ** rng.uniform(-0.2, 1)
    mu1 = 10 ** rng.uniform(-2, 2) / gain**2
    theta0 = gain * rng.uniform(0, 1) ** np.arange(T)
    return problem, jilc.AdaptiveILC(
        lam, gamma, mu1, mu1 * 10 ** rng.uniform(-4, -1), 0.05 * abs(gain), theta0, cap
    )


@pytest.mark.long
@pytest.mark.parametrize("seed", [0, 1])
def test_whatever_is_guaranteed_converges(seed):
    rng, granted, saved = np.random.default_rng(seed), 0, 0
    for _ in range(DRAWS):
        problem, learner = draw(rng)
        found, run = jilc.certify(problem, learner), jilc.simulate(problem, learner, TRIALS)
        errors = np.asarray(run.rms_error)
        converges = (
            run.status.ok and np.abs(errors[-100:] - (found.limit_error or 0)).max() < 1e-3 * errors[0]
        )
        assert converges or not found.guaranteed, (problem, learner)
        granted += found.guaranteed
        saved += found.holds and not converges
    # The draws must hold both kinds: guarantees, and learners that pass the bare test and yet never track.
    assert granted >= DRAWS // 6 and saved >= DRAWS // 12
