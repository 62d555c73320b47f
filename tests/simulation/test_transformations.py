"""Users' own jit, vmap, grad and jvp."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree

import jilc
from tests import cases

SMOOTH = jilc.examples.smooth()
INPUTS = {
    "learner": {"lam": 1.2, "gamma": np.array([0.8, 0.14, 0.06]), "mu1": 0.7, "mu2": 0.01, "theta0": 0.8},
    "y0": 0.1,
    "reference": SMOOTH.reference,
    "u0": np.full(50, 0.05),
    "w": np.random.default_rng(0).uniform(-0.01, 0.01, (9, 50)),
    "delta": np.full(9, 0.01),
}


@jax.jit
def final_error(x):
    plant = jilc.NARX(SMOOTH.plant.f, 0, 0, y0=x["y0"])
    problem, perturbation = jilc.Problem(plant, x["reference"], x["u0"]), jilc.Realization(x["w"], x["delta"])
    return jilc.simulate(problem, jilc.AdaptiveILC(**x["learner"]), 8, perturbation).rms_error[-1]


gradient = jax.jit(jax.grad(final_error))
directional = jax.jit(lambda x, direction: jax.jvp(final_error, (x,), (direction,))[1])


@pytest.mark.parametrize("name", INPUTS)
def test_both_modes_match_finite_differences(name):
    x, rng = jax.tree.map(np.asarray, INPUTS), np.random.default_rng(1)
    direction = jax.tree.map(np.zeros_like, x)
    direction[name] = jax.tree.map(lambda leaf: np.asarray(rng.normal(size=leaf.shape)), x[name])
    ends = [final_error(jax.tree.map(lambda a, b, h=h: a + h * b, x, direction)) for h in (1e-7, -1e-7)]
    expected = pytest.approx(float(ends[0] - ends[1]) / 2e-7, rel=1e-4, abs=1e-10)
    assert ravel_pytree(gradient(x))[0] @ ravel_pytree(direction)[0] == expected
    assert directional(x, direction) == expected


def test_gradients_are_finite_at_zero_error():
    still = jax.tree.map(np.zeros_like, INPUTS) | {"learner": jax.tree.map(np.asarray, INPUTS["learner"])}
    assert final_error(still) == 0
    assert np.isfinite(ravel_pytree(gradient(still))[0]).all()
    assert np.isfinite(directional(still, jax.tree.map(np.ones_like, still)))


@pytest.mark.long(compiling=True)
def test_the_gradient_of_a_long_run_is_planned_within_a_gibibyte():
    def error(learner):
        return jilc.simulate(jilc.examples.paper(200), learner, 1000).rms_error[-1]

    planned = jax.jit(jax.grad(error)).lower(jilc.AdaptiveILC()).compile().memory_analysis()
    assert planned.temp_size_in_bytes < 2**28


def test_divergence_is_a_status_and_spoils_nothing():
    def run(kp, b):
        return jilc.simulate(cases.problem(a=0.0, b=b), jilc.PILC(kp), 400)

    gains = jnp.array([0.01, 11.0])
    runs = jax.vmap(run, (0, None))(gains, 1.0)
    # The error is multiplied by -10 in each trial, and must pass a million times its first size.
    assert runs.status.diverged_at.tolist() in ([-1, 6], [-1, 7])
    assert np.isinf(runs.rms_error[1, 7:]).all() and np.isfinite(runs.u).all()
    assert runs.rms_error[0, -1] == pytest.approx(runs.rms_error[0, 0] * 0.99**400)

    def total(b):
        runs = jax.vmap(run, (0, None))(gains, b)
        return jnp.sum(jnp.where(runs.status.ok, runs.rms_error[:, -1], 0))

    assert jax.grad(total)(1.0) == pytest.approx(-4 * 0.99**399 * runs.rms_error[0, 0])


def test_a_run_that_meets_nan_leaves_the_gradient_of_the_batch_alone():
    def total(lam, b, heights):
        def final(height):
            plant = jilc.NARX(lambda t, y, u, b: b * jnp.sqrt(1 + u[0]) - b, 0, 0, params=b)
            run = jilc.simulate(jilc.Problem(plant, height * cases.REFERENCE), jilc.AdaptiveILC(lam), 3)
            return jnp.where(run.status.ok, run.rms_error[-1], 0)

        return jnp.sum(jax.vmap(final)(heights))

    slopes = jax.jit(jax.grad(total, (0, 1)))
    mixed, doubled = (np.array(slopes(1.0, 2.0, jnp.array([0.5, other]))) for other in (-50.0, 0.5))
    assert np.all(doubled != 0)
    np.testing.assert_allclose(mixed, doubled / 2, rtol=1e-12)


def test_a_plant_that_returns_nan_has_diverged():
    problem = jilc.Problem(jilc.NARX(lambda t, y, u, p: jnp.log(1 + u[0]), 0, 0), -5 * cases.REFERENCE)
    run = jilc.simulate(problem, jilc.PILC(1.0), 3)
    assert str(run.status) == "diverged at trial 1"
    assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(run))


def test_mapping_over_keys_equals_a_loop():
    def errors(key):
        return jilc.simulate(cases.problem(), jilc.AdaptiveILC(), cases.TRIALS, cases.NOISE, key).rms_error

    keys = jax.random.split(jax.random.key(0), 3)
    np.testing.assert_allclose(jax.vmap(errors)(keys), [errors(key) for key in keys], rtol=1e-10)


def test_new_values_reuse_the_compiled_program():
    traces = []

    def counted(t, y, u, p):
        traces.append(t)
        return cases.lag(t, y, u, p)

    problems = [cases.problem(counted, a=a) for a in (0.5, 0)]
    jilc.simulate(problems[0], jilc.PILC(0.5), 3, cases.NOISE, key=0)
    before = len(traces)
    jilc.simulate(problems[1], jilc.PILC(1), 3, jilc.Disturbance(w=0, delta=np.float32(2)), key=1)
    assert len(traces) == before


def test_the_loss_is_the_log_of_the_error_and_finite_at_zero():
    def loss(kp, height):
        return jilc.simulate(
            cases.problem(a=0.0).replace(reference=height * cases.REFERENCE), jilc.PILC(kp), 6
        ).loss

    both = jax.jit(jax.value_and_grad(loss))
    first = np.sqrt(np.mean(cases.REFERENCE[1:] ** 2))
    assert both(0.25, 1.0) == pytest.approx((np.log(first * 0.75**6), -6 / 0.75))
    assert np.isfinite([both(1.0, 1.0), both(0.5, 0.0)]).all()


def root(t, y, u, p):
    return p["b"] * (jnp.sqrt(1 - u[0]) - 1)


@pytest.mark.parametrize(
    ("problem", "law", "starts"),
    [
        (cases.problem(), lambda x: jilc.PILC(jnp.exp(x)), [1.5, 4.0, 20.0]),
        (cases.problem(), jilc.PILC, [-9.0, 9.0]),
        (cases.problem(root, b=-1.5), jilc.PILC, [3.0, 20.0]),  # Its first update already gives NaN.
        (cases.problem(), lambda x: jilc.AdaptiveILC(jnp.exp(-x), theta0=0.1, theta_max=0.1), [5.0, 9.0]),
    ],
)
def test_a_descent_from_a_diverging_gain_reaches_a_stable_one(problem, law, starts):
    def loss(x):
        run = jilc.simulate(problem, law(x), 30)
        return run.loss, run

    slopes = jax.jit(jax.value_and_grad(loss, has_aux=True))
    for x in starts:
        (worst, run), _ = slopes(x)
        assert run.status.diverged and np.isfinite(worst)
        for step in range(120):
            (value, run), slope = slopes(x)
            x -= 0.4 * 0.99**step * float(np.sign(slope))
        assert run.rms_error[-1] < 0.01 * run.rms_error[0] and value < worst


@pytest.mark.parametrize("law", [jilc.AdaptiveILC(), cases.LEARNERS["adaptive norm-optimal"]])
def test_an_infinite_cap_survives_weight_decay(law, tmp_path):
    def step(learner, adamw=optax.adamw(1e-3)):  # noqa: B008
        updates, _ = adamw.update(jax.tree.map(jnp.zeros_like, learner), adamw.init(learner), learner)
        return optax.apply_updates(learner, updates)

    def loss(learner):
        return jilc.simulate(cases.problem(), learner, cases.TRIALS).loss

    for stepped in (step(step(law)), jax.jit(step)(law)):
        assert stepped.theta_max == np.inf and not np.isnan(ravel_pytree(stepped)[0]).any()
    assert jax.jit(lambda law: loss(step(law)))(law) == pytest.approx(float(loss(law)), rel=1e-4)
    jilc.save(tmp_path / "stepped.json", stepped)
    with pytest.raises(jilc.InputError, match="theta_max"):
        law.replace(theta_max=np.nan)
