"""A plant and its controller as one plant, from the learned input to the output. Laws use it as a model."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jilc.checks import AnyArray, Value, real
from jilc.errors import InputError
from jilc.plants.base import Plant, Sample, Step
from jilc.plants.channels import Channels
from jilc.plants.linear.systems import Matrices, control, narrowed, widened
from jilc.plants.wrapper import Wrapper


class OnSetpoint(Matrices):
    """A controller whose setpoint takes the learned input. The plant then gets only its action."""

    __slots__ = ()


def driven(controller: Matrices, memory: Array, error: Sample, u: Sample) -> tuple[Array, Sample]:
    """The controller's next state, and the plant's whole input under the learned input `u`."""
    if isinstance(controller, OnSetpoint):
        return control(controller, memory, error + u)
    memory, correction = control(controller, memory, error)
    return memory, u + correction


class ClosedLoop(Wrapper):
    controller: Matrices
    reference: Float[AnyArray, "T+1 *outputs"]

    def start(self, delta: Sample) -> tuple[PyTree, Sample]:
        x, y = self.plant.start(delta)
        return (x, jnp.zeros(len(self.controller.B)), y), y

    def step(self, t: Step, x: PyTree, u: Sample, w: Sample) -> tuple[PyTree, Sample]:
        inner, memory, y = x
        memory, total = driven(self.controller, memory, jnp.asarray(self.reference)[t] - y, u)
        inner, y = self.plant.step(t, inner, total, w)
        return (inner, memory, y), y


def closed(plant: Plant, controller: Matrices | None, reference: Value) -> Plant:
    return plant if controller is None else ClosedLoop(plant, controller, reference)


def as_matrices(name: str, system: Any) -> Matrices:
    """A checked copy. A static gain gets one idle state, so that it has a shape to be stored in."""
    A, B, C, D = system
    if not np.size(B):
        A, B, C = [[0.0]], np.zeros((1, *np.shape(D)[1:])), np.zeros((*np.shape(D)[:1], 1))
    ranks = ((2,), (1, 2), (1, 2), (0, 2))
    A, B, C, D = (real(name, part, rank) for part, rank in zip((A, B, C, D), ranks, strict=True))
    fits = B.ndim == C.ndim and D.shape == (*C.shape[:-1], *B.shape[1:])
    if A.shape != (len(B), len(B)) or C.shape[-1] != len(B) or not fits:
        raise InputError(
            f"In {name}, A must be [n, n] and B and C [n], or [n, inputs] and [outputs, n] with D [outputs, "
            f"inputs], not {A.shape}, {B.shape}, {C.shape} and {D.shape}."
        )
    return narrowed(Matrices(A, B, C, D))


def check_controller(controller: Matrices | None, channels: Channels) -> None:
    if controller is not None and widened(controller).D.shape != channels.counts[::-1]:
        raise InputError(
            f"The learner's feedback does not suit {channels}. Leave it out, or give problem.feedback."
        )


def as_controller(given: Any) -> Matrices | None:
    """The matrices of a `Feedback`."""
    if given is None:
        return None
    if not (isinstance(given, Matrices) or hasattr(given, "matrices")):
        raise InputError(f"feedback must be a jilc.Feedback, but is of type {type(given).__name__}.")
    return as_matrices("feedback", given if isinstance(given, Matrices) else given.matrices())
