"""Ten more plants, none of which had a part in choosing the constants of `AutoILC`."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from plant_collection import Case, _bump, _first, _move

import jilc

_NOISE, _WAVE = jilc.Disturbance(noise=1e-3), np.sin(np.linspace(0, 2 * np.pi, 61))


def tanks() -> Case:
    """Two tanks in cascade, which drain by the square roots of their levels."""

    def rhs(t: Array, x: Array, u: Array, p: Any) -> Array:
        lower, upper = 0.06 * jnp.sqrt(jnp.maximum(x, 1e-6))
        return jnp.array([upper - lower, 0.05 * u - upper])

    plant = jilc.ODE(rhs, _first, [4.0, 4.0], dt=8.0, substeps=2)
    return jilc.Problem(plant, 4 + 2 * _bump(80), 2.4), jilc.Disturbance(noise=5e-3)


def duffing() -> Case:
    """A hardening spring."""

    def rhs(t: Array, x: Array, u: Array, p: Any) -> Array:
        return jnp.array([x[1], u - 0.3 * x[1] - x[0] - 2 * x[0] ** 3])

    reference = _bump(80) * np.sin(np.linspace(0, 3 * np.pi, 81))
    return jilc.Problem(jilc.ODE(rhs, _first, [0.0, 0.0], dt=0.2, substeps=2), reference), _NOISE


def oven() -> Case:
    """A lag after a dead time of 12 samples, of which the learner is not told."""
    plant = jilc.from_lti(([2.0], [8.0, 1]), dt=1.0, delay=12)
    return jilc.Problem(plant, np.r_[np.zeros(10), _move(70)], delay=0), _NOISE


def resonance() -> Case:
    """Damped by 1%, and of negative gain."""
    return jilc.Problem(jilc.from_lti(([-400.0], [1, 0.4, 400]), dt=0.02), _move(80)), _NOISE


def cubic_drive() -> Case:
    """A lag behind a drive whose gain grows with its input."""
    plant = jilc.NARX(lambda t, y, u, p: 0.7 * y[0] + 0.2 * u[0] + 0.1 * u[0] ** 3, 0, 0)
    return jilc.Problem(plant, 2 * _WAVE), jilc.Disturbance(noise=2e-3)


def backlash() -> Case:
    """A lag behind a gear with play."""

    def update(t: Array, x: Array, u: Array, p: Any) -> Array:
        driven = jnp.clip(x[1], u - 0.2, u + 0.2)
        return jnp.array([0.6 * x[0] + 0.4 * driven, driven])

    return jilc.Problem(jilc.StateSpace(update, _first, [0.0, 0.0]), _WAVE), _NOISE


def rational() -> Case:
    """After Narendra and Parthasarathy's benchmark, with noise in the process."""
    plant = jilc.NARX(lambda t, y, u, p: y[0] / (1 + y[0] ** 2) + u[0] ** 3 + 0.3 * u[0], 0, 0)
    return jilc.Problem(plant, 1.5 * _WAVE), jilc.Disturbance(w=3e-3)


def pendulum() -> Case:
    """Lifted to 70 degrees, with no feedback."""

    def rhs(t: Array, x: Array, u: Array, p: Any) -> Array:
        return jnp.array([x[1], u - 0.5 * x[1] - 9.81 * jnp.sin(x[0])])

    return jilc.Problem(jilc.ODE(rhs, _first, [0.0, 0.0], dt=0.05, substeps=2), 1.2 * _bump(60)), _NOISE


def poor_sensor() -> Case:
    """Two lags, with a noise of 5% of the move."""
    plant = jilc.from_lti(([1.0], [3.0, 4, 1]), dt=0.5)
    return jilc.Problem(plant, _move(60)), jilc.Disturbance(noise=0.05, kind="gaussian")


def column() -> Case:
    """Two strongly coupled axes, with the gains and lags of Wood and Berry's distillation column."""
    poles = np.exp(-1 / np.array([16.7, 21, 10.9, 14.4]))
    B = (1 - poles)[:, None] * np.array([[12.8, 0], [0, -18.9], [6.6, 0], [0, -19.4]])
    plant = jilc.from_lti((np.diag(poles), B, np.kron(np.eye(2), np.ones(2)), 0, 1.0))
    return jilc.Problem(plant, np.c_[_move(60), -0.5 * _bump(60)]), _NOISE


FURTHER = {
    case.__name__: case
    for case in (
        *(tanks, duffing, oven, resonance, cubic_drive),
        *(backlash, rational, pendulum, poor_sensor, column),
    )
}
