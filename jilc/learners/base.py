"""The interface that every learning law has."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jilc import layout
from jilc.checks import Value, count, real
from jilc.errors import InputError, unknown
from jilc.learners.hooks import TuningHooks

Signal = Float[Array, "N *batch"]
"""Time comes first. Any further axes are a batch, which a law treats element by element."""


class Learner(TuningHooks):
    """The base class of learning laws. A law of your own subclasses it, and supplies `init` and `update`.

    A law sees aligned signals of N = T - delay samples: e[t] is the error at the first sample
    that u[t] can reach, e(t + 1 + delay).

    Attributes:
        delay: the plant's delay in samples, beyond the usual one. None takes the problem's, or zero
            on a rig. The tuner fills it in, so that a saved learner carries it to the machine.
    """

    delay: int | None = eqx.field(
        static=True, default=None, kw_only=True, converter=lambda n: None if n is None else count("delay", n)
    )

    linear: ClassVar[bool] = False
    """Whether `update` is one fixed linear map of u and e, so that the lifted test applies."""

    def __check_init__(self) -> None:
        # A user's law may be given plain numbers and lists, and is given them when it is loaded.
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if field.metadata.get("static"):
                value = tuple(value) if isinstance(value, list) else value
            elif type(value) in (int, float, list, tuple):
                value = real(field.name, value, (0, 1, 2), infinite=True)
            object.__setattr__(self, field.name, value)

    @abc.abstractmethod
    def init(self, u0: Signal) -> PyTree:
        """The state before the first trial."""

    @abc.abstractmethod
    def update(self, state: PyTree, u: Signal, e: Signal) -> tuple[PyTree, Signal]:
        """The next state and input, from the input that was applied and the error that was measured."""

    def check_horizon(self, horizon: int) -> None:
        """Raise `InputError` unless the fields fit trials of `horizon` samples."""

    def for_task(self, reference: Value, controller: Any, limits: Any) -> Self:
        """This learner, told of its task. A simulation or a rig calls this before `init`.

        `controller` holds the matrices of any feedback, which a rig does not know. Any argument may be None.
        """
        return self

    def gain_estimate(self, state: PyTree) -> Signal | None:
        """The size of the estimated input gain at each step, if the law keeps one."""
        return None

    def estimate(self, state: PyTree) -> Float[Array, "N N *batch"] | None:
        """The estimate of the lifted plant, if the law keeps one."""
        return None

    @property
    def law(self) -> "Learner":
        """The law itself, inside any filters."""
        return self

    @property
    def uses_model(self) -> bool:
        """Whether the law carries more of the plant than the size of its gain."""
        return False

    def arguments(self) -> dict[str, Any]:
        """The arguments that rebuild this learner."""
        # The constructor of a user's subclass may be older than a field, so an unused one is left out.
        fields = [(field, getattr(self, field.name)) for field in dataclasses.fields(self)]
        return {field.name: x for field, x in fields if x is not None or "since" not in field.metadata}

    def replace(self, **changes: Any) -> Self:
        """A checked copy with some fields changed."""
        names = [field.name for field in dataclasses.fields(self)]
        for name in changes.keys() - set(names):
            raise unknown(f"field of {type(self).__name__}", name, names)
        return type(self)(**self.arguments() | changes)

    def cost(self, horizon: int) -> float:
        """Roughly how many multiplications an update takes. It sets the tuner's default budget."""
        return float(horizon**2)

    def _check_lengths(self, horizon: int, **lengths: tuple[int, ...]) -> None:
        for name, shape in lengths.items():
            if any(length not in (horizon, horizon - (self.delay or 0)) for length in shape):
                raise InputError(
                    f"{name} has shape {getattr(self, name).shape}, but the trial has T = {horizon} steps. "
                    f"Give its time axis {horizon} entries, or use a reference of {shape[0] + 1} samples."
                )


def over_time(value: Value, like: Signal) -> Array:
    """A constant, or a value for each step, shaped to multiply a signal."""
    per_step = jnp.broadcast_to(value[: len(like)] if jnp.ndim(value) else value, like.shape[:1])
    return per_step.reshape(-1, *[1] * (like.ndim - 1))


def each_run(function: Callable[..., Array], *signals: Signal) -> Signal:
    """A function of single signals, over a batch.

    On a CPU the runs take turns: each then stops iterating when it is done, and batched LAPACK calls, which
    can starve several devices of threads, never occur.
    """
    rows = tuple(signal.reshape(len(signal), -1).T for signal in signals)
    found = jax.vmap(function)(*rows) if layout.is_wide() else jax.lax.map(lambda row: function(*row), rows)
    return found.T.reshape(signals[0].shape)


def apply_matrix(matrix: Float[Array, "N N"], signal: Signal) -> Signal:
    return jnp.tensordot(matrix, signal, 1, precision="highest")


def lifted(response: Value, size: int) -> Float[Array, "N N"]:
    """A [size, size] matrix from a number (it fills the lower triangle), an impulse response or a matrix."""
    response = jnp.asarray(response)
    if response.ndim == 2:
        return response[:size, :size]
    lag = jnp.arange(size)[:, None] - jnp.arange(size)[None]
    return jnp.where(lag >= 0, response[jnp.maximum(lag, 0)] if response.ndim else response, 0)
