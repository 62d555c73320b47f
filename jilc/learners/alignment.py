"""Drive a learner with whole trials. The simulator, the certificate and the rig all come through here."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jilc import resources
from jilc.checks import Value, in_working_precision, instance, is_users
from jilc.errors import InputError
from jilc.fingerprint import Fingerprint
from jilc.learners.base import Learner, on_axes
from jilc.learners.released import own_state, wrapped
from jilc.learners.settling import Settling, periods_to_settle
from jilc.learners.task import Axes, Task
from jilc.numerics.shapes import Matrices, Signal
from jilc.plants.channels import Channels
from jilc.plants.limits import Limits

Trace = Float[Array, "T ..."]
"""A signal of a whole trial, [T, channels, runs]. An axis of length 1 may be left out."""


class Aligned(eqx.Module):
    """Wraps a learner that is `fitted_to` a task, so that it takes and gives the signals of whole trials.

    It takes out the delay, divides each channel by its scale, and does for a law what it does not do itself:
    weighing the errors, sharing them out among the inputs, and holding the inputs after a cut.
    """

    learner: Learner
    task: Task
    code: Fingerprint | None = eqx.field(static=True, default=None)
    settle: int = eqx.field(static=True, default=0)

    @classmethod
    def of(
        cls,
        learner: Learner,
        reference: Value,
        weights: Value | None = None,
        controller: Matrices | None = None,
        limits: Limits | None = None,
        periodic: bool = False,
        settle: int | None = 0,
    ) -> Self:
        if _is_users(learner):
            learner = learner.for_task(reference, controller, limits)
        if periodic:
            task = Task.of_period(learner, reference, weights)
        else:
            task = Task.of(learner, len(reference) - 1 - (learner.delay or 0), reference, weights)
        task = task.replace(controller=controller, limits=limits)
        return cls(learner, task, settle=periods_to_settle(learner, periodic, settle))

    def fingerprinted(self) -> Self:
        """As an argument of `jit`, it then shares programs only with learners whose code does the same."""
        return type(self)(self.learner, self.task, fingerprint(self.learner, self.task.horizon), self.settle)

    def init(self, u0: Trace, length: Array | None = None) -> PyTree:
        """Give any `length` if a trial may be cut short, since a law may then keep another state."""
        return self._law.init(self._scaled(u0), self._cut_at(length))

    def first_input(self, state: PyTree, u0: Trace) -> Trace:
        first = self._law.first_input(state, own := self._scaled(u0), self.task)
        return u0 if first is own else self._whole(first, u0)

    def update(self, state: PyTree, u: Trace, e: Trace, length: Array | None = None) -> tuple[PyTree, Trace]:
        """From u(0..T-1) and e(1..T). The last inputs, which reach no output in time, stay.

        Of a trial that was cut short only e(1..length) counts, and the inputs that reach no such error stay.
        """
        task, law = self._cut_at(length), self.learner.law
        e = jnp.roll(e, -(self.learner.delay or 0), axis=0) if task.periodic else e[task.delay :]
        e = e.reshape(task.size, task.axes.counts[0], -1) / task.axes.scales[1][None, :, None]
        if not law.weighs:
            e = e * (task.weights / task.weights.max())[..., None]
        if task.measured is not None:
            e = jnp.where(task.measured[:, None], e, 0)
        if not law.couples:
            e = task.axes.mixed(e, periodic=task.periodic)
        state, learned = self._law.update(state, self._scaled(u), e, task)
        return state, self._whole(learned, u, None if law.extrapolates else task.measured)

    def carried(self, old: PyTree, new: PyTree) -> PyTree:
        return self._law.carried(old, new, self.task)

    def read(self, hook: str, state: PyTree) -> Any:
        """What one of the learner's `Hooks`, such as "estimate", reads off its state."""
        return getattr(self.learner, hook)(own_state(state))

    @property
    def _law(self) -> Any:
        return Settling(wrapped(self.learner), self.settle) if self.settle else wrapped(self.learner)

    def _cut_at(self, length: Array | None) -> Task:
        if length is None:
            return self.task
        times = jnp.arange(self.task.delay, self.task.horizon)[:, None]
        return self.task.replace(measured=times < jnp.reshape(length, (1, -1)))

    def _scaled(self, u: Trace) -> Signal:
        scales = self.task.axes.scales[0]
        return u[: self.task.size].reshape(self.task.size, len(scales), -1) / scales[None, :, None]

    def _whole(self, learned: Signal, u: Trace, changed: Array | None = None) -> Trace:
        learned, size = learned * self.task.axes.scales[0][None, :, None], self.task.size
        if changed is not None:
            learned = jnp.where(changed[:, None], learned, u[:size].reshape(learned.shape))
        return jnp.concatenate([learned.reshape(size, *u.shape[1:]), u[size:]])


