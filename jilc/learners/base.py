"""The interface that every learning law has."""

import abc
import copy
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jilc import layout
from jilc.checks import Value, count, real
from jilc.errors import InputError, unknown
from jilc.fingerprint import Fingerprint
from jilc.learners.axes import ONE, Axes, as_axes
from jilc.learners.forecast import Forecast, forecast_of
from jilc.learners.hooks import TuningHooks

Signal = Float[Array, "N *batch"]
"""Time comes first. Any further axes are a batch, which a law treats element by element.

For a law that `couples` several axes, the channels come between the two.
"""

UNSOLVED = (
    "Some of the learner's updates stopped short of their solution, so their steps are only approximate. "
    "Raise lam, or narrow the range of the weights."
)


class View(NamedTuple):
    """Which errors count. The task sets this, so it is not stored with a learner.

    Attributes:
        weights: on the squared errors e(1..T), [T] or [T, outputs]. None is ones.
        seen: which of the aligned errors were measured, [N, *batch]. None if no trial is ever cut short.
    """

    weights: Value = None
    seen: Value = None


class Learner(TuningHooks):
    """The base class of learning laws. A law of your own subclasses it, and supplies `init` and `update`.

    A law sees aligned signals of N = T - delay samples: e[t] is the error at the first sample
    that u[t] can reach, e(t + 1 + delay). On several axes, a law that is written for one runs on each
    input, with that input's share of the errors. Errors are multiplied by their weights before it gets them.

    Attributes:
        delay: the plant's delay in samples, beyond the usual one. None takes the problem's, or zero
            on a rig. The tuner fills it in, so that a saved learner carries it to the machine.
        axes: on several axes, their names, delays and sizes. They are filled in likewise.
    """

    delay: int | None = eqx.field(
        static=True, default=None, kw_only=True, converter=lambda n: None if n is None else count("delay", n)
    )
    axes: Axes | None = eqx.field(default=None, kw_only=True, converter=as_axes, metadata={"since": 4})
    _view: View | None = eqx.field(default=None, kw_only=True, repr=False)
    _code: Fingerprint | None = eqx.field(static=True, default=None, kw_only=True, repr=False)

    couples: ClassVar[bool] = False
    """Whether `update` takes the errors of all outputs, [N, outputs, *batch], for all inputs at once."""
    weighs: ClassVar[bool] = False
    """Whether `update` takes plain errors, and reads their weights from the view itself."""
    extrapolates: ClassVar[bool] = False
    """Whether a trial that was cut short may change the inputs after the cut."""
    linear: ClassVar[bool] = False
    """Whether `update` is one fixed linear map of u and e, so that the lifted test applies."""

    def __check_init__(self) -> None:
        # A user's law may be given plain numbers and lists, and is given them when it is loaded.
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if field.metadata.get("static"):
                value = tuple(value) if isinstance(value, list) else value
            elif type(value) in (int, float, list, tuple):
                value = real(field.name, value, (0, 1, 2, 3, 4), infinite=True)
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

    def first_input(self, state: PyTree, u0: Signal) -> Signal:
        """The input of a task's first trial. A law that brings a feedforward adds it here."""
        return u0

    def carried(self, old: PyTree, new: PyTree) -> PyTree:
        """The state in which to begin another reference: `new`, with what still holds of `old`."""
        return new

    def stretched(self, horizon: int) -> Self:
        """This learner for trials of another length, as far as its fields allow."""
        return self

    def learned_coefficients(self, state: PyTree) -> Array | None:
        """Those of a law that learns a few, and not a whole input."""
        return None

    def unsolved(self, state: PyTree) -> Array | None:
        """How many updates so far stopped short of their solution, [*batch], if the law iterates."""
        return None

    def implied_inputs(self, outputs: int) -> int | None:
        """How many inputs its fields are shaped for, if they tell."""
        return None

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
    def forecast(self) -> Forecast | None:
        """The errors and inputs that the tuner predicted. They are saved too; any change drops them."""
        return forecast_of(self)

    @property
    def uses_model(self) -> bool:
        """Whether the law carries more of the plant than the size of its gain."""
        return False

    def arguments(self) -> dict[str, Any]:
        """The arguments that rebuild this learner."""
        # The constructor of a user's subclass may be older than a field, so an unused one is left out.
        fields = [(field, getattr(self, field.name)) for field in stored_fields(self)]
        return {field.name: x for field, x in fields if x is not None or "since" not in field.metadata}

    def replace(self, **changes: Any) -> Self:
        """A checked copy with some fields changed."""
        names = [field.name for field in stored_fields(self)]
        for name in changes.keys() - set(names):
            raise unknown(f"field of {type(self).__name__}", name, names)
        arguments = self.arguments() | changes
        axes = as_axes(arguments.pop("axes", None))  # A subclass's own constructor may not take it.
        return type(self)(**arguments)._with(axes=axes, _view=self._view)

    def cost(self, horizon: int) -> float:
        """Roughly how many multiplications an update takes. It sets the tuner's default budget."""
        return float(horizon**2)

    def _with(self, **fields: Any) -> Self:
        """An unchecked copy. A filter hands the fields on to the learner within it."""
        if all(getattr(self, name) is value for name, value in fields.items()):
            return self
        inner = {
            k: x._with(**fields)
            for k, x in vars(self).items()
            if isinstance(x, Learner) and self.law is not self
        }
        changed = copy.copy(self)
        for name, value in (fields | inner).items():
            object.__setattr__(changed, name, value)
        return changed

    @property
    def _axes(self) -> Axes:
        return self.axes or ONE

    @property
    def _seen(self) -> Array | None:
        """[N, runs]."""
        seen = self._view and self._view.seen
        return None if seen is None else seen.reshape(len(seen), -1)

    def _by_channel(self, signal: Signal) -> Float[Array, "N channels runs"]:
        """A signal in one form, whatever the axes and the batch."""
        return signal.reshape(len(signal), 1 if self.axes is None else signal.shape[1], -1)

    def _none_unsolved(self, u0: Signal) -> Array:
        """The first count for `unsolved`."""
        return jnp.zeros(u0.shape[1 + (self.axes is not None) :], jnp.int32)

    def _weights(self, size: int) -> Float[Array, "N outputs"]:
        """Those of the aligned errors. An error that comes before its axis can respond has none."""
        reached = jnp.asarray(self._axes.lags.reached(size), float)
        weights = self._view and self._view.weights
        return reached if weights is None else reached * jnp.reshape(weights[-size:], (size, -1))

    def _by_input(self, value: Value, size: int) -> Float[Array, "N inputs"]:
        """A field that is one number, or has one for each step, for each input, or for each of both."""
        value, inputs = jnp.asarray(value), self._axes.counts[1]
        if value.ndim < 2:
            value = (
                value[:, None] if self.axes is not None and value.shape == (inputs,) else value.reshape(1, -1)
            )
        return jnp.broadcast_to(value[:, np.minimum(np.arange(size), value.shape[1] - 1)].T, (size, inputs))

    def _check_by_input(self, horizon: int, *names: str) -> None:
        inputs, steps = self._axes.counts[1], (horizon, horizon - (self.delay or 0))
        allowed = [(inputs,), *((n,) for n in steps), *((inputs, n) for n in steps)]
        for name in names:
            if not (shape := np.shape(getattr(self, name))):
                continue
            if self.axes is None and len(shape) < 2:
                self._check_lengths(horizon, **{name: shape})
            elif self.axes is None or shape not in allowed:
                each = f", [{inputs}] for the inputs, [{inputs}, {horizon}]" * (self.axes is not None)
                raise InputError(
                    f"{name} has shape {shape}. Give one number{each} or [{horizon}] for the steps."
                )

    def _check_lengths(self, horizon: int, **lengths: tuple[int, ...]) -> None:
        for name, shape in lengths.items():
            if any(length not in (horizon, horizon - (self.delay or 0)) for length in shape):
                raise InputError(
                    f"{name} has shape {getattr(self, name).shape}, but the trial has T = {horizon} steps. "
                    f"Give its time axis {horizon} entries, or use a reference of {shape[0] + 1} samples."
                )


