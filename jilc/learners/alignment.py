"""Drive a learner with whole trials. The simulator, the batch path and the rig all come through here."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jilc import memory
from jilc.checks import instance
from jilc.errors import InputError
from jilc.learners.base import Learner

Trace = Float[Array, "T *batch"]


def fitted_to(learner: Learner, horizon: int, delay: int) -> Learner:
    """`learner`, checked against the horizon, and with `delay` filled in unless it has its own."""
    instance("learner", learner, Learner, "a learner such as jilc.AdaptiveILC()")
    learner = learner.replace(delay=delay if learner.delay is None else learner.delay)
    if (learner.delay or 0) >= horizon:
        raise InputError(
            f"A delay of {learner.delay} leaves none of the {horizon} samples. Lengthen the trial."
        )
    learner.check_horizon(horizon)
    return learner


def state_size(learner: Learner, horizon: int, batch: tuple[int, ...] = ()) -> int:
    """The bytes in the learner's state, found without allocating it."""
    u0 = jax.ShapeDtypeStruct((horizon, *batch), jnp.result_type(float))
    return memory.size_of(jax.eval_shape(begin, learner, u0))


def begin(learner: Learner, u0: Trace) -> PyTree:
    return learner.init(u0[: len(u0) - (learner.delay or 0)])


def advance(learner: Learner, state: PyTree, u: Trace, e: Trace) -> tuple[PyTree, Trace]:
    """One update, from u(0..T-1) and e(1..T). The last inputs, which reach no output in time, stay."""
    delay = learner.delay or 0
    state, learned = learner.update(state, u[: len(u) - delay], e[delay:])
    return state, jnp.concatenate([learned, u[len(u) - delay :]])