def fitted_to(
    learner: Learner, horizon: int, delay: int, axes: Axes | None = None, periodic: bool = False
) -> Learner:
    """`learner`, checked against the task, and with `delay` and `axes` filled in unless it has its own."""
    instance("learner", learner, Learner, "a learner such as jilc.AdaptiveILC()")
    if periodic and (refusal := cannot_repeat(type(learner.law))):
        raise InputError(refusal)
    learner = learner.replace(delay=delay if learner.delay is None else learner.delay)
    learner = on_axes(learner, _merged(learner.axes, axes))
    if (latest := (learner.delay or 0) + max(learner._axes.lags.waits)) >= horizon:
        raise InputError(f"A delay of {latest} leaves none of the {horizon} samples. Lengthen the trial.")
    if not learner.law.couples:
        learner._axes.require_mixing(type(learner.law).__name__, "Give it axes=jilc.Axes(..., mixing=...)")
    learner.check_horizon(horizon)
    return learner


def cannot_repeat(law: type[Learner]) -> str | None:
    """Why a law cannot learn a periodic task, if it cannot."""
    if law.wraps:
        return None
    own = " A law of your own that heeds task.periodic says so with wraps = True." * is_users(law)
    return (
        f"{law.__name__} cannot learn a periodic task: it takes each trial to start afresh. Use "
        f"FrequencyILC, NormOptimalILC, GradientILC, BasisILC, PILC, PDILC or AutoILC.{own}"
    )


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


def fingerprint(learner: Learner, horizon: int) -> Fingerprint | None:
    """Of what users' code in a fitted learner computes, if it has any."""
    if not (_is_users(learner) or any(map(callable, jax.tree.leaves(getattr(learner.law, "basis", ()))))):
        return None
    signal = np.zeros((horizon + 1, *learner._axes.channels.y_shape))
    return Fingerprint.of(_first_update, learner, signal, signal)


def reads_the_reference(learner: Learner, horizon: int) -> bool:
    """Whether anything that a fitted learner computes depends on its task's reference."""
    references = np.zeros((2, horizon + 1, *learner._axes.channels.y_shape))
    updates = jax.vmap(lambda reference: _first_update(learner, reference, references[0]), out_axes=None)
    try:  # An output that depends on a mapped argument cannot be returned unmapped.
        jax.eval_shape(updates, references)
    except ValueError:
        return True
    return False


def _is_users(learner: Learner) -> bool:
    return is_users(type(learner)) or is_users(type(learner.law))


def _first_update(learner: Learner, reference: Array, error: Value) -> Any:
    aligned = Aligned.of(*in_working_precision((learner, reference)))
    state = aligned.init(u := jnp.zeros((len(reference) - 1, learner._axes.counts[1])))
    return aligned.first_input(state, u), aligned.update(state, u, jnp.asarray(error, u.dtype)[1:])


def state_size(learner: Learner, horizon: int, batch: tuple[int, ...] = ()) -> int:
    """The bytes in the learner's state, found without allocating it."""
    u0 = jax.ShapeDtypeStruct((horizon, learner._axes.counts[1], *batch), jnp.result_type(float))
    return resources.size_of(jax.eval_shape(_first_state, learner, u0))


def _first_state(learner: Learner, u0: Trace) -> PyTree:
    return Aligned(learner, Task.of(learner, len(u0) - (learner.delay or 0))).init(u0)
