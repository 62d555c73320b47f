"""What users' code computes, as a value that JAX's caches can compare.

JAX knows a function by its identity. One that reads a global, a closure or an attribute would so keep its old
compiled program after that value had changed. Each plant, law and sampler is therefore traced when it is
made, and a digest of the traced program joins its structure. Equal code still shares its programs.
"""

import contextlib
import contextvars
import dataclasses
import hashlib
import itertools
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jilc.errors import warn

_TRACING = contextvars.ContextVar("tracing", default=False)
_RULES = frozenset((b"'custom_jvp_call'", b"'custom_vjp_call'"))
_UNIQUE = itertools.count()
_RETIRED: Counter[str] = Counter()
"""How often a digest has been compiled with code that no longer matched it."""


@dataclasses.dataclass(frozen=True)
class Fingerprint:
    digest: str
    generation: int
    _again: Callable[[], str] = dataclasses.field(compare=False, repr=False)
    _precision: Any = dataclasses.field(compare=False, repr=False)

    @classmethod
    def of(cls, function: Callable[..., Any], *arguments: Any) -> "Fingerprint | None":
        """Only the shapes of the arguments count. What is made on the way to another fingerprint has none."""
        if _TRACING.get():
            return None
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(jnp.shape(x), jnp.result_type(x)), arguments)
        again = _Digest(function, shapes)
        return cls(digest := again(), _RETIRED[digest], again, jnp.result_type(float))

    def check(self, what: str) -> None:
        """Warn if the code has changed. Nothing new may share a program that is compiled after that."""
        exact = not self.digest.startswith("#") and self._precision == jnp.result_type(float)
        if exact and not _TRACING.get() and self._again() != self.digest:
            _RETIRED[self.digest] = max(_RETIRED[self.digest], self.generation + 1)
            warn(
                f"A value that the {what}'s code reads has changed since it was made, so results may mix the "
                f"old value and the new. Make the {what} again after each change."
            )


@dataclasses.dataclass(frozen=True)
class _Digest:
    function: Callable[..., Any]
    shapes: Any

    def __call__(self) -> str:
        """One that nothing else has, if the code cannot be traced so, or reads a traced value."""
        token = _TRACING.set(True)
        try:
            # Outside any `shard_map`, in which the same code traces differently.
            with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
                parts = self._traced(lambda *given: self.function(*given))
                if not _RULES.isdisjoint(parts):
                    parts += self._derivatives()
            return hashlib.sha256(b"|".join(parts)).hexdigest()
        except Exception:  # Whatever runs the code next explains any fault in it.
            return f"#{next(_UNIQUE)}"
        finally:
            _TRACING.reset(token)

    def _traced(self, function: Callable[..., Any]) -> list[bytes]:
        return list(_described(jax.make_jaxpr(function)(*self.shapes)))

    def _derivatives(self) -> list[bytes]:
        """A custom rule is code too, and shows only in these. The code may allow only one of the modes."""

        def forward(*given: Any) -> Any:
            return eqx.filter_jvp(self.function, given, eqx.filter(given, eqx.is_inexact_array))

        def backward(*given: Any) -> Any:
            value, pull_back = eqx.filter_vjp(self.function, *given)
            return pull_back(eqx.filter(value, eqx.is_inexact_array))

        for mode in (forward, backward):
            with contextlib.suppress(Exception):
                return self._traced(mode)
        return []


def _described(value: Any) -> Iterator[bytes]:
    if hasattr(value, "eqns"):
        program, places = getattr(value, "jaxpr", value), dict[Any, int]()
        yield from _described(list(getattr(value, "consts", ())))

        def named(*variables: Any) -> list[Any]:
            return [x.val if isinstance(x, Literal) else places.setdefault(x, len(places)) for x in variables]

        yield from _described(named(*program.constvars, *program.invars))
        for each in program.eqns:
            operands = named(*each.invars, *each.outvars)
            yield from _described([each.primitive.name, operands, sorted(each.params.items())])
        yield from _described(named(*program.outvars))
    elif isinstance(value, list | tuple):
        for each in value:
            yield from _described(each)
    elif isinstance(value, np.ndarray | jax.Array) or hasattr(value, "__array__"):
        keyed = hasattr(value, "dtype") and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(value) if keyed else value)
        yield f"{array.dtype}{array.shape}".encode() + array.tobytes()
    elif isinstance(value, int | float | complex | str | np.dtype | None):
        yield repr(value).encode()
