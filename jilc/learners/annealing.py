"""Annealing: a law that slows down from trial to trial learns less of the noise."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from jilc.checks import Value, is_traced
from jilc.errors import InputError
from jilc.learners.task import Task
from jilc.numerics.shapes import Errors, Inputs


class Counted(NamedTuple):
    inner: PyTree
    updates: Int[Array, ""]


class Annealed(NamedTuple):
    """Wraps a law. It counts the updates, and hands each its factor as `task.slowing`.

    Attributes:
        lasting: whether the count goes on when the reference changes.
    """

    law: Any
    factors: Value
    lasting: bool

    def init(self, u0: Inputs, task: Task) -> Counted:
        return Counted(self.law.init(u0, task), jnp.zeros((), jnp.int32))

    def update(self, state: Counted, u: Inputs, e: Errors, task: Task) -> tuple[Counted, Inputs]:
        slowing = jnp.asarray(self.factors)[state.updates].reshape(-1, 1)[: task.size]
        inner, wanted = self.law.update(state.inner, u, e, task.replace(slowing=slowing))
        return Counted(inner, jnp.minimum(state.updates + 1, len(self.factors) - 1)), wanted

    def first_input(self, state: Counted, u0: Inputs, task: Task) -> Inputs:
        return self.law.first_input(state.inner, u0, task)

    def carried(self, old: Counted, new: Counted, task: Task) -> Counted:
        return Counted(self.law.carried(old.inner, new.inner, task), (old if self.lasting else new).updates)


def check_factors(factors: Value) -> None:
    if not is_traced(factors) and np.min(factors) < 1:
        raise InputError(
            f"anneal slows learning down, so its factors must be at least 1, but one is "
            f"{np.min(factors):g}. To learn faster at first, change lam or the gain."
        )


def factors_of(learner: Any) -> Value | None:
    return learner.law._factors


def least_factor(learner: Any) -> Value:
    """Over all trials: one number, or one for each step."""
    factors = factors_of(learner)
    return np.float64(1) if factors is None else factors.min(axis=0)


def in_the_end(learner: Any) -> Any:
    """The fixed law that an annealed one is from its last row on."""
    factors = factors_of(learner)
    return learner if factors is None else learner.replace(anneal=factors[-1:])
