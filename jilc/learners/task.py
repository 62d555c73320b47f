"""What a law is told of its job: the `Task`, and the `Axes` with their names, delays and sizes."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Shaped

from jilc.checks import Value, counts, real
from jilc.errors import InputError
from jilc.numerics.shapes import Matrices
from jilc.numerics.small_matrices import times
from jilc.plants.channels import Channels, Names
from jilc.plants.limits import Limits


class Lags(NamedTuple):
    """How much later than the common delay each path responds.

    Input j moves output i no sooner than `inputs[j] + outputs[i]` samples after it. So the inputs u_j(s -
    inputs[j]) and the errors e_i(s + outputs[i]) belong together, as step s of a plant without delays.

    Attributes:
        partners: for each output, the input that leads it. The path between the two has just that lag.
    """

    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    partners: tuple[int, ...]

    @classmethod
    def of(cls, outputs: Sequence[int], inputs: int) -> Self:
        """From a lag for each output."""
        return cls((0,) * inputs, tuple(outputs), tuple(min(i, inputs - 1) for i in range(len(outputs))))

    @property
    def waits(self) -> np.ndarray:
        """The lag of each output behind its partner."""
        return np.add(self.outputs, np.take(self.inputs, self.partners))

    def reached(self, size: int) -> np.ndarray:
        """Which aligned errors come late enough to be learned away, [size, outputs]."""
        return np.arange(size)[:, None] >= self.waits[None]


class Axes(eqx.Module):
    """The axes of a machine, as a learner knows them. `tune` fills them in, and a saved learner keeps them.

    Args:
        inputs, outputs: how many there are, or their names.
        delays: for each output, by how many samples it responds later than the learner's `delay` says.
        input_scales, output_scales: the size of each channel. A law divides its signals by them, so that its
            prices and gains weigh the channels alike. A model stays in the plant's own units.
        mixing: for P and PD laws, and for those written for one axis: how much of each scaled error each
            input acts on, [inputs, outputs]. By default, each input has the output of its own number.

    Examples:
        >>> axes = jilc.Axes(["fx", "fy"], ["x", "y"], delays=[0, 2])
        >>> learner = jilc.PILC(kp=0.5, axes=axes)
    """

    channels: Channels = eqx.field(static=True)
    given_lags: Lags | None = eqx.field(static=True)
    input_scales: Value
    output_scales: Value
    mixing: Value

    def __init__(
        self,
        inputs: Names,
        outputs: Names,
        *,
        delays: Any = None,
        input_scales: Value = None,
        output_scales: Value = None,
        mixing: Value = None,
    ) -> None:
        self.channels = Channels.of(inputs, outputs)
        p, m = self.channels.counts
        self.given_lags = None if delays is None else _as_lags(delays, p, m)
        self.input_scales = _shaped("input_scales", input_scales, (m,), "positive")
        self.output_scales = _shaped("output_scales", output_scales, (p,), "positive")
        self.mixing = _shaped("mixing", mixing, (m, p), "any")

    def arguments(self) -> dict[str, Any]:
        names = {"inputs": self.channels.inputs, "outputs": self.channels.outputs, "delays": self.given_lags}
        return names | {name: getattr(self, name) for name in ("input_scales", "output_scales", "mixing")}

    def replace(self, **changes: Any) -> Self:
        """A checked copy with some arguments changed."""
        return type(self)(**self.arguments() | changes)

    @property
    def counts(self) -> tuple[int, int]:
        return self.channels.counts

    @property
    def paths(self) -> int:
        return self.counts[0] * self.counts[1]

    @property
    def lags(self) -> Lags:
        return self.given_lags or Lags.of((0,) * self.counts[0], self.counts[1])

    @property
    def scales(self) -> tuple[Value, Value]:
        """Of the inputs and the outputs, with ones for None."""
        given = (self.input_scales, self.output_scales)
        inputs, outputs = (
            np.ones(n, np.float32) if x is None else x for x, n in zip(given, self.counts[::-1], strict=True)
        )
        return inputs, outputs

    def scaled(self, gains: Value) -> Value:
        """Gains [..., outputs, inputs] between the scaled signals."""
        inputs, outputs = self.scales
        return gains * (inputs[None] / outputs[:, None]).reshape(*[1] * (gains.ndim - 2), *self.counts)

    def require_mixing(self, law: str, remedy: str) -> None:
        if self.mixing is None and len(set(self.counts)) > 1:
            raise InputError(
                f"The plant has {self.channels}, so {law} cannot tell which input should act on which error. "
                f"{remedy}, or have jilc.tune derive the learner from the plant."
            )

    def mixed(
        self, e: Float[Array, "N outputs runs"], mixing: Value = None, periodic: bool = False
    ) -> Float[Array, "N inputs runs"]:
        """The errors that each input acts on, from the times at which it reaches them."""
        mixing, lags = self.mixing if mixing is None else mixing, self.lags

        soonest = min(lags.inputs)
        ahead = np.subtract(lags.inputs, soonest)
        together = shifted(e, np.add(lags.outputs, soonest), len(e) + ahead.max(), periodic)
        shares = together if mixing is None else times(jnp.asarray(mixing)[None, :, :, None], together)
        return shifted(shares, ahead, len(e))


def shifted(
    x: Shaped[Array, "N channels *rest"], lags: Sequence[int] | np.ndarray, size: int, periodic: bool = False
) -> Array:
    """x(t + lag) for t below `size`, with a lag for each channel. Beyond its ends x is zero, or repeats."""
    before, after = max(-min(lags), 0), max(size + max(lags) - len(x), 0)
    if before or after:
        x = jnp.pad(x, [(before, after), *[(0, 0)] * (x.ndim - 1)], "wrap" if periodic else "constant")
    if min(lags) == max(lags):
        return x[lags[0] + before :][:size]
    return x[jnp.arange(size)[:, None] + np.add(lags, before)[None], np.arange(len(lags))[None]]


def as_axes(given: Any) -> Axes | None:
    if not isinstance(given, Axes | None):
        raise InputError(f"axes must be a jilc.Axes, but is of type {type(given).__name__}.")
    return given


def _shaped(name: str, value: Any, shape: tuple[int, ...], sign: Any) -> Value:
    array = None if value is None else real(name, value, (len(shape),), sign)
    if array is not None and array.shape != shape:
        raise InputError(f"{name} must have shape {shape}, but has {array.shape}.")
    return array


def _as_lags(given: Any, outputs: int, inputs: int) -> Lags:
    if not isinstance(given, Lags):
        each = counts("delays", given)
        given = Lags.of(each if isinstance(each, tuple) else (each,) * outputs, inputs)
    lengths = tuple(map(len, given))
    if lengths != (inputs, outputs, outputs) or not set(given.partners) <= set(range(inputs)):
        raise InputError(
            f"delays must have an entry for each of the {outputs} outputs, but has {lengths[1]}."
        )
    return given


ONE = Axes(1, 1)
"""Stands in for a learner's `axes` where it has none."""


