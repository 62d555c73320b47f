"""Programs on arrays, read as formulas. At a point, values and slopes must be those that JAX computes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.linalg import cho_factor, cho_solve

from jilc.numerics.intervals.arithmetic import Interval
from jilc.numerics.intervals.enclosure import enclose
from jilc.numerics.intervals.formulas import Budget, Graph, in_order
from jilc.numerics.intervals.reading import Known, Reader
from jilc.numerics.intervals.slopes import Differentiator

TICKS = 3
A = np.random.default_rng(0).normal(size=(4, 4))


def stacked_loop(t, x):
    def body(carry, row):
        return (jnp.sin(carry[1]) * row + x[0], carry[0] * x[1]), carry[0] + row

    carry, rows = lax.scan(body, (x[2], 0.5 * x[3]), x * t, reverse=True)
    return jnp.append(rows, jnp.array(carry))


PROGRAMS = {
    "products": lambda t, x: jnp.tanh(A @ x) @ jnp.outer(x, jnp.asarray(A)[t])[:, :3],
    "batches": lambda t, x: jnp.einsum("bij,bjk->kbi", (A * x[None]).reshape(2, 2, 4), A.reshape(2, 4, 2)),
    "moves": lambda t, x: jnp.pad(jnp.roll(x, 1)[::-1], 1).reshape(2, 3).T[1:] * jnp.tile(x[:2], (2, 1)),
    "indices": lambda t, x: jnp.append(x[np.array([3, 0, 0])] * x[t], jnp.take(x, t + 2, mode="clip")),
    "windows": lambda t, x: lax.dynamic_update_slice(x, lax.dynamic_slice(x**2, (t + 1,), (2,)), (t,)),
    "writes": lambda t, x: x.at[t].set(x[3] ** 2).at[np.array([0, 0, 9])].add(x[1:] * x[0]),
    "folds": lambda t, x: lax.cumsum(x, reverse=True) * jnp.cumprod(x) + x.max() - x.min() * x.prod(),
    "truths": lambda t, x: jnp.where((x > 0) & ~(x[0] > 0.3) | jnp.all(x < t), x, 2 * x**2),
    "choices": lambda t, x: jnp.select([x < -0.5, x[::-1] < t], [x**2, 2 * x], jnp.sin(x)),
    "a scan": stacked_loop,
    "a while": lambda t, x: lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, A @ c[1]), (0, x))[1],
    "branches": lambda t, x: lax.switch(t, [jnp.sin, jnp.exp], lax.cond(x[0] > 0, jnp.cos, jnp.square, x)),
    "solves": lambda t, x: cho_solve(cho_factor(A @ A.T + t * np.eye(4)), jnp.linalg.solve(A, x**2)),
    "a polynomial": lambda t, x: jnp.polyval(A[0], x) * jnp.linalg.norm(x) * jnp.mean(x),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_formulas_agree_with_jax(name):
    def f(t, x):
        return PROGRAMS[name](t, x).ravel()

    reader = Reader(graph := Graph(Budget(np.inf)))
    time, *variables = (graph.variable(name) for name in "tabcd")
    given = [Known(np.arange(TICKS), time), np.array(variables)]
    values = list(reader.formulas(reader.run(jax.make_jaxpr(f)(np.int64(0), np.zeros(4)), given)[0]))
    formulas = values + [Differentiator(2.0**-52).slope(value, x) for value in values for x in variables]

    t, x = np.arange(30) % TICKS, np.random.default_rng(1).normal(size=(30, 4))
    points = {name: Interval(at, at) for name, at in zip([time, *variables], [t, *x.T], strict=True)}
    found = enclose(in_order(formulas), points, len(t), Budget(np.inf))
    truth = jax.jit(jax.vmap(lambda t, x: jnp.append(f(t, x), jax.jacfwd(f, 1)(t, x))))(t, x)
    for end in np.moveaxis([found[formula] for formula in formulas], 1, 0):
        np.testing.assert_allclose(end.T, truth, rtol=1e-8, atol=1e-8, equal_nan=False)
