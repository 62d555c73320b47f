"""The interface that every plant has."""

import abc
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jilc.checks import is_traced, real
from jilc.errors import InputError

Scalar = Float[Array, ""]
Step = Int[Array, ""]


class _Attributes:
    # Declared outside the dataclass, so that each plant orders its own arguments.
    params: PyTree
    dt: float | None


class Plant(eqx.Module, _Attributes):
    """A sampled plant with one input and one output.

    Attributes:
        params: a pytree of numbers. Gradients and random draws reach the plant through it.
        dt: the sampling time in seconds, or None if it has none.
    """

    @abc.abstractmethod
    def start(self, delta: Scalar) -> tuple[PyTree, Scalar]:
        """The state and y(0), when the initial output is shifted by `delta`."""

    @abc.abstractmethod
    def step(self, t: Step, x: PyTree, u: Scalar, w: Scalar) -> tuple[PyTree, Scalar]:
        """The next state and y(t+1), under the input u(t) and the disturbance w(t)."""

    def with_params(self, params: PyTree) -> Self:
        """The same plant with other parameters."""
        return eqx.tree_at(lambda plant: plant.params, self, as_params(params), is_leaf=lambda x: x is None)

    def prepared(self) -> "Plant":
        """An equivalent plant, with the work done that need not be repeated at each step."""
        return self


def as_params(params: PyTree) -> PyTree:
    """Make every leaf an array. Python integers become floats; integer arrays stay as they are."""

    def convert(path: Any, leaf: Any) -> Any:
        if is_traced(leaf):
            return leaf
        if hasattr(leaf, "dtype") and not jnp.issubdtype(leaf.dtype, jnp.inexact):
            return np.asarray(leaf)
        return real("params" + jax.tree_util.keystr(path), leaf, (np.ndim(leaf),))

    return jax.tree.map_with_path(convert, params)


def as_function(function: Any) -> Any:
    if not callable(function):
        raise InputError(f"A plant is defined by functions, but got {type(function).__name__} for one.")
    return function


def as_sampling_time(dt: Any) -> float | None:
    return None if dt is None else float(real("dt", dt, sign="positive"))


def one_number(name: str, value: Any, like: Scalar) -> Scalar:
    """What a user's function returned, as the scalar that it should be."""
    array = jnp.asarray(value, dtype=like.dtype)
    if array.size != 1:
        raise InputError(f"{name} must return one number, the output, but returns shape {array.shape}.")
    return array.reshape(())
