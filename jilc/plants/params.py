"""A plant's `params`: a pytree whose leaves are all arrays, so that JAX can trace, draw and fit them.

An Equinox module also holds functions and settings among its leaves. Those move into the tree's structure.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jilc.checks import is_traced, real


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Setting:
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
