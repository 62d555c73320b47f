"""Proved bounds against closed forms, and plants that must not be proved."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jilc
from jilc.certificate.proof import Prover
from tests import cases

LAW = jilc.AdaptiveILC(lam=1.2, theta0=np.eye(1, cases.T)[0], theta_max=1.0)
NEAR_ONE, GENTLE = jilc.Bounds(0.9, 1.1), jilc.Bounds(0.9, 1.1, 1.2)


def plant(f, bounds=None, **options):
    """`f` gets y(t) and u(t)."""
    narx = jilc.NARX(lambda t, y, u, p: f(y[0], u[0]), 0, 0)
    return jilc.Problem(narx, cases.REFERENCE / 4, bounds=bounds, **{"delay": 0} | options)


def first(t, x, p):
    return x[0]


def cubic(y, u):
    return 0.8 * y - 0.8 * y**3 + u


def bell(x):
    return jnp.exp(-(x**2))


def assert_tight(bounds, low, high):
    assert low - 0.02 * abs(low) <= bounds.gain_min <= low
    assert high <= bounds.gain_max <= high + 0.02 * abs(high)


WAVE = 1 + 0.6 * np.sin(np.arange(50) / 6)
TRUE_GAINS = {"paper": (1 / 2, 50 / 51), "smooth": (WAVE.min(), WAVE.max() + 0.2)}


@pytest.mark.parametrize("name", TRUE_GAINS)
def test_the_examples_gains_are_enclosed_tightly(name):
    bounds = jilc.prove_bounds(jilc.examples.BY_NAME[name](), jilc.examples.disturbance(name))
    assert_tight(bounds, *TRUE_GAINS[name])
    steepest = max(2**0.5, TRUE_GAINS[name][1])
    assert steepest <= bounds.slope_max <= 1.02 * steepest


@pytest.mark.long
@pytest.mark.parametrize("name", TRUE_GAINS)
def test_without_declarations_the_examples_are_tuned_and_proved(name):
    problem, noise = jilc.examples.BY_NAME[name]().replace(bounds=None), jilc.examples.disturbance(name)
    result = jilc.tune(problem, None, 30, noise, method="evolution", budget=0.05, advise=False)
    found, law = result.certificate, result.learner
    assert result.feasible and found.proved and found.beta_f_source == "proved"
    assert_tight(found.proof.bounds, *TRUE_GAINS[name])
    assert law.lam > law.gamma[0] * law.gamma[:2].sum() * TRUE_GAINS[name][1] * law.theta_max


@pytest.mark.long
def test_the_tuner_allows_for_a_proved_gain_that_no_trial_meets():
    problem = plant(lambda y, u: 0.5 * y + u + 0.5 * jnp.maximum(u - 30, 0))
    result = jilc.tune(problem, None, 5, free="lam", method="evolution", budget=0.05, advise=False)
    assert result.certificate.proved and result.certificate.beta_f == pytest.approx(1.5)


# The plant, the range of its gain, and the largest slope along y.
TAME = {
    "a rational term": (lambda y, u: 3 * y / (1 + y**2) + u + 0.2 * jnp.sin(u), 0.8, 1.2, 3),
    "a negative gain": (lambda y, u: 4 * jnp.sqrt(1 + y**2) - u - jnp.arctan(u), -2, -1, 4),
    "kinks": (lambda y, u: 5 * jnp.abs(y) + 0.3 * u + jnp.clip(u, -1, 1), 0.3, 1.3, 5),
    "branches that meet": (lambda y, u: jnp.where(u > 0.1, 3 * u - 0.2, u) + 4 * y, 1, 3, 4),
    "three pieces": (lambda y, u: u + jnp.select([u < -1, u < 1], [-1.0, u], 1.0) + 3 * y, 1, 2, 3),
    "a dead zone": (lambda y, u: u + 2 * jnp.sign(y) * jnp.maximum(jnp.abs(y) - 0.2, 0), 1, 1, 2),
    "a table": (lambda y, u: u + jnp.interp(u, np.arange(3.0), np.array([0, 2, 1.5])) + 3 * y, 0.5, 3, 3),
    "a network": (lambda y, u: u + jax.nn.softplus(u) + 3 * jax.nn.elu(y), 1, 2, 3),
    "a hidden slope": (lambda y, u: u + jax.lax.stop_gradient(u + 3 * y), 2, 2, 3),
}


@pytest.mark.parametrize("name", TAME)
def test_bounds_have_their_closed_forms(name):
    f, low, high, slope = TAME[name]
    bounds = jilc.prove_bounds(plant(f))
    assert_tight(bounds, low, high)
    assert slope <= bounds.slope_max <= 1.02 * slope


def outside_jax(y):
    return jax.pure_callback(np.tanh, jax.ShapeDtypeStruct((), y.dtype), jax.lax.stop_gradient(y))


WILD = {
    "a cubic": (cubic, r"along y\(t\). It is -\d"),
    "a faint cubic": (lambda y, u: u + 1e-200 * y**3, r"along y\(t\)"),
    "a product": (lambda y, u: u * (1 + 0.1 * jnp.sin(y)), r"along y\(t\)"),
    "a chirp": (lambda y, u: u + jnp.sin(y**2), "no bound far away"),
    "a pole": (lambda y, u: u + 1e-9 / (y - 700), r"y\(t\) = (700|699.99)"),
    "a root": (lambda y, u: u + jnp.sqrt(jnp.abs(y - 5)), r"y\(t\) = (5|4.99)"),
    "a small jump": (lambda y, u: u + jnp.where(y > 1e3, y + 1e-9, y), r"jump at y\(t\) = 1000"),
    "a jump at one point": (lambda y, u: u + jnp.where(y == 7, 0, y), r"jump at y\(t\) = 7"),
    "a safe quotient": (lambda y, u: u + jnp.where(y == 0, 0, y / abs(jnp.where(y == 0, 1, y))), "jump"),
    "a quantiser": (lambda y, u: u + jnp.round(y) / 10, "jump"),
    "a hole that cancels": (lambda y, u: u + 0 * jnp.log(y + 50), "undefined"),
    "a saturation": (lambda y, u: jnp.tanh(u / 30), "vanishes"),
    "an unknown function": (lambda y, u: u + jax.lax.lgamma(2 + jnp.tanh(y)), "does not know lgamma"),
    "a callback": (lambda y, u: u + outside_jax(y), "does not know pure_callback"),
    "a coarse type": (lambda y, u: u + y.astype(jnp.float16).astype(y.dtype), "does not know rounding"),
}


@pytest.mark.parametrize("name", WILD)
def test_it_says_why_it_cannot_prove(name):
    f, words = WILD[name]
    with pytest.raises(jilc.NotProved, match=words):
        jilc.prove_bounds(plant(f))


def test_the_point_shows_a_large_slope():
    with pytest.raises(jilc.NotProved) as failure:
        jilc.prove_bounds(plant(cubic))
    assert abs(jax.grad(cubic)(failure.value.point["y(t)"], 0.0)) > 1e6


@pytest.mark.parametrize("bounds", [None, NEAR_ONE])
def test_the_cubic_plant_is_proved_on_a_box_only(bounds):
    found = jilc.certify(plant(cubic, bounds), LAW)
    assert found.verdict == "met, as evidence only" and found.unmet == ("bounded slopes",)
    (low, high), text = found.proof.box["y(t)"], str(found)
    assert low < 0 and high > cases.REFERENCE.max() / 4 and not found.proved
    assert f"only for y(t) from {low:g} to {high:g}" in text and "Nothing shows that learning stays" in text
    assert json.loads(json.dumps(found.summary(), allow_nan=False))["proof"]["box"]["y(t)"] == [low, high]


SPIKES = {
    "a step": (lambda y, u: 5e-6 * jnp.tanh((u - 12345.678) / 1e-6), NEAR_ONE),
    "a dip": (lambda y, u: -5e-7 * jnp.arctan((u + 77.7) / 1e-6), NEAR_ONE),
    "a bell": (lambda y, u: 5e-6 * bell((u - 1000) / 1e-6), NEAR_ONE),
    "a ramp": (lambda y, u: 5 * jnp.clip(u - 1e6, 0, 1e-6), NEAR_ONE),
    "a slanted step": (lambda y, u: 5e-6 * jnp.tanh((u + 0.37 * y - 1000) / 1e-6), NEAR_ONE),
    "a gain at one output": (lambda y, u: 3 * jnp.tanh(u) * bell((y - 40.1) / 1e-6), NEAR_ONE),
    "along the output": (lambda y, u: 5e-5 * bell((y - 1000) / 1e-6), GENTLE),
}


@pytest.mark.parametrize("name", SPIKES)
def test_a_narrow_spike_refutes_a_declaration(name):
    spike, bounds = SPIKES[name]
    proof = Prover(plant(lambda y, u: 0.5 * y + u + spike(y, u)), None, bounds).everywhere
    assert "is refuted" in proof.contradiction and not proof.confirms


def test_a_spike_in_a_state_refutes_slope_max():
    def update(t, x, u, p):
        return 0.5 * x + u + SPIKES["along the output"][0](x, u)

    problem = jilc.Problem(jilc.StateSpace(update, first, [0.0]), cases.REFERENCE)
    assert "slope_max = 1.2 is refuted" in Prover(problem, None, GENTLE).everywhere.contradiction


def test_a_declaration_that_overlooks_a_spike_is_not_guaranteed():
    found = jilc.certify(plant(lambda y, u: 0.5 * y + u + SPIKES["a bell"][0](y, u), NEAR_ONE), LAW)
    assert found.holds and not found.guaranteed and found.unmet == ("the bounds everywhere",)
    assert "u(t) = 999.99999" in str(found)


def test_a_declaration_that_is_not_confirmed_is_trusted():
    """The proof does not know that sin² + cos² is 1, and the sum has no period that it could see."""
    problem = plant(
        lambda y, u: u + 0.5 * (jnp.sin(u + jnp.tanh(u)) ** 2 + jnp.cos(u + jnp.tanh(u) + 1e-9) ** 2 - 1),
        NEAR_ONE,
    )
    found = jilc.certify(problem, LAW)
    assert found.guaranteed and not found.proved and "are taken on trust" in str(found)
    assert "It is proved" not in str(found)


def test_a_box_bounds_states_and_inputs():
    problem = plant(lambda y, u: cubic(y, u) + u**3)
    bounds = jilc.prove_bounds(problem, states=(-1, 3), inputs=(0.5, 1))
    assert_tight(bounds, 1.75, 4)
    assert 20.8 <= bounds.slope_max <= 21.2


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"states": 1.0}, "pair"),
        ({"states": (1, -1)}, "Swap"),
        ({"states": ([0, 0], [1, 1])}, "one number, or 1"),
        ({"inputs": (0, np.nan)}, "inputs"),
        ({"budget": 0}, "budget"),
    ],
)
def test_bad_arguments_are_named(options, words):
    with pytest.raises(jilc.InputError, match=words):
        jilc.prove_bounds(cases.problem(), **options)


def test_several_axes_are_refused():
    with pytest.raises(jilc.InputError, match="does not cover"):
        jilc.prove_bounds(jilc.Problem(jilc.NARX(lambda t, y, u, p: u[0], 0, 0, inputs=2), np.ones((9, 2))))


def test_every_plant_that_can_be_drawn_is_covered():
    problem, models = cases.problem(), {"a": np.array([0.5, -7.0, 0.1]), "b": np.array([1.0, 2.0, 0.7])}
    assert_tight(jilc.prove_bounds(problem, jilc.Disturbance(params={"b": 0.2})), 0.8, 1.2)
    assert_tight(jilc.prove_bounds(problem, jilc.Realization(params={"a": 0.5, "b": 3.0})), 3, 3)
    bounds = jilc.prove_bounds(problem, jilc.Disturbance(models=models, params={"b": 0.1}))
    assert_tight(bounds, 0.6, 2.1)
    assert bounds.slope_max >= 7
    for wild, words in (
        (jilc.Disturbance(params={"b": 0.01}, kind="gaussian"), "input gain"),
        (jilc.Disturbance(sampler=lambda key, trials, horizon: jilc.Realization()), "sampler"),
    ):
        with pytest.raises(jilc.NotProved, match=words):
            jilc.prove_bounds(problem, wild)


def test_the_gain_is_followed_through_a_delay():
    """u(t) meets the first gain at t + 2, and the second at t + 3. The last three inputs reach no output."""

    def update(t, x, u, p):
        return jnp.array([0.5 * x[0] + (t + 1) * x[1], (2 + jnp.sin(t)) * u])

    late = jilc.Delayed(jilc.StateSpace(update, first, np.zeros(2)), 2)
    t = np.arange(cases.T - 3)
    gains = (2 + np.sin(t + 2)) * (t + 4)
    assert_tight(jilc.prove_bounds(jilc.Problem(late, cases.REFERENCE)), gains.min(), gains.max())


def test_an_ode_is_proved_through_its_substeps():
    """The gain is largest where the pendulum is upside down, and least where it hangs."""

    def rhs(t, x, u, p):
        return jnp.array([x[1], u - 9 * jnp.sin(x[0])])

    bounds = jilc.prove_bounds(jilc.Problem(jilc.ODE(rhs, first, [0.0, 0], 0.1, substeps=3), cases.REFERENCE))
    assert_tight(bounds, (1 - np.cos(0.3)) / 9 * (1 + 1e-5), (np.cosh(0.3) - 1) / 9 * (1 - 1e-5))


def test_it_gives_up_at_its_budget():
    with pytest.raises(jilc.NotProved, match="budget"):
        jilc.prove_bounds(jilc.examples.paper(), budget=1e-4)
    endless = plant(lambda y, u: u + jax.lax.fori_loop(0, 10**5, lambda i, x: jnp.sin(x), y))
    with pytest.raises(jilc.NotProved, match="budget"):
        jilc.prove_bounds(endless, budget=0.05)


def test_no_budget_gives_false_bounds():
    problem, outcomes = plant(lambda y, u: u + 0.3 * jnp.sin(u) * jnp.cos(u + y)), set()
    for budget in np.geomspace(1e-4, 0.1, 16):
        proof = Prover(problem, None, None, budget=budget).everywhere
        outcomes.add(proof.bounds is None)
        assert "budget" in proof.fault if proof.fault else proof.gains[0] <= 0.7 and proof.gains[1] >= 1.3
    assert outcomes == {True, False}
