"""The vectorised functions and random draws, against NumPy's and JAX's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jilc
from jilc.simulation.fast.blocks import realization_key
from jilc.simulation.fast.elementary import FUNCTIONS, vectorised
from jilc.simulation.threefry import unrolled
from tests import cases

AWKWARD = [
    0.0,
    -0.0,
    1.0,
    -1.0,
    np.inf,
    -np.inf,
    np.nan,
    1e22,
    -1e300,
    1e-300,
    709.0,
    -745.0,
    1e7,
    1.0000001e7,
]


def arguments(seed):
    rng = np.random.default_rng(seed)
    sizes = [10 ** rng.uniform(-reach, reach, 2000) for reach in (1, 8, 290)]
    near = [rng.integers(1, 10**6, 2000) * (np.pi / 2), 1 + rng.normal(size=2000) * 1e-9]
    return np.concatenate([*sizes, *near]) * rng.choice([-1, 1], 10000)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_is_within_a_few_units_in_the_last_place(name):
    given = [np.append(arguments(0), np.repeat(AWKWARD, len(AWKWARD)))]
    if name in ("pow", "atan2"):
        second = np.random.default_rng(1).uniform(-5, 5, 10000) if name == "pow" else arguments(1)[::-1]
        given.append(np.append(second, np.tile(AWKWARD, len(AWKWARD))))
    own = getattr(jax.lax, name)
    found = np.asarray(jax.jit(lambda *x: vectorised(own, *x))(*given))
    fast = np.asarray(FUNCTIONS[name].accurate(*given))
    assert fast.sum() > 2000
    np.testing.assert_allclose(found[~fast], np.asarray(own(*given))[~fast], rtol=1e-15)
    truth = getattr(np, name)(*(x[fast] for x in given))
    normal = (np.abs(truth) > 1e-305) | (truth == 0)  # XLA flushes smaller numbers to zero.
    np.testing.assert_array_max_ulp(found[fast][normal], truth[normal], 4)
    np.testing.assert_array_equal(np.signbit(found[fast]), np.signbit(truth))


def test_nested_code_is_rewritten_and_keeps_its_derivatives():
    def nested(x):
        inner = jax.jit(lambda x: jax.lax.cond(x > 0, jnp.sin, jnp.cos, x))
        return jax.lax.scan(lambda total, _: (total + inner(x), None), 0.0, length=2)[0]

    def fast(x):
        return vectorised(nested, x)

    assert "floor" in str(jax.make_jaxpr(fast)(1.0)) and "floor" not in str(jax.make_jaxpr(nested)(1.0))
    x = np.array([0.3, -2.0, 1e15])
    second = jax.jit(jax.vmap(jax.grad(jax.grad(fast))))(x)
    np.testing.assert_allclose(second, -2 * np.where(x > 0, np.sin(x), np.cos(x)), rtol=1e-14)


@pytest.mark.parametrize("kind", ["uniform", "gaussian"])
@pytest.mark.parametrize("double", [False, True])
def test_a_seed_names_the_numbers_that_jax_draws(kind, double):
    with jax.enable_x64(double):
        w = jilc.Disturbance(w=1.0, kind=kind).sample(cases.problem(), 5, root := jax.random.key(7)).w
        key, shape = jax.random.fold_in(jax.random.fold_in(root, 0), 5), (cases.T,)
        usual = (
            jax.random.normal(key, shape)
            if kind == "gaussian"
            else jax.random.uniform(key, shape, float, -1, 1)
        )
    assert np.array_equal(w[5], usual)


@pytest.mark.parametrize("draw", [jax.random.uniform, jax.random.normal])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_unrolled_generator_is_jax_s_own(draw, dtype):
    key = jax.random.key(2**40 + 7)
    own, usual = (draw(jax.random.fold_in(each, 5), (3, 7), dtype) for each in (unrolled(key), key))
    assert unrolled(key).dtype != key.dtype and np.array_equal(own, usual)
    assert realization_key(key, 5) == jax.random.fold_in(key, 5)
