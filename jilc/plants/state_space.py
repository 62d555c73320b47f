"""Plants with a state vector, in discrete and in continuous time.

The disturbance w adds to the output, so that it is in the output's units for every plant.
The initial shift δ moves x0 along `shift`, by the amount that moves y(0) by δ to first order.
"""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jilc.checks import Value, as_params, count, parameter, real
from jilc.errors import InputError
from jilc.numerics import small_matrices
from jilc.plants.base import Plant, Sample, Scalar, Step, as_function, as_sample, as_sampling_time, call
from jilc.plants.channels import Channels, Names, as_names, returned_size

State = Float[Array, " n"]


class _StateAttributes:
    output: Callable[..., Any]
    x0: Value
    shift: Value


class _StatePlant(Plant, _StateAttributes):
    inputs: Names = eqx.field(static=True, default=1, converter=lambda n: as_names("inputs", n), kw_only=True)
    outputs: Names | None = eqx.field(
        static=True,
        default=None,
        converter=lambda n: n if n is None else as_names("outputs", n),
        kw_only=True,
    )
    _takes_a_number: bool = eqx.field(static=True, default=False, kw_only=True, repr=False)

    @abc.abstractmethod
    def _advance(self, t: Step, x: State, u: Sample) -> State: ...

    def _time(self, t: Step) -> Array:
        return t

    def _observe(self, t: Step, x: State) -> Sample:
        return as_sample("output", self._returned(t, x), x, self.channels.y_shape)

    def _returned(self, t: Step, x: State) -> Array:
        return call(self.output, self._time(t), x, params=self.params)

    def __check_init__(self) -> None:
        t, x0 = np.zeros((), int), self.x0
        outputs = self.outputs or returned_size(type(self)._returned, self, t, x0) or 1
        object.__setattr__(self, "_channels", channels := Channels.of(self.inputs, outputs))
        if channels.u_shape == (1,):  # Its code may treat a lone input either way.
            fails = returned_size(type(self)._advance, self, t, x0, np.zeros(1)) is None
            object.__setattr__(self, "_takes_a_number", fails)
        if self.shift is not None and self.shift.shape != (wanted := (*x0.shape, *channels.y_shape)):
            each = channels.which(", with a column for each output")
            raise InputError(f"shift must have the shape of x0{each}, {wanted}, but has {self.shift.shape}.")

    def start(self, delta: Sample) -> tuple[State, Sample]:
        t, x0 = jnp.zeros((), int), jnp.asarray(self.x0)
        slopes = jax.jacrev(lambda x: self._observe(t, x))(x0).reshape(-1, x0.size)
        directions = slopes.T if self.shift is None else jnp.reshape(self.shift, (x0.size, -1))
        x = x0 + _shifted_by(slopes, directions, jnp.reshape(delta, -1)).reshape(x0.shape)
        return x, self._observe(t, x)

    def step(self, t: Step, x: State, u: Sample, w: Sample) -> tuple[State, Sample]:
        x = self._advance(t, x, u[0] if self._takes_a_number else u)
        return x, self._observe(t + 1, x) + w


def _shifted_by(
    slopes: Float[Array, "outputs n"], directions: Float[Array, "n outputs"], delta: Float[Array, " outputs"]
) -> State:
    """The move along `directions` that shifts each output by its δ, as nearly as the states allow."""
    reach = small_matrices.product(slopes, directions)
    if len(reach) == 1:  # A quotient is exact, and compiles faster.
        return directions[:, 0] * jnp.where(reach == 0, 0, delta[None] / jnp.where(reach == 0, 1, reach))[0]
    own = jnp.abs(jnp.diagonal(reach))
    unit = jnp.sqrt(jnp.where(own > 0, own, 1))[:, None]
    reach = reach / unit / unit.T
    normal = small_matrices.product(reach.T, reach) + jnp.finfo(own.dtype).eps ** 0.75 * jnp.eye(len(own))
    amounts = small_matrices.solve(normal, small_matrices.product(reach.T, delta[:, None] / unit))
    return small_matrices.product(directions, amounts / unit)[:, 0]


def _like_state(name: str, value: Array, x: State) -> State:
    array = jnp.asarray(value, dtype=x.dtype)
    if array.size != x.size:
        raise InputError(f"{name} must return the shape of x0, {x.shape}, but returns {array.shape}.")
    return array.reshape(x.shape)


class StateSpace(_StatePlant):
    """A discrete plant: x(t+1) = update(t, x, u, params) and y(t) = output(t, x, params). t counts samples.

    Args:
        x0: the state at the start of each trial.
        shift: the direction in which a random initial shift δ moves x0. By default, the output's gradient.
            On several axes it has a column for each output.
        inputs: how many inputs there are, or their names. With several, u is a vector.
        outputs: the names of the outputs. They are counted from what `output` returns.

    Examples:
        >>> plant = jilc.StateSpace(lambda t, x, u, p: 0.5 * x + u, lambda t, x, p: x[0], x0=[0.0])
    """

    update: Callable[..., Any] = eqx.field(static=True, converter=as_function)
    output: Callable[..., Any] = eqx.field(static=True, converter=as_function)
    x0: Value = parameter("x0", (0, 1))
    params: PyTree = eqx.field(default=None, converter=as_params)
    dt: float | None = eqx.field(static=True, default=None, converter=as_sampling_time, kw_only=True)
    shift: Value = parameter("shift", (0, 1, 2), optional=True, default=None, kw_only=True)

    def _advance(self, t: Step, x: State, u: Sample) -> State:
        return _like_state("update", call(self.update, t, x, u, params=self.params), x)


class ODE(_StatePlant):
    """A continuous plant: dx/dt = rhs(t, x, u, params) and y = output(t, x, params). t is in seconds.

    The input is held over `dt`. Each sample takes `substeps` classical Runge-Kutta steps, so
    dt / substeps should be well below the plant's shortest time constant. The other arguments are as
    for `StateSpace`.

    Examples:
        >>> plant = jilc.ODE(lambda t, x, u, p: u - x, lambda t, x, p: x[0], x0=[0.0], dt=0.1)
    """

    rhs: Callable[..., Any] = eqx.field(static=True, converter=as_function)
    output: Callable[..., Any] = eqx.field(static=True, converter=as_function)
    x0: Value = eqx.field(converter=lambda x0: real("x0", x0, (0, 1)))
    dt: float = eqx.field(static=True, converter=lambda dt: float(real("dt", dt, sign="positive")))
    params: PyTree = eqx.field(default=None, converter=as_params)
    substeps: int = eqx.field(
        static=True, default=8, converter=lambda n: count("substeps", n, 1), kw_only=True
    )
    shift: Value = parameter("shift", (0, 1, 2), optional=True, default=None, kw_only=True)

    def _time(self, t: Step) -> Array:
        return t.astype(float) * self.dt

    def refined(self, factor: int) -> Plant:
        return self._with(substeps=self.substeps * factor)

    def _advance(self, t: Step, x: State, u: Sample) -> State:
        h = self.dt / self.substeps

        def slope(time: Scalar, x: State) -> State:
            return _like_state("rhs", call(self.rhs, time, x, u, params=self.params), x)

        def runge_kutta(x: State, time: Scalar) -> tuple[State, None]:
            k1 = slope(time, x)
            k2 = slope(time + h / 2, x + h / 2 * k1)
            k3 = slope(time + h / 2, x + h / 2 * k2)
            k4 = slope(time + h, x + h * k3)
            return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4), None

        return jax.lax.scan(runge_kutta, x, self._time(t) + h * jnp.arange(self.substeps, dtype=float))[0]
