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
from jaxtyping import Array, Float, PyTree

from jilc.checks import Value, count, parameter, real
from jilc.errors import InputError
from jilc.plants.base import Plant, Scalar, Step, as_function, as_sampling_time, call, one_number
from jilc.plants.params import as_params

State = Float[Array, " n"]


class _StateAttributes:
    output: Callable[..., Any]
    x0: Value
    shift: Value


class _StatePlant(Plant, _StateAttributes):
    @abc.abstractmethod
    def _advance(self, t: Step, x: State, u: Scalar) -> State: ...

    def _time(self, t: Step) -> Array:
        return t

    def _observe(self, t: Step, x: State) -> Scalar:
        return one_number("output", call(self.output, self._time(t), x, params=self.params), x)

    def __check_init__(self) -> None:
        if self.shift is not None and self.shift.shape != self.x0.shape:
            raise InputError(f"shift must have the shape of x0, {self.x0.shape}, but has {self.shift.shape}.")

    def start(self, delta: Scalar) -> tuple[State, Scalar]:
        t, x0 = jnp.zeros((), int), jnp.asarray(self.x0)
        slope = jax.grad(lambda x: self._observe(t, x))(x0)
        direction = slope if self.shift is None else self.shift
        reach = jnp.sum(slope * direction)
        x = x0 + direction * jnp.where(reach == 0, 0, delta / jnp.where(reach == 0, 1, reach))
        return x, self._observe(t, x)

    def step(self, t: Step, x: State, u: Scalar, w: Scalar) -> tuple[State, Scalar]:
        x = self._advance(t, x, u)
        return x, self._observe(t + 1, x) + w


def _like_state(name: str, value: Any, x: State) -> State:
    array = jnp.asarray(value, dtype=x.dtype)
    if array.size != x.size:
        raise InputError(f"{name} must return the shape of x0, {x.shape}, but returns {array.shape}.")
    return array.reshape(x.shape)


class StateSpace(_StatePlant):
    """A discrete plant: x(t+1) = update(t, x, u, params) and y(t) = output(t, x, params). t counts samples.

    Args:
        x0: the state at the start of each trial.
        shift: the direction in which a random initial shift δ moves x0. By default, the output's gradient.

    Examples:
        >>> plant = jilc.StateSpace(lambda t, x, u, p: 0.5 * x + u, lambda t, x, p: x[0], x0=[0.0])
    """

    update: Callable[..., Any] = eqx.field(static=True, converter=as_function)
    output: Callable[..., Any] = eqx.field(static=True, converter=as_function)
    x0: Value = parameter("x0", (0, 1))
    params: PyTree = eqx.field(default=None, converter=as_params)
    dt: float | None = eqx.field(static=True, default=None, converter=as_sampling_time, kw_only=True)
    shift: Value = parameter("shift", (0, 1), optional=True, default=None, kw_only=True)

    def _advance(self, t: Step, x: State, u: Scalar) -> State:
        return _like_state("update", call(self.update, t, x, u, params=self.params), x)


class ODE(_StatePlant):
    """A continuous plant: dx/dt = rhs(t, x, u, params) and y = output(t, x, params). t is in seconds.

    The input is held over `dt`. Each sample takes `substeps` classical Runge-Kutta steps, so
    dt / substeps should be well below the plant's shortest time constant.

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
    shift: Value = parameter("shift", (0, 1), optional=True, default=None, kw_only=True)

    def _time(self, t: Step) -> Array:
        return t.astype(float) * self.dt

    def refined(self, factor: int) -> Plant:
        return self._with(substeps=self.substeps * factor)

    def _advance(self, t: Step, x: State, u: Scalar) -> State:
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
