"""Every real vector gives a valid learner, and `margin_19` has the sign of (19)."""

import itertools
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jilc
from tests import cases

BETA_F = 1.25
EVERYTHING = ["lam", "gamma", "mu1", "mu2", "theta_max", "theta0", "epsilon"]


def problem():
    return cases.problem(bounds=jilc.Bounds(0.5, BETA_F))


def vectors(size, count=60):
    """Near the start, far from it, and in the corners."""
    rng = np.random.default_rng(0)
    spread = rng.uniform(-1, 1, (count, size)) * np.geomspace(1, 50, count)[:, None]
    return np.concatenate(
        [spread, rng.choice([-50.0, 50.0], (count, size)), np.outer([-50, 50], np.ones(size))]
    )


def meets_19(learner, beta_f=BETA_F):
    """At each step, in exact fractions of the stored numbers."""
    rows = np.broadcast_arrays(*map(np.atleast_1d, (learner.lam, learner.theta_max, *learner.gamma)))
    for lam, cap, first, *rest in (map(Fraction, step.tolist()) for step in np.transpose(rows)):
        recent = first + sum(rest[:1])
        if not (recent > sum(rest[1:]) and lam > first * recent * Fraction(beta_f) * cap):
            return False
    return True


def each_of(learners, count):
    learners = jax.tree.map(np.asarray, learners)
    return (jax.tree.map(lambda leaf, i=i: leaf[i], learners) for i in range(count))


@pytest.mark.parametrize("double", [True, False])
@pytest.mark.parametrize(
    ("free", "schedule", "gamma"),
    [
        (None, False, [0.8, 0.14, 0.06]),
        (EVERYTHING, True, [0.1, 0.1, 0.4, 0.4]),
        (["gamma", "theta_max"], True, [0.8, 0.14, 0.06]),
    ],
)
def test_every_vector_meets_19(free, schedule, gamma, double):
    with jax.enable_x64(double):
        x0, build = jilc.parameterise(problem(), jilc.AdaptiveILC(gamma=gamma), free=free, schedule=schedule)
        points = vectors(len(x0))
        learners = jax.jit(jax.vmap(build))(points)
        slopes = jax.jit(jax.vmap(jax.grad(lambda x: jilc.margin_19(build(x), BETA_F))))(points)
    assert learners.lam.dtype == (jnp.float64 if double else jnp.float32) and np.isfinite(slopes).all()
    assert learners.gamma.shape[2:] == (cases.T,) * schedule
    for learner in each_of(learners, len(points)):
        assert meets_19(learner.replace())  # Replacing runs the constructor's checks.


@pytest.mark.parametrize("name", ["pd", "frequency", "filtered"])
def test_other_laws_start_where_they_were_and_stay_valid(name):
    start = cases.LEARNERS[name].replace(**{"lam": 2.0} if name == "filtered" else {})
    x0, build = jilc.parameterise(problem(), start)
    for old, new in zip(jax.tree.leaves(start), jax.tree.leaves(jax.jit(build)(x0)), strict=True):
        np.testing.assert_allclose(new, old, rtol=0.02, atol=1e-3)
    points = vectors(len(x0), 10)
    for learner in each_of(jax.jit(jax.vmap(build))(points), len(points)):
        assert np.isfinite(np.hstack([np.ravel(x) for x in jax.tree.leaves(learner.replace())])).all()


def test_a_family_is_held_to_its_largest_gain():
    x0, build = jilc.parameterise([problem(), cases.problem(b=3.0)], jilc.AdaptiveILC())
    assert meets_19(build(x0 - 50), 3.0)
    with pytest.raises(jilc.InputError, match="vmap"):
        build(np.zeros((2, len(x0))))


def test_the_margin_is_positive_exactly_where_19_holds():
    margin = jax.jit(jilc.margin_19)
    for lam, older, cap in itertools.product((0.5, 1.2, 4.0), (0.3, 0.9, 1.1), (0.5, 1.0, 2.0)):
        learner = jilc.AdaptiveILC(lam, [0.8, 0.2, older], theta0=0.5, theta_max=cap)
        assert (margin(learner, BETA_F) > 0) == meets_19(learner)
    learner = jilc.AdaptiveILC(1.5, [0.8, 0.2, 0.1], theta_max=1.0)
    value, slopes = jax.value_and_grad(margin)(learner, BETA_F)
    assert (value, slopes.lam, slopes.theta_max) == pytest.approx((np.log(1.5), 1 / 1.5, -1))
    assert -100 < margin(learner.replace(theta_max=np.inf), BETA_F) < 0
    with pytest.raises(jilc.InputError, match="not on PILC"):
        jilc.margin_19(jilc.PILC(1.0), BETA_F)
