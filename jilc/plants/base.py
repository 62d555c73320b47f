"""The interface that every plant has, and how it calls users' functions."""

import abc
import contextlib
import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, Jaxpr
from jaxtyping import Array, Float, Int, PyTree

from jilc.checks import Value, as_given, as_params, in_working_precision, is_users, real
from jilc.errors import InputError
from jilc.fingerprint import Fingerprint
from jilc.numerics.shapes import Matrices
from jilc.plants.channels import ONE_AXIS, Channels, Names, a_sample
from jilc.plants.origin import Origin

Sample = Float[Array, " *channels"]
"""A signal at one step: a number or, on several axes, a vector."""
Scalar = Float[Array, ""]
Step = Int[Array, ""]


class _Attributes:
    # Declared outside the dataclass, so that each plant orders its own arguments.
    params: PyTree
    dt: float | None


class Plant(eqx.Module, _Attributes):
    """A sampled plant. It has one input and one output, unless its `channels` say otherwise.

    On several axes, u has an entry for each input, and y, w and δ one for each output.

    Attributes:
        params: a pytree of numbers. Gradients and random draws reach the plant through it.
        dt: the sampling time in seconds, or None if it has none.
    """

    _origin: Origin | None = eqx.field(static=True, default=None, kw_only=True, repr=False)
    _channels: Channels = eqx.field(static=True, default=ONE_AXIS, kw_only=True, repr=False)
    _code: Fingerprint | None = eqx.field(static=True, default=None, kw_only=True, repr=False)

    def __check_init__(self) -> None:
        # This runs after the checks of every subclass.
        functions = [x for x in vars(self).values() if callable(x) and not isinstance(x, Plant)]
        if any(map(is_users, (type(self), *functions))):
            object.__setattr__(self, "_code", None)
            object.__setattr__(self, "_code", Fingerprint.of(_first_step, self, 0.0))

    @abc.abstractmethod
    def start(self, delta: Sample) -> tuple[PyTree, Sample]:
        """The state and y(0), when the initial output is shifted by `delta`."""

    @abc.abstractmethod
    def step(self, t: Step, x: PyTree, u: Sample, w: Sample) -> tuple[PyTree, Sample]:
        """The next state and y(t+1), under the input u(t) and the disturbance w(t)."""

    @property
    def channels(self) -> Channels:
        """The names of its `inputs` and `outputs`."""
        return self._channels

    def with_channels(self, inputs: Names | None = None, outputs: Names | None = None) -> Self:
        """The same plant with names for its channels, such as "force [N]". Files and plots use them.

        A subclass of your own also declares in this way that it has several.
        """
        old = self.channels
        new = Channels.of(
            old.inputs if inputs is None else inputs, old.outputs if outputs is None else outputs
        )
        if new.counts != old.counts and (old.several or type(self).__module__.startswith("jilc.")):
            raise InputError(f"The plant has {old}, but the names are for {new}. Give one for each channel.")
        return self._with(_channels=new)

    def with_params(self, params: PyTree) -> Self:
        """The same plant with other parameters."""
        return eqx.tree_at(lambda plant: plant.params, self, as_params(params), is_leaf=lambda x: x is None)

    def prepared(self) -> "Plant":
        """An equivalent plant, with the work done that need not be repeated at each step."""
        return self

    @property
    def core(self) -> "Plant":
        """The plant itself, behind any dead time."""
        return self

    @property
    def origin(self) -> Origin | None:
        """Where the plant comes from, if that is a fit. It is then only a model of the machine."""
        return self.core._origin

    def with_origin(self, origin: Origin) -> Self:
        return self._with(_origin=origin)

    def refined(self, factor: int) -> "Plant | None":
        """The plant with `factor` times as many steps of integration, or None if jilc takes none for it."""
        return None

    def settled(self, u: Value) -> "Plant | None":
        """The plant as if it had rested under the input `u` before t = 0, where zeros are assumed instead.

        None if it assumes nothing about that time.
        """
        return None

    @property
    def alternatives(self) -> PyTree:
        """Other `params` that its measurement allows, stacked on a first axis. Studies draw them."""
        return None if self.core is self else self.core.alternatives

    def beside(self, controller: Callable[[], Matrices]) -> "Plant":
        """The plant to run beside a feedback controller. `controller()` gives its matrices."""
        return self

    def _with(self, **fields: Any) -> Self:
        """An unchecked copy. It bypasses the constructor, which a subclass may have replaced."""
        changed = copy.copy(self)
        for name, value in fields.items():
            object.__setattr__(changed, name, value)
        return changed


