"""A dead time in front of any plant."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jilc.checks import Value, counts, instance, parameter
from jilc.errors import InputError
from jilc.numerics.shapes import Matrices
from jilc.plants.base import Plant, Sample, Step, check_earlier, earlier
from jilc.plants.wrapper import Wrapper


class Delayed(Wrapper):
    """A plant with a dead time: the input of `plant` arrives `samples` steps late.

    Args:
        samples: one number, or one for each input.
        u_before: the inputs that are still on their way at t = 0, newest first: u(-1)..u(-samples), or
            one number for all of them. They are zero by default.
    """

    samples: int | tuple[int, ...] = eqx.field(
        static=True, converter=lambda n: counts("The delay in samples", n)
    )
    u_before: Value = parameter("u_before", (0, 1, 2), optional=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        instance("plant", self.plant, Plant, "a jilc plant")
        if isinstance(self.samples, tuple) and len(self.samples) != len(self.channels.inputs):
            raise InputError(
                f"There are {len(self.samples)} delays, but the plant has {self.channels}. "
                "Give one number, or one for each input."
            )
        if isinstance(self.samples, tuple) and len(set(self.samples)) == 1:
            object.__setattr__(self, "samples", self.samples[0])
        why = f"the delay is {self.samples}"
        check_earlier("u_before", self.u_before, int(np.max(self.samples)), why, self.channels.u_shape)

    def beside(self, controller: Callable[[], Matrices]) -> Plant:
        if self.plant.beside(controller) is not self.plant:
            raise InputError("A closed loop's response holds its delay already. Leave out the added delay.")
        return self

    def settled(self, u: Value) -> Plant | None:
        inner = self.plant.settled(u)
        if inner is None and self.u_before is not None:
            return None
        return self._with(plant=inner or self.plant, u_before=u if self.u_before is None else self.u_before)

    def start(self, delta: Sample) -> tuple[PyTree, Sample]:
        x, y = self.plant.start(delta)
        return (x, earlier(self.u_before, int(np.max(self.samples)), self.channels.u_shape)), y

    def step(self, t: Step, x: PyTree, u: Sample, w: Sample) -> tuple[PyTree, Sample]:
        inner, waiting = x
        line = jnp.concatenate([u[None], waiting])
        late = self.samples
        arriving = line[np.array(late), np.arange(len(u))] if isinstance(late, tuple) else line[-1]
        inner, y = self.plant.step(t, inner, arriving, w)
        return (inner, line[:-1]), y


def delayed(plant: Plant, samples: int | Sequence[int]) -> Plant:
    """`plant` itself, if there is no delay."""
    samples = counts("delay", samples)
    return Delayed(plant, samples) if np.any(samples) else plant
