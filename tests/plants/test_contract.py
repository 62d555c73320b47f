"""What every plant must do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jilc
from jilc.fitting.data.records import Units
from jilc.fitting.models.general import GeneralModel, shapes
from tests import cases


def update(t, x, u, p):
    return jnp.array([p["a"] * x[0] + jnp.tanh(x[1]), 0.3 * x[1] + u])


def first(t, x, p):
    return x[0]


def general():
    rng = np.random.default_rng(0)
    params = {name: rng.uniform(-0.1, 0.1, shape) for name, shape in shapes(2, 2, 3).items()}
    units = Units(*np.array([0.0, 1.0, 0.0, 1.0]))
    return GeneralModel(params | {"B": np.ones(2)}, units, None, False, 0, cases.T, None)


PLANTS = {
    "narx": (cases.problem(cases.bent).plant, 0),
    "state space": (jilc.StateSpace(update, first, [0.0, 0.0], {"a": 0.4}), 1),
    "ode": (jilc.ODE(lambda t, x, u, p: u - p["a"] * jnp.sinh(x), first, [0.0], 0.5, {"a": 1.5}), 0),
    "continuous": (jilc.from_lti(([-3.0], [1, 2]), dt=0.5), 0),
    "discrete": (jilc.from_lti(([1.0], [1, -0.5, 0.1, 0.01], 0.1)), 2),
    "delayed": (jilc.Delayed(cases.problem().plant, 3), 3),
    "fitted": (general(), 0),
}
U = np.cos(np.arange(cases.T))


@pytest.fixture(params=PLANTS)
def case(request):
    plant, delay = PLANTS[request.param]
    return jilc.Problem(plant, cases.REFERENCE), delay


def test_its_delay_is_found(case):
    problem, delay = case
    G = np.asarray(jilc.linearise(problem, U))
    assert problem.delay == delay
    assert not np.triu(G, 1 - delay).any() and np.diagonal(G, -delay).all()


def test_its_slopes_match_finite_differences(case):
    problem, _ = case
    moved = (jilc.respond(problem, U + 1e-6 * U[::-1]) - jilc.respond(problem, U - 1e-6 * U[::-1])) / 2e-6
    np.testing.assert_allclose(jilc.linearise(problem, U) @ U[::-1], moved[1:], atol=1e-8)


def test_gradients_reach_its_params(case):
    problem, delay = case

    def power(size):
        params = jax.tree.map(lambda leaf: leaf * size**leaf.size, problem.plant.params)
        changed = jilc.Problem(problem.plant.with_params(params), cases.REFERENCE)
        assert changed.delay == delay
        return jnp.sum(jilc.respond(changed, U) ** 2)

    both = jax.jit(jax.value_and_grad(power))
    assert both(1.0)[1] == pytest.approx(float(both(1 + 1e-6)[0] - both(1 - 1e-6)[0]) / 2e-6, rel=1e-6)


def test_upsets_are_in_the_units_of_the_output(case):
    problem, _ = case
    w = np.zeros((2, cases.T))
    w[0, -1] = 0.25
    perturbation = jilc.Realization(w=w, delta=[0.0, 0.125])
    y = (
        jilc.simulate(problem, jilc.PILC(0.0), 1, perturbation, history=True).history.y
        - jilc.respond(problem)[None]
    )
    np.testing.assert_allclose([y[0, -1], y[1, 0]], [0.25, 0.125], rtol=1e-9)


@pytest.mark.long(compiling=True)
def test_it_is_learned_in_a_batch_of_random_plants(case):
    problem, _ = case
    learner = jilc.NormOptimalILC(jilc.linearise(problem), lam=0.01)
    found = jilc.study(problem, learner, cases.TRIALS, jilc.Disturbance(params=0.004), samples=4)
    assert np.all(found.final_rms < 0.05 * found.rms_error[:, 0])
    assert len(set(found.final_rms)) == 4
    np.testing.assert_allclose(found.replay(3).rms_error, found.rms_error[3], rtol=1e-6, atol=1e-13)
