"""Run a plant's unchanged code with the elementary functions of `elementary.py`.

On a CPU, XLA calls the C library for each float64 sine, one number at a time, and that can be most of a
simulation. Single runs use the same functions as batches, so that they replay a study's runs.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal
from jaxtyping import Array, PyTree

from jilc.simulation.fast.elementary import FUNCTIONS

_ENTERED = {"jit", "scan", "while", "cond", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint"}
_SIMPLE_POWERS = (-1, 0, 1, 2, 3)


def vectorised(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`function(*arguments)`, to within a few units in the last place of each elementary function."""
    if jax.default_backend() != "cpu":
        return function(*arguments)
    traced, shapes = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*arguments)
    results = jax.core.eval_jaxpr(_rewritten(traced.jaxpr), traced.consts, *jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _rewritten(program: Jaxpr) -> Jaxpr:
    equations = [_replacement(equation) for equation in program.eqns]
    same = all(new is old for new, old in zip(equations, program.eqns, strict=True))
    return program if same else program.replace(eqns=equations)


def _replacement(equation: Any) -> Any:
    name = equation.primitive.name
    if name in _ENTERED:
        inner = {key: _within(value) for key, value in equation.params.items()}
        same = all(inner[key] is value for key, value in equation.params.items())
        return equation if same else equation.replace(params=inner)
    if name not in FUNCTIONS or any(each.aval.dtype != np.float64 for each in equation.invars):
        return equation
    last = equation.invars[-1]
    if name == "pow" and isinstance(last, Literal) and float(last.val) in _SIMPLE_POWERS:
        return equation  # XLA multiplies these out.
    shapes = (jax.ShapeDtypeStruct(each.aval.shape, np.float64) for each in equation.invars)
    (call,) = jax.make_jaxpr(_stand_in(name))(*shapes).eqns
    return equation.replace(primitive=call.primitive, params=call.params)


def _within(value: Any) -> Any:
    """A parameter of an equation, with any programs in it rewritten."""
    if type(value) is tuple:
        parts = tuple(map(_within, value))
        return value if all(new is old for new, old in zip(parts, value, strict=True)) else parts
    if isinstance(value, Jaxpr):
        return _rewritten(value)
    if isinstance(program := getattr(value, "jaxpr", None), Jaxpr):
        changed = _rewritten(program)
        return value if changed is program else value.replace(jaxpr=changed)
    return value


@functools.cache
def _stand_in(name: str) -> Callable[..., Array]:
    (compute, accurate), own = FUNCTIONS[name], getattr(jax.lax, name)

    @jax.custom_jvp
    @jax.jit
    def function(*given: Array) -> Array:
        given = tuple(jnp.broadcast_arrays(*given))

        def mended(state: tuple[Array, Array]) -> tuple[Array, Array]:
            return jnp.array(False), jnp.where(accurate(*given), state[1], own(state[1], *given[1:]))

        # A loop that runs once, or not at all: under `vmap`, a `cond` would always run both branches. The
        # awkward arguments wait in its state, or the compiler would move their work out of the loop.
        first = (~jnp.all(accurate(*given)), jnp.where(accurate(*given), compute(*given), given[0]))
        return jax.lax.while_loop(lambda state: state[0], mended, first)[1]

    @function.defjvp
    def slope(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
        return vectorised(functools.partial(jax.jvp, own), primals, tangents)

    return function
