"""Turn users' arguments and a plant's `params` into arrays, or into an error that names the argument.

Concrete values are kept as float64 NumPy arrays, so that they lose no digits and are never weakly typed.
Traced values get the checks of shape only.
"""

import dataclasses
import operator
from collections.abc import Iterable
from typing import Any, Literal, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jilc.errors import InputError, unknown

Value = Any
"""An array of real numbers, from NumPy or from JAX, perhaps traced."""

AnyArray = jax.Array | np.ndarray
"""For the annotation of a result that a compiled program makes, and that is then read on the host."""

Sign = Literal["any", "positive", "non-negative"]
Tree = TypeVar("Tree")

_SHAPES = {0: "a number", 1: "a vector", 2: "a matrix", 3: "an array of three axes", 4: "one of four"}


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def real(
    name: str, value: Any, ndim: tuple[int, ...] = (0,), sign: Sign = "any", infinite: bool = False
) -> Value:
    """`value` as a real array with one of the ranks in `ndim`."""
    try:
        array = jnp.asarray(value) if is_traced(value) else np.array(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers, in rows of equal length.") from error
    if not (jnp.issubdtype(array.dtype, jnp.floating) or jnp.issubdtype(array.dtype, jnp.integer)):
        raise InputError(f"{name} must be real numbers, but is {repr(value)[:60]}.")
    if array.ndim not in ndim or array.size == 0:
        wanted = " or ".join(_SHAPES.get(rank, f"of rank {rank}") for rank in ndim)
        raise InputError(f"{name} must be {wanted}, but has shape {array.shape}.")
    if is_traced(array):
        return array.astype(float)
    numbers = np.asarray(array, dtype=np.float64)
    _require(name, numbers, ~np.isnan(numbers) if infinite else np.isfinite(numbers), "finite")
    if sign != "any":
        _require(name, numbers, numbers > 0 if sign == "positive" else numbers >= 0, sign)
    return numbers


def _require(name: str, array: np.ndarray, good: np.ndarray, quality: str) -> None:
    if not good.all():
        index = tuple(int(i) for i in np.argwhere(~good)[0])
        where = f"{name}{list(index)}" if index else "it"
        raise InputError(f"{name} must be {quality}, but {where} is {array[index]:g}.")


def parameter(
    name: str,
    ndim: tuple[int, ...] = (0,),
    sign: Sign = "any",
    *,
    infinite: bool = False,
    optional: bool = False,
    **options: Any,
) -> Any:
    """A field of an `equinox.Module` that `real` converts and checks."""

    def convert(value: Any) -> Value:
        return None if optional and value is None else real(name, value, ndim, sign, infinite)

    return eqx.field(converter=convert, **options)


def count(name: str, value: Any, least: int = 0, most: int = 2**63 - 1) -> int:
    """`value` as a Python integer from `least` to `most`."""
    if is_traced(value):
        raise InputError(f"{name} fixes array shapes, so it cannot be traced. Make it a static argument.")
    try:
        number = operator.index(value)
    except TypeError:
        number = None
    if number is None or isinstance(value, bool) or number < least:
        raise InputError(f"{name} must be a whole number of at least {least}, but is {value!r}.")
    if number > most:
        raise InputError(f"{name} must be at most {most}, but is {number}.")
    return number


def counts(name: str, value: Any, least: int = 0) -> int | tuple[int, ...]:
    """A `count`, or one for each channel."""
    if isinstance(value, list | tuple) or (np.ndim(value) == 1 and not is_traced(value)):
        return tuple(count(name, each, least) for each in value)
    return count(name, value, least)


def check_growth_limit(limit: Value) -> None:
    if limit < 1:
        raise InputError(f"growth_limit is a multiple of the first error, so at least 1, but is {limit:g}.")


def choice(what: str, value: Any, known: Iterable[str]) -> str:
    names = list(known)
    if not isinstance(value, str) or value not in names:
        raise unknown(what, value, names)
    return value


def instance(name: str, value: Any, kind: type | tuple[type, ...], example: str) -> None:
    if not isinstance(value, kind):
        raise InputError(f"{name} must be {example}, but is of type {type(value).__name__}.")


def in_working_precision(tree: Tree) -> Tree:
    """Cast every real leaf to the caller's default float type."""

    def cast(leaf: Any) -> Any:
        leaf = jnp.asarray(leaf)
        return leaf.astype(jnp.result_type(float)) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    return jax.tree.map(cast, tree)


def is_users(code: Any) -> bool:
    """Whether a function or a class comes from outside jilc."""
    return str(getattr(code, "__module__", "")).partition(".")[0] != "jilc"


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Setting:
    """An Equinox module also holds settings among its leaves. As these, they move into its structure."""

    value: Any


def as_params(params: PyTree) -> PyTree:
    """Make every leaf an array. Python integers become floats; integer arrays stay as they are."""

    def convert(path: Any, leaf: Any) -> Any:
        if is_traced(leaf):
            return leaf
        if hasattr(leaf, "dtype") and not jnp.issubdtype(leaf.dtype, jnp.inexact):
            return np.asarray(leaf)
        if callable(leaf):
            return jax.tree_util.Partial(leaf)
        if isinstance(leaf, int | str) and _is_setting(params, path, leaf):
            return _Setting(leaf)
        return real("params" + jax.tree_util.keystr(path), leaf, (np.ndim(leaf),))

    return jax.tree.map_with_path(convert, params)


def as_given(params: PyTree) -> PyTree:
    """`params` as the user's function expects them, with each setting a plain value again."""
    return jax.tree.map(
        lambda leaf: leaf.value if isinstance(leaf, _Setting) else leaf,
        params,
        is_leaf=lambda node: isinstance(node, _Setting),
    )


def _is_setting(tree: PyTree, path: Any, leaf: int | str) -> bool:
    """Whether a leaf is a module's flag or text, or a number in a field that is declared an `int`."""
    declared = None
    for key in path:
        if isinstance(tree, eqx.Module):
            declared = {field.name: field.type for field in dataclasses.fields(tree)}.get(key.name, Any)
        children = jax.tree.leaves_with_path(tree, is_leaf=lambda node, parent=tree: node is not parent)
        tree = next(child for (step,), child in children if step == key)
    return declared is not None and (isinstance(leaf, bool | str) or declared in (int, "int"))


def leaf_names(params: PyTree) -> list[str]:
    """A name for each leaf, such as "m" or "motor.gain"."""
    paths = [path for path, _ in jax.tree.leaves_with_path(params)]
    return [jax.tree_util.keystr(path, simple=True, separator=".") or "params" for path in paths]
