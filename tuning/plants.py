"""The Python plants that the specs in this folder point to."""

import jax.numpy as jnp
from jax import Array

import jilc

Params = dict[str, Array]


def flow(t: Array, y: Array, u: Array, p: Params) -> Array:
    return p["pole"] * y[0] - 0.1 * y[1] + 0.5 * u[0] + 0.3 * jnp.tanh(2 * u[0])


def heat_balance(t: Array, x: Array, jacket: Array, p: Params) -> Array:
    """An exothermic batch reaction. The states are the temperature and the concentration."""
    rate = p["rate"] * jnp.exp(4000 * (1 / 320 - 1 / x[0])) * x[1]
    return jnp.array([p["cooling"] * (jacket - x[0]) + p["heat"] * rate, -rate])


def belt(t: Array, x: Array, u: Array, p: Params) -> Array:
    """A drive with a lag pulls a belt against friction. The states are the speed and the force."""
    friction = p["friction"] * jnp.tanh(4 * x[0]) + 0.5 * x[0]
    return jnp.array([x[0] + 0.2 * (x[1] - friction), 0.6 * x[1] + 0.4 * u])


def first_state(t: Array, x: Array, p: Params) -> Array:
    return x[0]


valve = jilc.NARX(flow, output_lags=1, input_lags=0, params={"pole": 0.8})
reactor = jilc.ODE(
    heat_balance, first_state, [300.0, 1.0], 0.1, {"rate": 0.2, "cooling": 1.0, "heat": 30.0}, substeps=1
)
conveyor = jilc.StateSpace(belt, first_state, [0.0, 0.0], {"friction": 0.3}, dt=0.04)