class Task(eqx.Module):
    """What a law knows of its job, besides the signals of the last trial.

    Attributes:
        size: N = T - delay, the number of aligned samples.
        delay: the delay that all axes share.
        axes: the channels, with their further delays and their scales.
        weights: on the squared aligned errors. An error that comes before its axis can respond has none.
        reference: y_d(0..T), in the plant's units. None if `update` is called with no task.
        controller: the matrices of any feedback. A rig does not know them.
        limits: those of the plant's whole input, if it has any.
        measured: which aligned errors of the last trial were measured. None if no trial is ever cut short.
        slowing: the factor by which annealing shortens this update, for all steps or for each.
        periodic: whether the signals join up at their ends. Every input then reaches an error, so N is T and
            `delay` is zero: the errors, their weights and the reference are rotated by the learner's delay.
    """

    size: int = eqx.field(static=True)
    delay: int = eqx.field(static=True)
    axes: Axes
    weights: Float[Value, "N outputs"]
    slowing: Float[Value, "#N 1"]
    reference: Float[Value, "rows outputs"] | None = None
    controller: Matrices | None = None
    limits: Limits | None = None
    measured: Bool[Array, "N runs"] | None = None
    periodic: bool = eqx.field(static=True, default=False)

    @classmethod
    def of(
        cls, learner: Any, size: int, reference: Value | None = None, weights: Value | None = None
    ) -> Self:
        """With a learner's delay and axes. `reference` and `weights` are shaped as a `Problem` takes them."""
        axes = learner._axes
        reached = axes.lags.reached(size).astype(float)
        weights = reached if weights is None else weights[-size:].reshape(size, -1) * reached
        reference = None if reference is None else reference.reshape(len(reference), -1)
        return cls(size, learner.delay or 0, axes, weights, np.ones((1, 1)), reference)

    @classmethod
    def of_period(cls, learner: Any, reference: Value, weights: Value | None = None) -> Self:
        """For a periodic task."""
        axes, size = learner._axes, len(reference) - 1
        times = (np.arange(-1, size) + (learner.delay or 0)) % size + 1
        weights = np.ones((size, axes.counts[0])) if weights is None else weights[times[1:]].reshape(size, -1)
        return cls(
            size, 0, axes, weights, np.ones((1, 1)), reference[times].reshape(size + 1, -1), periodic=True
        )

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    @property
    def horizon(self) -> int:
        """T, the number of steps in a trial."""
        return self.size + self.delay

    def by_input(self, value: Value, size: int | None = None) -> Float[Array, "steps inputs"]:
        """A parameter that is one number, or has one for each step, for each input, or for each of both."""
        value, inputs = jnp.asarray(value), self.axes.counts[1]
        if value.ndim < 2:
            value = value[:, None] if value.shape == (inputs,) else value.reshape(1, -1)
        return jnp.broadcast_to(held(value.T, size or self.size), (size or self.size, inputs))

    def reference_or(self, own: Value | None) -> Float[Value, "rows outputs"] | None:
        """The task's reference, or else a law's own."""
        return self.reference if self.reference is not None or own is None else own.reshape(len(own), -1)


def held(values: Float[Value, "given *rest"], size: int) -> Float[Array, "size *rest"]:
    """The first `size` rows. The last row stands for any that are missing."""
    if len(values) >= size:
        return jnp.asarray(values[:size])
    rest = jnp.broadcast_to(values[-1:], (size - len(values) + 1, *values.shape[1:]))
    return rest if len(values) == 1 else jnp.concatenate([values[:-1], rest])
