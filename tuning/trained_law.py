"""Train a small network as the law, over a family of plants, and score it on plants that it never met."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jilc

State = tuple[Array, ...]


def process(t: Array, y: Array, u: Array, p: dict[str, Array]) -> Array:
    return p["pole"] * y[0] + 0.1 * jnp.sin(2 * y[0]) + p["gain"] * (u[0] + p["bend"] * jnp.tanh(u[0]))


def task(seed: int) -> jilc.Problem:
    rng, t = np.random.default_rng(seed), np.linspace(0, np.pi, 41)
    params = {"pole": rng.uniform(0, 0.8), "gain": 2 ** rng.uniform(-1, 1), "bend": rng.uniform(-0.3, 0.6)}
    reference = sum(rng.uniform(-1, 1) * np.sin(n * t) for n in (1, 2, 5))
    return jilc.Problem(jilc.NARX(process, 0, 0, params=params), reference)


def lagged(x: Array) -> Array:
    """x(t), x(t-1) and x(t-2), on a new last axis."""
    return jnp.stack([jnp.concatenate([0 * x[:lag], x[: len(x) - lag]]) for lag in range(3)], axis=-1)


class Trained(jilc.Learner):
    """The network sets three gains on the error at each step, from how the plant has responded so far.

    Its outputs multiply the error, so a perfect trial stays as it is however long the learning goes on.
    """

    net: eqx.nn.MLP

    def init(self, u0: Array) -> State:
        sums = jnp.zeros((*u0.shape[1:], 3))
        return u0, 0 * u0, sums, sums

    def update(self, state: State, u: Array, e: Array) -> tuple[State, Array]:
        last_u, last_e, cross, power = state
        du, dy = jnp.diff(u - last_u, axis=0), jnp.diff(last_e - e, axis=0)
        cross, power = cross + jnp.sum(lagged(du) * dy[..., None], 0), power + jnp.sum(du**2, 0)[..., None]
        response = jnp.broadcast_to(jnp.arcsinh(cross / (power + 1e-6)), (*u.shape, 3))
        seen = jnp.concatenate([response, jax.nn.soft_sign(u**2)[..., None]], axis=-1)
        gains = jnp.vectorize(self.net, signature="(i)->(o)")(seen)
        step = 0.3 * e + 0.3 * jnp.sum(gains * lagged(e), axis=-1)
        return (u, e, cross, power), u + step


def untrained(seed: int = 0) -> Trained:
    return Trained(eqx.nn.MLP(4, 3, 12, 2, activation=jax.nn.soft_sign, key=jax.random.key(seed)))


family = [task(seed) for seed in range(32)]
noise = jilc.Disturbance(w=0.001)

if __name__ == "__main__":
    jilc.configure()
    result = jilc.tune(family, untrained(), trials=5, disturbance=noise)
    print(result)
    if result.feasible:
        jilc.save("jilc-out/trained.json", result.learner)
