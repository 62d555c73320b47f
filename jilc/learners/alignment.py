"""Drive a learner with whole trials. The simulator, the batch path and the rig all come through here.

It takes out the delay, divides each channel by its scale, and does for a law what it does not do itself:
weighing the errors, and sharing them out among the inputs.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jilc import memory
from jilc.checks import Value, in_working_precision, instance
from jilc.errors import InputError
from jilc.fingerprint import Fingerprint, is_users
from jilc.learners.axes import Axes
from jilc.learners.base import Learner, View
from jilc.plants.channels import Channels

Trace = Float[Array, "T *batch"]


def fitted_to(learner: Learner, horizon: int, delay: int, axes: Axes | None = None) -> Learner:
    """`learner`, checked against the task, and with `delay` and `axes` filled in unless it has its own."""
    instance("learner", learner, Learner, "a learner such as jilc.AdaptiveILC()")
    learner = learner.replace(delay=delay if learner.delay is None else learner.delay)
    learner = learner._with(axes=_merged(learner.axes, axes))
    if (latest := (learner.delay or 0) + max(learner._axes.lags.waits)) >= horizon:
        raise InputError(f"A delay of {latest} leaves none of the {horizon} samples. Lengthen the trial.")
    if not learner.law.couples:
        learner._axes.require_mixing(type(learner.law).__name__, "Give it axes=jilc.Axes(..., mixing=...)")
    learner.check_horizon(horizon)
    return learner


def fingerprinted(learner: Learner, reference: Value) -> Learner:
    """A fitted learner, which shares compiled programs only with those whose users' code does the same."""
    functions = [each for each in jax.tree.leaves(getattr(learner.law, "basis", ())) if callable(each)]
    if not any(map(is_users, (type(learner), type(learner.law), *functions))):
        return learner
    return learner._with(_code=Fingerprint.of(_first_update, learner._with(_code=None), reference))


def _first_update(learner: Learner, reference: Array) -> Any:
    learner, reference = in_working_precision((learner, reference))
    learner, u = (
        told(learner, reference, None, None, None),
        jnp.zeros((len(reference) - 1, *learner._axes.channels.u_shape)),
    )
    state = begin(learner, u)
    return opening(learner, state, u), advance(learner, state, u, reference[1:])


def _merged(own: Axes | None, task: Axes | None) -> Axes | None:
    if own is not None and own.counts != (channels := task.channels if task else Channels()).counts:
        raise InputError(f"The learner is for {own.channels}, but the task has {channels}. Tune one on it.")
    if own is None or task is None:
        return task
    unnamed = Channels.of(*task.counts[::-1])
    inputs, outputs = (
        getattr((own if getattr(task.channels, side) == getattr(unnamed, side) else task).channels, side)
        for side in ("inputs", "outputs")
    )
    return own.replace(inputs=inputs, outputs=outputs, delays=own.given_lags or task.given_lags)


def told(learner: Learner, reference: Value, controller: Any, limits: Any, weights: Value) -> Learner:
    """`learner`, with all that it takes from its task. `weights` are shaped like the reference."""
    learner = learner.for_task(reference, controller, limits)
    return learner._with(_view=None if weights is None else View(weights[1:]))


def state_size(learner: Learner, horizon: int, batch: tuple[int, ...] = ()) -> int:
    """The bytes in the learner's state, found without allocating it."""
    u0 = jax.ShapeDtypeStruct((horizon, *learner._axes.channels.u_shape, *batch), jnp.result_type(float))
    return memory.size_of(jax.eval_shape(begin, learner, u0))


def begin(learner: Learner, u0: Trace, length: Array | None = None) -> PyTree:
    """Give any `length` if a trial may be cut short, since a law may then keep another state."""
    own = _scaled(u0[: len(u0) - (learner.delay or 0)], learner._axes.input_scales)
    return _seeing(learner, len(own), length).init(own)


def opening(learner: Learner, state: PyTree, u0: Trace) -> Trace:
    """The input of the first trial."""
    size, scales = len(u0) - (learner.delay or 0), learner._axes.input_scales
    own = _scaled(u0[:size], scales)
    first = learner.first_input(state, own)
    return u0 if first is own else jnp.concatenate([_unscaled(first, scales), u0[size:]])


def advance(
    learner: Learner, state: PyTree, u: Trace, e: Trace, length: Array | None = None
) -> tuple[PyTree, Trace]:
    """One update, from u(0..T-1) and e(1..T). The last inputs, which reach no output in time, stay.

    Of a trial that was cut short only e(1..length) counts, and the inputs that reach no such error stay too.
    """
    size, axes, law = len(u) - (learner.delay or 0), learner._axes, learner.law
    own, errors = _scaled(u[:size], axes.input_scales), _scaled(e[-size:], axes.output_scales)
    learner = _seeing(learner, size, length)
    if not law.weighs and (learner._view is not None or axes.lags.waits.any()):
        weights = learner._weights(size)
        errors = (learner._by_channel(errors) * (weights / jnp.max(weights))[..., None]).reshape(errors.shape)
    if (seen := learner._seen) is not None:
        errors = jnp.where(seen[:, None], learner._by_channel(errors), 0).reshape(errors.shape)
    if not law.couples and learner.axes is not None:
        errors = axes.mixed(learner._by_channel(errors)).reshape(own.shape)
    state, learned = learner.update(state, own, errors)
    learned = _unscaled(learned, axes.input_scales)
    if seen is not None and not law.extrapolates:
        new, old = map(learner._by_channel, (learned, u[:size]))
        learned = jnp.where(seen[:, None], new, old).reshape(own.shape)
    return state, jnp.concatenate([learned, u[size:]])


def _seeing(learner: Learner, size: int, length: Array | None) -> Learner:
    if length is None:
        return learner
    times = jnp.arange(size).reshape(-1, *[1] * jnp.ndim(length)) + (learner.delay or 0)
    return learner._with(_view=(learner._view or View())._replace(seen=times < jnp.asarray(length)[None]))


def _scaled(signal: Trace, scales: Value) -> Trace:
    return signal if scales is None else signal / scales.reshape(1, -1, *[1] * (signal.ndim - 2))


def _unscaled(signal: Trace, scales: Value) -> Trace:
    return signal if scales is None else signal * scales.reshape(1, -1, *[1] * (signal.ndim - 2))
