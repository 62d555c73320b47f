"""Functions of the reference, on which `BasisILC` learns coefficients."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jilc.checks import choice
from jilc.errors import InputError

_ORDERS = {"position": 0, "velocity": 1, "acceleration": 2, "jerk": 3, "snap": 4}
NAMES = ("offset", *_ORDERS, "friction")
USUAL = ("velocity", "acceleration", "jerk", "snap")
_AT_REST = 1e-9

_OWN: dict[str, Callable[..., Any]] = {}


def basis_function(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make a basis function of your own known by its name, so that a stored `BasisILC` finds it again.

    It maps the reference y_d(0..T) to a signal: of T samples, one for each input u(t), or of T+1 that are
    lined up with the reference. On several axes it gets every column, and returns one for each output.

    Examples:
        >>> @jilc.basis_function
        ... def cogging(reference):
        ...     return jnp.sin(200 * reference)
    """
    _OWN[getattr(function, "__name__", "<lambda>")] = function
    return function


@dataclasses.dataclass(frozen=True)
class Absent:
    """Stands in for a stored function whose code has not been run. It can be stored again."""

    __name__: str

    def __call__(self, reference: Any) -> Any:
        raise InputError(
            f"The learner uses the basis function {self.__name__!r}, whose code no file holds. "
            "Define it under @jilc.basis_function before loading the learner (--functions FILE.py)."
        )


def stored_name(function: Callable[..., Any]) -> str:
    name = getattr(function, "__name__", "")
    if not name.isidentifier():
        raise InputError(
            "A basis function is stored by its name, so it cannot be a lambda. Define it with def."
        )
    return name


def function_named(name: str) -> Callable[..., Any]:
    return _OWN.get(name) or Absent(name)


def as_basis(given: Any) -> tuple[Any, ...]:
    listed = [given] if isinstance(given, str) or callable(given) else given
    if not isinstance(listed, list | tuple) or not listed:
        raise InputError(f"basis must be a list of functions of the reference, or of names such as {USUAL}.")
    for each in listed:
        if not callable(each):
            choice("basis function", each, [*NAMES, *_OWN])
        elif not isinstance(each, Absent):
            basis_function(each)
    return tuple(each if callable(each) or each in NAMES else _OWN[each] for each in listed)


def evaluated(
    function: Any, reference: Array, lead: Int[np.ndarray, "inputs outputs"], dt: float
) -> Float[Array, "T inputs outputs"]:
    """Its value for each input u(t), from the reference of each output.

    That input is held while the output goes from t + lead to the next sample.
    """
    horizon, columns = len(reference) - 1, jnp.reshape(reference, (len(reference), -1))
    if callable(function):
        found = jnp.asarray(function(reference), float)
        if found.shape not in (reference.shape, (horizon, *reference.shape[1:])):
            raise InputError(
                f"A basis function must return the reference's shape, {reference.shape}, or one sample "
                f"less, but {getattr(function, '__name__', 'one')} returns {found.shape}."
            )
        found = found.reshape(len(found), -1)
        return (
            _held(found, 0 * lead, horizon)
            if len(found) == horizon
            else _held(_between(found), lead, horizon)
        )
    if function == "offset":
        return jnp.ones((horizon, *lead.shape))
    if function == "friction":
        velocity = evaluated("velocity", reference, lead, 1.0)
        moving = jnp.abs(velocity) > _AT_REST * jnp.max(jnp.abs(velocity), axis=0, keepdims=True)
        return jnp.where(moving, jnp.sign(velocity), 0)
    # Central differences. The machine rests before t = 0, and the last ones that the reference shows go on.
    order = _ORDERS[function]
    differences = jnp.diff(jnp.pad(columns, [(order // 2, 0), (0, 0)], "edge"), order, axis=0) / dt**order
    return _held(differences if order % 2 else _between(differences), lead, horizon)


def evaluated_on_period(
    function: Any, reference: Array, lead: Int[np.ndarray, "inputs outputs"], dt: float
) -> Float[Array, "T inputs outputs"]:
    """`evaluated`, for a reference that repeats."""
    horizon = len(reference) - 1
    if not callable(function):
        repeated = reference[np.arange(4 * horizon + 1) % horizon]
        return evaluated(function, repeated, lead, dt)[horizon : 2 * horizon]
    own = evaluated(function, reference, 0 * lead, dt)
    leads = lead * (len(function(reference)) > horizon)
    return jnp.take_along_axis(own, (jnp.arange(horizon)[:, None, None] + leads[None]) % horizon, axis=0)


def _between(samples: Array) -> Array:
    return (samples[1:] + samples[:-1]) / 2


def _held(samples: Array, lead: np.ndarray, horizon: int) -> Array:
    if not len(samples):
        return jnp.zeros((horizon, *lead.shape))
    times = jnp.minimum(jnp.arange(horizon)[:, None, None] + lead[None], len(samples) - 1)
    return samples[times, np.arange(samples.shape[1])[None, None]]
