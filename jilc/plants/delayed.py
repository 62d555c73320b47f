"""A dead time in front of any plant."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PyTree

from jilc.checks import count, instance
from jilc.plants.base import Plant, Scalar, Step


class Delayed(Plant):
    """`plant`, with its input arriving `samples` steps late. Until then it gets zero."""

    plant: Plant
    samples: int = eqx.field(static=True, converter=lambda n: count("The delay in samples", n))

    def __check_init__(self) -> None:
        instance("plant", self.plant, Plant, "a jilc plant")

    @property
    def params(self) -> PyTree:  # type: ignore[override]
        return self.plant.params

    @property
    def dt(self) -> float | None:  # type: ignore[override]
        return self.plant.dt

    def with_params(self, params: PyTree) -> Self:
        return type(self)(self.plant.with_params(params), self.samples)

    def prepared(self) -> Plant:
        return Delayed(self.plant.prepared(), self.samples)

    def start(self, delta: Scalar) -> tuple[PyTree, Scalar]:
        x, y = self.plant.start(delta)
        return (x, jnp.zeros(self.samples)), y

    def step(self, t: Step, x: PyTree, u: Scalar, w: Scalar) -> tuple[PyTree, Scalar]:
        inner, waiting = x
        line = jnp.concatenate([u[None], waiting])
        inner, y = self.plant.step(t, inner, line[-1], w)
        return (inner, line[:-1]), y
