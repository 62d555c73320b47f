"""The linear model of several axes.

Each output has its own poles, and a numerator and a delay for each input.

y(t+1) + a₁·y(t) + ... = Σⱼ (b₁ⱼ·uⱼ(t) + b₂ⱼ·uⱼ(t-1) + ...) + c
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jilc.checks import Value
from jilc.fitting.models.general import WARM_UP, FittedModel, Layout, Structure
from jilc.fitting.shapes import PerChannel
from jilc.plants.base import Sample, Step

State = Float[Array, "outputs states"]


class LinearPaths(FittedModel):
    """In observer form, with a row of states for each output. The first state of a row is the output.

    Attributes:
        params: `a` and `x0` [outputs, states], `b` [outputs, states, inputs], and `c` [outputs].
    """

    params: dict[str, Value]
    dt: float | None = eqx.field(static=True)

    @property
    def structures(self) -> tuple[Structure, ...]:  # type: ignore[override]
        """Without paths, whose delays lie among the states."""
        return tuple(Structure(Layout(int(np.count_nonzero(a))), ()) for a in self.params["a"])

    @property
    def holds(self) -> list[int]:
        return [0] * len(self.params["a"])

    @property
    def warm_up(self) -> int:
        return WARM_UP + 3 * self.params["a"].shape[1]

    def state_scales(self, outputs: PerChannel) -> Value:
        return outputs[:, None]

    def start(self, delta: Sample) -> tuple[State, Sample]:
        # As if each output had been δ higher all along.
        later = jnp.cumsum(self.params["a"][:, ::-1], axis=1)[:, ::-1]
        x = self.params["x0"] + delta[:, None] * (-later).at[:, 0].set(1)
        return x, x[:, 0]

    def step(self, t: Step, x: State, u: Sample, w: Sample) -> tuple[State, Sample]:
        driven = jnp.sum(self.params["b"] * u[None, None], axis=2) - self.params["a"] * x[:, :1]
        x = (jnp.pad(x[:, 1:], [(0, 0), (0, 1)]) + driven).at[:, 0].add(self.params["c"])
        return x, x[:, 0] + w
