"""The paper's input-output plant (eq01, and eq029 with disturbances)."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jilc.checks import Value, count, parameter
from jilc.errors import InputError
from jilc.plants import base
from jilc.plants.base import Plant, Scalar, Step, as_function, as_sampling_time, call, earlier, one_number
from jilc.plants.params import as_given, as_params

Window = tuple[Scalar, ...] | Array
"""Past samples, newest first."""


class NARX(Plant):
    """A plant given by a difference equation: y(t+1) = f(t, y, u, params) + w(t), from y(0) = y0 + δ.

    Args:
        f: gets the step t, y = (y(t), ..., y(t-l)) and u = (u(t), ..., u(t-n)).
        output_lags: l, how many outputs before y(t) the equation uses.
        input_lags: n, how many inputs before u(t) it uses.
        y0: the initial output.
        params: a pytree of numbers that is handed to `f`.
        dt: the sampling time, against which the time columns of files are checked.
        y_before, u_before: the samples before t = 0, newest first: y(-1)..y(-l) and u(-1)..u(-n), or one
            number for all of them. They are zero by default, as in the paper. A plant that rests at an
            operating point needs them.

    Examples:
        >>> plant = jilc.NARX(lambda t, y, u, p: p["a"] * y[0] + u[0], 0, 0, params={"a": 0.5})
    """

    f: Callable[..., Any] = eqx.field(static=True, converter=as_function)
    output_lags: int = eqx.field(static=True, default=1, converter=lambda n: count("output_lags", n))
    input_lags: int = eqx.field(static=True, default=1, converter=lambda n: count("input_lags", n))
    y0: Value = parameter("y0", default=0.0)
    params: PyTree = eqx.field(default=None, converter=as_params)
    dt: float | None = eqx.field(static=True, default=None, converter=as_sampling_time, kw_only=True)
    y_before: Value = parameter("y_before", (0, 1), optional=True, default=None, kw_only=True)
    u_before: Value = parameter("u_before", (0, 1), optional=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        base.check_earlier("y_before", self.y_before, self.output_lags, f"f looks {self.output_lags} back")
        base.check_earlier("u_before", self.u_before, self.input_lags, f"f looks {self.input_lags} back")
        # JAX clamps an index that is out of range, and would simulate another plant. NumPy raises.
        y, u = np.ones(self.output_lags + 1), np.ones(self.input_lags + 1)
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

    def start(self, delta: Scalar) -> tuple[PyTree, Scalar]:
        y = self.y0 + delta
        outputs = jnp.concatenate([y[None], earlier(self.y_before, self.output_lags)])
        return (_carried(outputs), _carried(earlier(self.u_before, self.input_lags))), y

    def step(self, t: Step, x: PyTree, u: Scalar, w: Scalar) -> tuple[PyTree, Scalar]:
        outputs, inputs = x[0], _with(u, x[1])
        returned = call(self.f, t, jnp.asarray(outputs), jnp.asarray(inputs), params=self.params)
        y = one_number("f", returned, u) + w
        return (_with(y, outputs)[:-1], inputs[:-1]), y

    def settled(self, u: Value) -> Plant | None:
        held = {"y_before": (self.output_lags, self.y0), "u_before": (self.input_lags, u)}
        assumed = {key: value for key, (lags, value) in held.items() if lags and getattr(self, key) is None}
        return self._with(**assumed) if assumed else None


def _carried(window: Array) -> Window:
    # A short window is fastest as separate numbers, which move without copies; a long one as an array.
    return tuple(window) if len(window) <= 4 else window


def _with(newest: Scalar, window: Window) -> Window:
    return (newest, *window) if isinstance(window, tuple) else jnp.concatenate([newest[None], window])
