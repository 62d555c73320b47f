"""On a periodic task, a new input starts a transient at the seam. A law may sit that out.

The transient does not repeat, and it does not join up with the period's end. A law that inverts the plant
would answer that jump with a kick, which starts a larger transient.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from jilc.learners.task import Task
from jilc.numerics.shapes import Errors, Inputs


class Held(NamedTuple):
    """`periods` have run under the present input."""

    inner: PyTree
    periods: Int[Array, ""]


class Settling(NamedTuple):
    """Wraps a law. It repeats each input for `settle` periods, and lets the law learn from the next."""

    law: Any
    settle: int

    def init(self, u0: Inputs, task: Task) -> Held:
        return Held(self.law.init(u0, task), jnp.zeros((), jnp.int32))

    def update(self, state: Held, u: Inputs, e: Errors, task: Task) -> tuple[Held, Inputs]:
        inner, wanted = jax.lax.cond(
            state.periods == self.settle,
            lambda: self.law.update(state.inner, u, e, task),
            lambda: (state.inner, u),
        )
        return Held(inner, (state.periods + 1) % (self.settle + 1)), wanted

    def first_input(self, state: Held, u0: Inputs, task: Task) -> Inputs:
        return self.law.first_input(state.inner, u0, task)

    def carried(self, old: Held, new: Held, task: Task) -> Held:
        return new._replace(inner=self.law.carried(old.inner, new.inner, task))


def periods_to_settle(learner: Any, periodic: bool, given: int | None) -> int:
    return 0 if not periodic else learner.law.settles if given is None else given