def warn_if_changed(plant: Plant) -> None:
    """If a value that its code reads is no longer what it was when the plant was made."""
    if (code := plant.core._code) is not None:
        code.check("plant")


def _first_step(plant: Plant, level: Scalar) -> PyTree:
    """Every signal depends on `level`, so that a derivative passes through all of the plant's code."""
    plant, t = in_working_precision(plant).prepared(), jnp.zeros((), int)
    u, w = jnp.full(plant.channels.u_shape, level), jnp.full(plant.channels.y_shape, level)
    x, y = plant.start(w)
    x = jax.tree.map(lambda part: part + level.astype(part.dtype) if eqx.is_inexact_array(part) else part, x)
    return y, plant.step(t, x, u, w)


def earlier(samples: Value | None, count: int, shape: tuple[int, ...] = ()) -> Array:
    """`count` samples from before t = 0: those given, or zeros."""
    return jnp.broadcast_to(jnp.asarray(0.0 if samples is None else samples, dtype=float), (count, *shape))


def check_earlier(name: str, samples: Value | None, count: int, why: str, shape: tuple[int, ...]) -> None:
    if samples is not None and samples.shape not in ((), shape, (count, *shape)):
        given = f"{len(samples)} samples" if samples.shape[1:] == shape else f"shape {samples.shape}"
        raise InputError(
            f"{name} has {given}, but {why}. Give {count}, newest first, in the shape {(count, *shape)}, or "
            "one for all of them."
        )


def call(function: Callable[..., Any], *arguments: Any, params: PyTree) -> Array:
    """A user's function of (t, ..., params), as one array of the working precision."""
    return in_both_modes(_Users(function), *arguments, params)


@dataclasses.dataclass(frozen=True, eq=False)
class _Users:
    function: Callable[..., Any]

    def __call__(self, *arguments: Any) -> Array:
        # A GPU would round the plant's own products too, unless the user has chosen a precision.
        with jax.default_matmul_precision(jax.config.values["jax_default_matmul_precision"] or "highest"):
            return jnp.asarray(self.function(*arguments[:-1], as_given(arguments[-1])), dtype=float)

    def __hash__(self) -> int:
        return id(self.function)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Users) and other.function is self.function


@contextlib.contextmanager
def errors_of_the_plant() -> Iterator[None]:
    """Explain an error that a plant's own code raises inside a compiled program."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, eqx.EquinoxRuntimeError, ValueError) as error:
        if isinstance(error, InputError) or "callback" not in str(error).lower():
            raise
        raise InputError(
            "The plant's code raised an error at one of the inputs that were tried. Have it return NaN "
            "there, which counts as a diverged run. In Diffrax, pass throw=False to diffeqsolve."
        ) from error


def as_function(function: Any) -> Any:
    if not callable(function):
        raise InputError(f"A plant is defined by functions, but got {type(function).__name__} for one.")
    return function


def as_sampling_time(dt: Any) -> float | None:
    return None if dt is None else float(real("dt", dt, sign="positive"))


def as_sample(name: str, value: Array, like: Array, shape: tuple[int, ...]) -> Sample:
    """What a user's function returned, as the output that it should be."""
    array = jnp.asarray(value, dtype=like.dtype)
    if array.size != math.prod(shape):
        raise InputError(f"{name} must return {a_sample(shape, 'output')}, but returns shape {array.shape}.")
    return array.reshape(shape)


def in_both_modes(function: Callable[..., Array], *arguments: PyTree) -> Array:
    """`function(*arguments)`, with both of JAX's modes of differentiation even if its code has only one.

    jilc uses forward mode for Jacobians and reverse mode for tuning. A Diffrax solve has reverse mode only by
    default, and a `lax.while_loop` forward mode only. The function must be hashable, and return one array.
    """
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
