"""A plant and its controller as one plant, from the learned input to the output. Laws use it as a model."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jilc.checks import Value, real
from jilc.errors import InputError
from jilc.plants.base import Plant, Scalar, Step
from jilc.plants.linear_systems import Matrices, control


class ClosedLoop(Plant):
    plant: Plant
    controller: Matrices
    reference: Value

    def prepared(self) -> Plant:
        return self._with(plant=self.plant.prepared())

    def start(self, delta: Scalar) -> tuple[PyTree, Scalar]:
        x, y = self.plant.start(delta)
        return (x, jnp.zeros_like(self.controller.B), y), y

    def step(self, t: Step, x: PyTree, u: Scalar, w: Scalar) -> tuple[PyTree, Scalar]:
        inner, memory, y = x
        memory, correction = control(self.controller, memory, jnp.asarray(self.reference)[t] - y)
        inner, y = self.plant.step(t, inner, u + correction, w)
        return (inner, memory, y), y


def closed(plant: Plant, controller: Matrices | None, reference: Value) -> Plant:
    return plant if controller is None else ClosedLoop(plant, controller, reference)


def as_matrices(name: str, system: Any) -> Matrices:
    """A checked copy. A static gain gets one idle state, so that it has a shape to be stored in."""
    A, B, C, D = system if np.size(system[1]) else ([[0.0]], [0.0], [0.0], system[3])
    A, B, C, D = (real(name, part, (rank,)) for part, rank in zip((A, B, C, D), (2, 1, 1, 0), strict=True))
    if A.shape != (len(B), len(B)) or len(C) != len(B):
        raise InputError(f"In {name}, A must be [n, n] and B and C [n], not {A.shape}, {B.shape}, {C.shape}.")
    return Matrices(A, B, C, D)


def as_controller(given: Any) -> Matrices | None:
    """The matrices of a `Feedback`."""
    if given is None:
        return None
    if not (isinstance(given, Matrices) or hasattr(given, "matrices")):
        raise InputError(f"feedback must be a jilc.Feedback, but is of type {type(given).__name__}.")
    return as_matrices("feedback", given if isinstance(given, Matrices) else given.matrices())
