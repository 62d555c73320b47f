"""Give a plant both of JAX's modes of differentiation, when its own code has only one.

jilc uses forward mode for Jacobians and reverse mode for tuning. A Diffrax solve has reverse mode only by
default, and a `lax.while_loop` forward mode only.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, Jaxpr
from jaxtyping import Array, PyTree


def in_both_modes(function: Callable[..., Array], *arguments: PyTree) -> Array:
    """`function(*arguments)`. The function must be hashable, and return one real array."""
    leaves, structure = jax.tree.flatten(arguments)
    jacobian = _only_jacobian(function, structure, _shapes(leaves))
    if jacobian is None:
        return function(*arguments)
    # Whatever the function closes over becomes an argument too, so that derivatives reach it.
    traced = _traced(function, structure, _shapes(leaves))
    program, captured = traced.jaxpr, len(traced.consts)

    def plain(*leaves: Array) -> Array:
        return jax.core.eval_jaxpr(program, leaves[:captured], *leaves[captured:])[0]

    def rule(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]
        moving = [i for i in moving if jnp.issubdtype(primals[i].dtype, jnp.floating)]
        both = jacobian(lambda *leaves: (plain(*leaves),) * 2, moving, has_aux=True)
        closed = _traced(both, jax.tree.structure(tuple(primals)), _shapes(primals))
        *slopes, value = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *primals)
        # A product with the Jacobian is linear in the tangents, so JAX can transpose it too.
        terms = (
            jnp.tensordot(slope, tangents[i], tangents[i].ndim, precision="highest")
            for slope, i in zip(slopes, moving, strict=True)
        )
        return value, sum(terms, jnp.zeros_like(value))

    wrapped = jax.custom_jvp(plain)
    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped(*traced.consts, *leaves)


def operations(jaxpr: Jaxpr) -> Iterator[str]:
    """The name of every primitive in a traced program, at any depth."""
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for inner in inner_programs(equation):
            yield from operations(inner)


def inner_programs(equation: Any) -> list[Jaxpr]:
    values = [
        part for value in equation.params.values() for part in (value if type(value) is tuple else [value])
    ]
    return [getattr(value, "jaxpr", value) for value in values if hasattr(value, "eqns")]


@functools.lru_cache(maxsize=64)
def _only_jacobian(function: Callable[..., PyTree], structure: Any, shapes: tuple[Any, ...]) -> Any:
    """`jacrev` or `jacfwd`, if the other fails. None if the function needs no help."""
    used = set(operations(_traced(function, structure, shapes).jaxpr))
    if any(name.startswith("custom_vjp") for name in used):
        return jax.jacrev
    return jax.jacfwd if "while" in used else None


def _traced(function: Callable[..., PyTree], structure: Any, shapes: tuple[Any, ...]) -> ClosedJaxpr:
    # Outside any `shard_map`, in which Equinox cannot differentiate its loops.
    with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
        return jax.make_jaxpr(lambda *leaves: function(*jax.tree.unflatten(structure, leaves)))(*shapes)


def _shapes(leaves: Sequence[Any]) -> tuple[jax.ShapeDtypeStruct, ...]:
    return tuple(jax.ShapeDtypeStruct(jnp.shape(leaf), jax.typeof(leaf).dtype) for leaf in leaves)
