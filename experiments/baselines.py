"""Algorithm 1 as one would first write it, in NumPy and in plain JAX. The benchmarks compare with these."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jilc

LEVEL = 0.01
Parameters = dict[str, Any]
TABLE_1: Parameters = {"lam": 1.0, "gamma": (0.8, 0.14, 0.06), "mu1": 1.0, "mu2": 1e-3, "theta_max": np.inf}
EPSILON, THETA0 = 0.01, 0.9


def numpy_run(reference: np.ndarray, w: np.ndarray, delta: np.ndarray) -> float:
    """Table 1 on the paper's plant: the last trial's RMS error."""
    T, (g1, g2, g3), mu1, mu2 = w.shape[1], TABLE_1["gamma"], TABLE_1["mu1"], TABLE_1["mu2"]
    theta, u, du, older = np.tril(np.full((T, T), THETA0)), np.zeros(T), np.zeros(T), np.zeros(T)
    for k in range(len(w)):
        y = np.zeros(T + 2)
        y[1] = 1.5 + delta[k]
        for t in range(T):
            carried = np.cos(y[t + 1]) * np.sin(u[t - 1]) if t else 0.0
            y[t + 2] = np.sin(y[t + 1]) + np.cos(y[t]) + (t + 1) / (t + 2) * u[t] + carried + w[k, t]
        e = reference[1:] - y[2:]
        if k:
            theta *= mu1 / (mu1 + mu2)
            theta += np.tril(np.outer((older - e - theta @ du) / (mu1 + mu2 + np.cumsum(du**2)), du))
            np.fill_diagonal(theta, np.where(np.diag(theta) < EPSILON, THETA0, np.diag(theta)))
        target = (g1 + g2) * e + g3 * older
        for t in range(T):
            rest = target[t] - g1 * theta[t, :t] @ du[:t]
            du[t] = g1 * theta[t, t] * rest / (TABLE_1["lam"] + (g1 * theta[t, t]) ** 2)
        u, older = u + du, e
    return float(np.sqrt(np.mean(e**2)))


def draw(key: Array, trials: int, horizon: int) -> tuple[Array, Array]:
    both = jax.random.uniform(key, (trials + 1, horizon + 1), minval=-LEVEL, maxval=LEVEL)
    return both[:, 1:], both[:, 0]


def plain_run(problem: jilc.Problem, by_solve: bool = False) -> Callable[[Parameters, Array, Array], Array]:
    """A function (parameters, w, delta) -> final RMS error. The input law is a scan or a solve."""
    f, T, reference = problem.plant.f, problem.horizon, jnp.asarray(problem.reference)
    steps, eye = jnp.arange(T), jnp.eye(T, dtype=bool)

    def outputs(u: Array, w: Array, delta: Array) -> Array:
        def step(past: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[tuple[Array, Array], Array]:
            y = f(row[0], past, row[1:3], None) + row[3]
            return (y, past[0]), y

        rows = (steps, u, jnp.append(0.0, u[:-1]), w)
        return jax.lax.scan(step, (float(problem.plant.y0) + delta, jnp.zeros(())), rows)[1]

    def run(p: Parameters, w: Array, delta: Array) -> Array:
        lam, mu1, mu2, cap = (jnp.broadcast_to(p[name], T) for name in ("lam", "mu1", "mu2", "theta_max"))
        g1, g2, g3 = (jnp.broadcast_to(weight, T) for weight in p["gamma"])

        def trial(carry: tuple[Array, ...], row: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
            (theta, u, du, older), (k, w, delta) = carry, row
            e = reference[1:] - outputs(u, w, delta)
            theta = theta * jnp.where(k > 0, mu1 / (mu1 + mu2), 1)[:, None]
            theta += jnp.tril(jnp.outer((older - e - theta @ du) / (mu1 + mu2 + jnp.cumsum(du**2)), du))
            diagonal = jnp.minimum(jnp.where(jnp.diag(theta) < EPSILON, THETA0, jnp.diag(theta)), cap)
            theta = jnp.where(eye, diagonal, theta)
            price = lam * jnp.asarray(p["anneal"])[k] if "anneal" in p else lam
            gain = g1 * diagonal / (price + (g1 * diagonal) ** 2)
            target = gain * ((g1 + g2) * e + g3 * older)
            if by_solve:
                below = (gain * g1)[:, None] * theta
                du = jax.scipy.linalg.solve_triangular(below, target, lower=True, unit_diagonal=True)
            else:

                def choose(du: Array, t: Array) -> tuple[Array, None]:
                    return du.at[t].set(target[t] - gain[t] * g1[t] * theta[t] @ du), None

                du = jax.lax.scan(choose, jnp.zeros(T), steps)[0]
            return (theta, u + du, du, e), jnp.sqrt(jnp.mean(e**2))

        first = jnp.where(eye, jnp.minimum(THETA0, cap), jnp.tril(jnp.full((T, T), THETA0)))
        return jax.lax.scan(trial, (first, *jnp.zeros((3, T))), (jnp.arange(len(w)), w, delta))[1][-1]

    return run
