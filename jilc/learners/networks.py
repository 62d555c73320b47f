"""Equinox modules in a law's fields: make them fit for JAX's own transformations, and find their weights."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from jilc.checks import Value, is_users


def _is_module(value: Any) -> bool:
    return isinstance(value, eqx.Module)


def is_network(value: Any) -> bool:
    """Whether it is a module that is none of jilc's own, such as a plant."""
    return _is_module(value) and all(map(is_users, type(value).__mro__))


def holds_code(value: PyTree) -> bool:
    """Whether it is a network or a function, or a list or dictionary with one in it."""
    parts = jax.tree.leaves(value, is_leaf=lambda x: _is_module(x) or callable(x))
    return any(is_network(x) if _is_module(x) else callable(x) for x in parts)


def as_arrays(value: PyTree) -> PyTree:
    """The same modules, with only numbers as leaves. Their functions and settings join their structure."""

    def converted(part: Any) -> Any:
        if not is_network(part):
            return jax.tree_util.Partial(part) if callable(part) and not _is_module(part) else part
        fields, static = fields_of(part), static_fields(type(part))
        settings = {name for name, x in fields.items() if name not in static and _is_setting(x)}
        inner = {name: x if name in static | settings else as_arrays(x) for name, x in fields.items()}
        return assembled(with_static(part.__class__, frozenset(settings)), inner)

    return jax.tree.map(converted, value, is_leaf=_is_module)


def _is_setting(value: PyTree) -> bool:
    leaves = jax.tree.leaves(value, is_leaf=_is_module)
    numbers = eqx.Module | float | jax.Array | np.ndarray | np.generic | jax.ShapeDtypeStruct
    plain = any(isinstance(x, type) or not callable(x) for x in leaves)
    return plain and not any(isinstance(x, numbers) for x in leaves)


def fields_of(module: Any) -> dict[str, Any]:
    return {field.name: vars(module)[field.name] for field in dataclasses.fields(module)}


def static_fields(kind: Any) -> set[str]:
    return {field.name for field in dataclasses.fields(kind) if field.metadata.get("static")}


@functools.cache
def with_static(kind: Any, names: frozenset[str]) -> Any:
    """A subclass in which these fields are static. It keeps the class as `declared_as`."""
    if not names:
        return kind
    body = {name: eqx.field(static=True, kw_only=True) for name in names}
    body |= {"__annotations__": dict.fromkeys(sorted(names), Any), "__module__": kind.__module__}
    return type(kind)(kind.__name__, (kind,), body | {"declared_as": kind, "__init__": kind.__init__})


def assembled(kind: Any, fields: dict[str, Any]) -> Any:
    """A module with these fields. Its constructor does not run."""
    module = object.__new__(kind)
    vars(module).update(fields)
    return module


def weights_of(law: Any) -> dict[str, Float[np.ndarray, " weights"]]:
    """For each field that holds networks, their real arrays end to end."""
    arrays = {name: _weights(x) for name, x in law.arguments().items() if holds_code(x)}
    return {name: np.concatenate([np.ravel(x) for x in each]) for name, each in arrays.items() if each}


def weight_count(law: Any) -> int:
    return sum(x.size for field in law.arguments().values() if holds_code(field) for x in _weights(field))


def with_weights(field: PyTree, weights: Value) -> PyTree:
    """Undo `weights_of`."""
    parts = iter(jnp.split(weights, np.cumsum([x.size for x in _weights(field)])[:-1]))
    return jax.tree.map(lambda x: next(parts).reshape(x.shape) if eqx.is_inexact_array(x) else x, field)


def _weights(field: PyTree) -> list[Value]:
    return list(filter(eqx.is_inexact_array, jax.tree.leaves(field)))
