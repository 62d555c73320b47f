"""An Equinox module as JSON: its arrays and settings, and the names of its classes and functions.

Loading runs no code. A name stands only for a class that is already defined, or for an activation function.
"""

import dataclasses
import functools
import inspect
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jilc.checks import is_users
from jilc.errors import InputError, unknown
from jilc.files.documents import plain, with_infinities
from jilc.files.entries import entry_of
from jilc.learners.networks import assembled, fields_of

_CONTAINERS = {"list": list, "tuple": tuple}
_TYPES = (
    "bool",
    "bfloat16",
    *(f"float{n}" for n in (16, 32, 64)),
    *(f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64)),
)


def network_to_dict(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic | jax.Array) and value.dtype.name in _TYPES:
        numbers = np.asarray(value, float if eqx.is_inexact_array(value) else None)
        if np.isnan(numbers).any():
            raise InputError("The learner's network holds NaN, so it is not saved. Train it again.")
        return {"array": plain(numbers.ravel()), "shape": list(value.shape), "type": value.dtype.name}
    if value is None or type(value) in (bool, int, str):
        return value
    if type(value) is float:
        return {"number": plain(value)}
    if isinstance(value, eqx.Module):
        kind = vars(type(value)).get("declared_as", type(value))
        return {"module": _class_name(kind), "fields": _each(fields_of(value))}
    if type(value) in (list, tuple):
        return {type(value).__name__: list(map(network_to_dict, value))}
    if type(value) is dict and all(type(key) is str for key in value):
        return {"dict": _each(value)}
    if hasattr(value, "func") and hasattr(value, "keywords"):
        if not (value.args or value.keywords):
            return network_to_dict(value.func)
        return {"partial": network_to_dict([value.func, value.args, value.keywords])}
    for name, known in _named().items():
        if value is known or (isinstance(value, np.dtype) and isinstance(known, np.dtype) and value == known):
            return {"name": name}
    raise InputError(
        f"The learner holds {getattr(value, '__name__', None) or repr(value)[:60]}, which a file cannot hold "
        "without code. Use a function of jax.nn, or make it the __call__ of an equinox.Module of your own."
    )


def network_from_dict(entry: Any) -> Any:
    if not isinstance(entry, dict):
        return entry
    if "array" in entry:
        return _array(entry)
    if "module" in entry:
        return _module(entry_of(entry, "module", str), entry_of(entry, "fields", dict))
    kind = next(iter(entry), None)
    if kind in _CONTAINERS:
        return _CONTAINERS[kind](map(network_from_dict, entry_of(entry, kind, list)))
    if kind == "dict":
        return {key: network_from_dict(x) for key, x in entry_of(entry, kind, dict).items()}
    if kind == "number" and type(number := with_infinities(entry[kind])) in (int, float):
        return float(number)
    if kind == "partial":
        match network_from_dict(entry[kind]):
            case [function, tuple(arguments), dict(keywords)] if callable(function):
                return functools.partial(function, *arguments, **keywords)
    if kind != "name" or entry_of(entry, kind, str) not in _named():
        raise InputError(f"a network cannot hold {entry!r:.60}. Save the learner again.")
    return _named()[entry[kind]]


def _each(parts: dict[str, Any]) -> dict[str, Any]:
    return {name: network_to_dict(x) for name, x in parts.items()}


def _array(entry: dict[str, Any]) -> np.ndarray:
    numbers, shape = with_infinities(entry_of(entry, "array", list)), entry_of(entry, "shape", list)
    if entry_of(entry, "type", str) not in _TYPES or not all(isinstance(x, int | float) for x in numbers):
        raise InputError("an array of a network must hold real numbers, of a known type.")
    try:
        return np.array(numbers, jnp.dtype(entry["type"])).reshape(shape)
    except (ValueError, TypeError, OverflowError) as error:
        raise InputError(f"an array of a network does not fit its shape {shape} and its type.") from error


def _module(name: str, stored: dict[str, Any]) -> Any:
    if name not in (classes := _classes()):
        own = [each for each in classes if "." not in each]
        raise InputError(f"{unknown('module', name, own)} Define a module of your own before loading.")
    wanted = [field.name for field in dataclasses.fields(classes[name])]
    if set(wanted) != set(stored):
        raise InputError(f"{name} has the fields {wanted}, but was saved with {list(stored)}.")
    return assembled(classes[name], {key: network_from_dict(stored[key]) for key in wanted})


def _class_name(kind: type) -> str:
    name = _name_of(kind)
    if name not in _classes():
        raise InputError(
            f"The learner's network holds a {kind.__name__}, which cannot be saved. Leave it out."
        )
    return name


def _name_of(kind: type) -> str:
    return "equinox.nn." * (kind is getattr(eqx.nn, kind.__name__, None)) + kind.__name__


def _classes() -> dict[str, Any]:
    """Equinox's layers and the user's own modules. Of two with one name, the later counts."""
    found, queue = {}, [eqx.Module]
    while queue:
        kind = queue.pop(0)
        if is_users(kind) and "declared_as" not in vars(kind):
            queue += kind.__subclasses__()
            if "." in _name_of(kind) or not kind.__module__.startswith("equinox."):
                found[_name_of(kind)] = kind
    return found


@functools.cache
def _named() -> dict[str, Any]:
    """The functions and the types that a file may name. All of them only compute."""
    activations = {f"jax.nn.{name}": x for name, x in vars(jax.nn).items() if not name.startswith("_")}
    elementwise = {
        f"jax.numpy.{name}": x for name, x in vars(jnp).items() if isinstance(vars(np).get(name), np.ufunc)
    }
    identity = inspect.signature(eqx.nn.MLP.__init__).parameters["final_activation"].default
    functions = {"identity": identity} | activations | elementwise
    types = {name: jnp.dtype(name) for name in _TYPES} | {
        f"jax.numpy.{name}": getattr(jnp, name) for name in _TYPES
    }
    return {name: x for name, x in functions.items() if callable(x)} | types