def stored_fields(law: Any) -> list[dataclasses.Field[Any]]:
    """The fields of a learner or of its class, without those that belong to one run."""
    return [field for field in dataclasses.fields(law) if field.name not in ("_view", "_code")]


def over_time(value: Value, like: Signal) -> Array:
    """A constant, or a value for each step, shaped to multiply a signal."""
    per_step = jnp.broadcast_to(value[: len(like)] if jnp.ndim(value) else value, like.shape[:1])
    return per_step.reshape(-1, *[1] * (like.ndim - 1))


def each_run(function: Callable[..., PyTree], *signals: Array | None) -> PyTree:
    """A function of single runs, over the last axis of its arguments.

    On a CPU the runs take turns: each then stops iterating when it is done, and batched LAPACK calls, which
    can starve several devices of threads, never occur.
    """
    rows = jax.tree.map(lambda signal: jnp.moveaxis(signal, -1, 0), signals)
    found = jax.vmap(function)(*rows) if layout.is_wide() else jax.lax.map(lambda row: function(*row), rows)
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), found)


def square_root(weights: Array) -> Array:
    """With a slope of zero at zero, where the true one is infinite."""
    return jnp.where(weights > 0, jnp.sqrt(jnp.where(weights > 0, weights, 1)), 0)


def apply_matrix(matrix: Float[Array, "N N"], signal: Signal) -> Signal:
    return jnp.tensordot(matrix, signal, 1, precision="highest")


def lifted(response: Value, size: int) -> Float[Array, "N N"]:
    """A [size, size] matrix from a number (it fills the lower triangle), an impulse response or a matrix."""
    response = jnp.asarray(response)
    if response.ndim == 2:
        return response[:size, :size]
    lag = jnp.arange(size)[:, None] - jnp.arange(size)[None]
    return jnp.where(lag >= 0, response[jnp.maximum(lag, 0)] if response.ndim else response, 0)
