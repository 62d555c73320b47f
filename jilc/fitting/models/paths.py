"""The linear model of several axes.

Each output has its own poles, and a numerator and a delay for each input.

y(t+1) + a₁·y(t) + ... = Σⱼ (b₁ⱼ·uⱼ(t) + b₂ⱼ·uⱼ(t-1) + ...) + c
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jilc.checks import Value
from jilc.plants.base import Plant, Sample, Step


class LinearPaths(Plant):
    """In observer form, with a row of states for each output. The first state of a row is the output.

    Attributes:
        params: `a` and `x0` [outputs, states], `b` [outputs, states, inputs], and `c` [outputs].
    """

    params: dict[str, Value]
    dt: float | None = eqx.field(static=True)

    def start(self, delta: Sample) -> tuple[Array, Sample]:
        # As if each output had been δ higher all along.
        later = jnp.cumsum(self.params["a"][:, ::-1], axis=1)[:, ::-1]
        x = self.params["x0"] + delta[:, None] * (-later).at[:, 0].set(1)
        return x, x[:, 0]

    def step(self, t: Step, x: Array, u: Sample, w: Sample) -> tuple[Array, Sample]:
        driven = jnp.sum(self.params["b"] * u[None, None], axis=2) - self.params["a"] * x[:, :1]
        x = (jnp.pad(x[:, 1:], [(0, 0), (0, 1)]) + driven).at[:, 0].add(self.params["c"])
        return x, x[:, 0] + w
