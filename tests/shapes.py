"""A checker for jaxtyping's import hook. It looks at annotated arrays, and at nothing else."""

import functools
import inspect
import typing

import jax.numpy as jnp
import jaxtyping
import numpy as np


def fits(value, annotation):
    if typing.get_origin(annotation) is tuple and ... not in (parts := typing.get_args(annotation)):
        return all(map(fits, value, parts))
    options = typing.get_args(annotation) if typing.get_origin(annotation) is typing.Union else [annotation]
    arrays = [each for each in options if inspect.isclass(each) and issubclass(each, jaxtyping.AbstractArray)]
    if not arrays or not hasattr(value, "shape"):
        return not arrays or len(options) > len(arrays)
    forms = [value, jnp.asarray(value)] if isinstance(value, np.ndarray | np.generic) else [value]
    return any(isinstance(form, each) for form in forms for each in arrays)


def checked(function):
    signature = inspect.signature(function)

    @functools.wraps(function)
    def call(*arguments, **named):
        found = function(*arguments, **named)
        for name, value in (signature.bind(*arguments, **named).arguments | {"return": found}).items():
            if not fits(value, function.__annotations__.get(name)):
                raise TypeError(f"{name} is not {function.__annotations__[name]}")
        return found

    return call
