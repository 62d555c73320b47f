"""The paper's input-output plant (eq01, and eq029 with disturbances)."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jilc.checks import Value, as_given, as_params, count, parameter
from jilc.errors import InputError
from jilc.plants import base
from jilc.plants.base import Plant, Sample, Step, as_function, as_sample, as_sampling_time, call, earlier
from jilc.plants.channels import MOST, Channels, Names, as_names, returned_size, size_of, within_the_limit

Window = tuple[Sample, ...] | Array
"""Past samples, newest first."""


class NARX(Plant):
    """A plant given by a difference equation: y(t+1) = f(t, y, u, params) + w(t), from y(0) = y0 + δ.

    Args:
        f: gets the step t, y = (y(t), ..., y(t-l)) and u = (u(t), ..., u(t-n)). On several axes,
            each of those samples is a vector.
        output_lags: l, how many outputs before y(t) the equation uses.
        input_lags: n, how many inputs before u(t) it uses.
        y0: the initial output.
        params: a pytree of numbers that is handed to `f`.
        dt: the sampling time, against which the time columns of files are checked.
        y_before, u_before: the samples before t = 0, newest first: y(-1)..y(-l) and u(-1)..u(-n), or one
            number for all of them. They are zero by default, as in the paper. A plant that rests at an
            operating point needs them.
        inputs: how many inputs there are, or their names.
        outputs: the names of the outputs. They are counted from `y0`, or from what `f` returns.

    Examples:
        >>> plant = jilc.NARX(lambda t, y, u, p: p["a"] * y[0] + u[0], 0, 0, params={"a": 0.5})
    """

    f: Callable[..., Any] = eqx.field(static=True, converter=as_function)
    output_lags: int = eqx.field(static=True, default=1, converter=lambda n: count("output_lags", n))
    input_lags: int = eqx.field(static=True, default=1, converter=lambda n: count("input_lags", n))
    y0: Value = parameter("y0", (0, 1), default=0.0)
    params: PyTree = eqx.field(default=None, converter=as_params)
    dt: float | None = eqx.field(static=True, default=None, converter=as_sampling_time, kw_only=True)
    y_before: Value = parameter("y_before", (0, 1, 2), optional=True, default=None, kw_only=True)
    u_before: Value = parameter("u_before", (0, 1, 2), optional=True, default=None, kw_only=True)
    inputs: Names = eqx.field(static=True, default=1, converter=lambda n: as_names("inputs", n), kw_only=True)
    outputs: Names | None = eqx.field(
        static=True,
        default=None,
        converter=lambda n: n if n is None else as_names("outputs", n),
        kw_only=True,
    )
    _takes_a_number: bool = eqx.field(static=True, default=False, kw_only=True, repr=False)

    def __check_init__(self) -> None:
        channels, plain = self._counted()
        object.__setattr__(self, "_channels", channels)
        object.__setattr__(self, "_takes_a_number", plain)
        if self.y0.shape not in ((), channels.y_shape):
            raise InputError(f"y0 has {len(self.y0)} entries, but the plant has {channels}. Give one number.")
        for name, lags, shape in (
            ("y_before", self.output_lags, channels.y_shape),
            ("u_before", self.input_lags, channels.u_shape),
        ):
            base.check_earlier(name, getattr(self, name), lags, f"f looks {lags} back", shape)
        # JAX clamps an index that is out of range, and would simulate another plant. NumPy raises.
        y, u = self._windows(channels, plain)
        try:
            with np.errstate(all="ignore"):
                jax.eval_shape(lambda t, params: self.f(t, y, u, as_given(params)), 0, self.params)
        except IndexError as error:
            raise InputError(
                f"f reads a sample that it does not get ({error}). It gets y[0] to y[{self.output_lags}] and "
                f"u[0] to u[{self.input_lags}]: raise output_lags or input_lags."
            ) from error
        except Exception:  # Other faults are reported by Problem, which calls f with JAX arrays.
            return

    def _windows(self, channels: Channels, plain: bool) -> tuple[np.ndarray, np.ndarray]:
        u = np.ones((self.input_lags + 1, *(() if plain else channels.u_shape)))
        return np.ones((self.output_lags + 1, *channels.y_shape)), u

    def _counted(self) -> tuple[Channels, bool]:
        """The fewest outputs that f both takes and returns; and whether it takes a lone input as a number."""
        given = self.outputs or (len(self.y0) if self.y0.ndim else None)
        for outputs in range(1, MOST + 1) if given is None else [given]:
            channels = Channels.of(self.inputs, outputs)
            for plain in (False, True)[: 1 + (channels.u_shape == (1,))]:
                arguments = (0, *self._windows(channels, plain), self.params)
                if returned_size(lambda *x: call(self.f, *x[:3], params=x[3]), *arguments) == size_of(
                    outputs
                ):
                    return channels, plain
        channels = Channels.of(self.inputs, given or size_of(self.inputs))
        arguments = (0, *self._windows(channels, False), self.params)
        within_the_limit(
            "outputs", returned_size(lambda *x: call(self.f, *x[:3], params=x[3]), *arguments) or 1
        )
        return channels, False

    def start(self, delta: Sample) -> tuple[PyTree, Sample]:
        y, channels = self.y0 + delta, self.channels
        outputs = jnp.concatenate([y[None], earlier(self.y_before, self.output_lags, channels.y_shape)])
        return (_carried(outputs), _carried(earlier(self.u_before, self.input_lags, channels.u_shape))), y

    def step(self, t: Step, x: PyTree, u: Sample, w: Sample) -> tuple[PyTree, Sample]:
        outputs, inputs = x[0], _with(u, x[1])
        window = jnp.asarray(inputs)[:, 0] if self._takes_a_number else jnp.asarray(inputs)
        returned = call(self.f, t, jnp.asarray(outputs), window, params=self.params)
        y = as_sample("f", returned, u, self.channels.y_shape) + w
        return (_with(y, outputs)[:-1], inputs[:-1]), y

    def settled(self, u: Value) -> Plant | None:
        held = {"y_before": (self.output_lags, self.y0), "u_before": (self.input_lags, u)}
        assumed = {key: value for key, (lags, value) in held.items() if lags and getattr(self, key) is None}
        return self._with(**assumed) if assumed else None


def _carried(window: Array) -> Window:
    # A short window is fastest as separate numbers, which move without copies; a long one as an array.
    return tuple(window) if len(window) <= 4 else window


def _with(newest: Sample, window: Window) -> Window:
    return (newest, *window) if isinstance(window, tuple) else jnp.concatenate([newest[None], window])
