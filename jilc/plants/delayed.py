"""A dead time in front of any plant."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PyTree

from jilc.checks import Value, count, instance, parameter
from jilc.errors import InputError
from jilc.plants.base import Origin, Plant, Scalar, Step, check_earlier, earlier


class Delayed(Plant):
    """A plant with a dead time: the input of `plant` arrives `samples` steps late.

    Args:
        u_before: the inputs that are still on their way at t = 0, newest first: u(-1)..u(-samples), or
            one number for all of them. They are zero by default.
    """

    plant: Plant
    samples: int = eqx.field(static=True, converter=lambda n: count("The delay in samples", n))
    u_before: Value = parameter("u_before", (0, 1), optional=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        instance("plant", self.plant, Plant, "a jilc plant")
        check_earlier("u_before", self.u_before, self.samples, f"the delay is {self.samples}")

    @property
    def params(self) -> PyTree:  # type: ignore[override]
        return self.plant.params

    @property
    def dt(self) -> float | None:  # type: ignore[override]
        return self.plant.dt

    def with_params(self, params: PyTree) -> Self:
        return self._with(plant=self.plant.with_params(params))

    def prepared(self) -> Plant:
        return self._with(plant=self.plant.prepared())

    @property
    def core(self) -> Plant:
        return self.plant.core

    def with_origin(self, origin: Origin) -> Self:
        return self._with(plant=self.plant.with_origin(origin))

    def beside(self, controller: Callable[[], Any]) -> Plant:
        if self.plant.beside(controller) is not self.plant:
            raise InputError("A closed loop's response holds its delay already. Leave out the added delay.")
        return self

    def refined(self, factor: int) -> Plant | None:
        finer = self.plant.refined(factor)
        return None if finer is None else self._with(plant=finer)

    def settled(self, u: Value) -> Plant | None:
        inner = self.plant.settled(u)
        if inner is None and self.u_before is not None:
            return None
        return self._with(plant=inner or self.plant, u_before=u if self.u_before is None else self.u_before)

    def start(self, delta: Scalar) -> tuple[PyTree, Scalar]:
        x, y = self.plant.start(delta)
        return (x, earlier(self.u_before, self.samples)), y

    def step(self, t: Step, x: PyTree, u: Scalar, w: Scalar) -> tuple[PyTree, Scalar]:
        inner, waiting = x
        line = jnp.concatenate([u[None], waiting])
        inner, y = self.plant.step(t, inner, line[-1], w)
        return (inner, line[:-1]), y
