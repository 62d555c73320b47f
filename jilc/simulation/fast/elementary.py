"""Run a plant's unchanged code with elementary functions that a compiler can vectorise.

On a CPU, XLA calls the C library for each float64 sine, one number at a time, and that can be most of a
simulation. Single runs use the same functions as batches, so that they replay a study's runs.

Each function here reduces its argument to a short interval, and sums a Taylor series there. `FUNCTIONS` pairs
it with the range in which it is accurate to a few units in the last place. Outside that it returns nonsense.
"""

import functools
import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal
from jaxtyping import Array, PyTree

_PI = Fraction("3.14159265358979323846264338327950288419716939937510582097494459")
_LN2 = Fraction("0.69314718055994530941723212145817656807550013436025525412068")
_FRACTION_BITS, _BIAS = 52, 1023


def _in_pieces(constant: Fraction, count: int) -> list[float]:
    """Numbers that add up to `constant`. All but the last have 28 bits, so that small multiples are exact."""
    pieces = []
    for _ in range(count - 1):
        unit = Fraction(2) ** (math.frexp(constant)[1] - 28)
        pieces.append(float(constant // unit * unit))
        constant %= unit
    return [*pieces, float(constant)]


def _less_multiple(x: Array, multiple: Array, pieces: Sequence[float]) -> Array:
    for piece in pieces:
        x = x - multiple * piece
    return x


def _series(x: Array, coefficients: Sequence[float]) -> Array:
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * x + coefficient
    return total


def _nearest(x: Array) -> Array:
    return jnp.floor(x + 0.5)


def _bits(x: Array) -> Array:
    return jax.lax.bitcast_convert_type(x, np.int64)


def _from_bits(bits: Array) -> Array:
    return jax.lax.bitcast_convert_type(bits, np.float64)


def _wave(x: Array, phase: float) -> Array:
    """sin(x + phase·π)."""
    turns = jnp.floor(x * (1 / math.pi) + (0.5 + phase))
    r = _less_multiple(x, turns - phase, _in_pieces(_PI, 4))
    square = r * r
    value = r + r * square * _series(square, [(-1) ** i / math.factorial(2 * i + 1) for i in range(1, 11)])
    return jnp.where(2 * jnp.floor(0.5 * turns) == turns, value, -value)


def sin(x: Array) -> Array:
    return jnp.where(x == 0, x, _wave(x, 0.0))  # It keeps the sign of zero.


def cos(x: Array) -> Array:
    return _wave(x, 0.5)


def tan(x: Array) -> Array:
    return sin(x) / cos(x)


def _power_of_two(n: Array) -> Array:
    # The addition leaves the biased exponent in the lowest bits.
    return _from_bits(_bits(n + (2.0**_FRACTION_BITS + _BIAS)) << _FRACTION_BITS)


def _exponential(x: Array) -> tuple[Array, Array]:
    """The power of two s, and the small p, with exp(x) = s·(1 + p)."""
    n = _nearest(x * (1 / math.log(2)))
    r = _less_multiple(x, n, _in_pieces(_LN2, 2))
    return _power_of_two(n), r + r * r * _series(r, [1 / math.factorial(i) for i in range(2, 14)])


def exp(x: Array) -> Array:
    scale, part = _exponential(x)
    return scale * (1 + part)


def expm1(x: Array) -> Array:
    scale, part = _exponential(x)
    return jnp.where(x == 0, x, scale * part + (scale - 1))


def sinh(x: Array) -> Array:
    grown = expm1(jnp.abs(x))
    return jnp.copysign(0.5 * (grown + grown / (grown + 1)), x)


def cosh(x: Array) -> Array:
    grown = exp(jnp.abs(x))
    return 0.5 * (grown + 1 / grown)


def _log_near_one(f: Array) -> Array:
    """log(1 + f) = 2·atanh(f / (2 + f)), for 1 + f between √½ and √2."""
    s = f / (2 + f)
    square = s * s
    return f - s * (f - square * _series(square, [2 / (2 * i + 1) for i in range(1, 11)]))


def _split(x: Array) -> tuple[Array, Array]:
    """The whole n, and the small f, with x = 2ⁿ·(1 + f)."""
    n = (_bits(x) - np.float64(0.5**0.5).view(np.int64)) >> _FRACTION_BITS
    return n.astype(np.int32).astype(x.dtype), _from_bits(_bits(x) - (n << _FRACTION_BITS)) - 1


def log(x: Array) -> Array:
    n, f = _split(x)
    return _less_multiple(_log_near_one(f), -n, _in_pieces(_LN2, 2)[::-1])


def log1p(x: Array) -> Array:
    n, f = _split(1 + x)
    return jnp.where(x == 0, x, _log_near_one(jnp.where(n == 0, x, f)) + n * math.log(2))


def power(x: Array, y: Array) -> Array:
    """exp(y·log x) loses digits as its argument grows, so the whole power of two is taken out first."""
    n, f = _split(x)
    high = _from_bits(_bits(y) & -(2**16))
    whole = _nearest(high * n)
    rest = ((high * n - whole) + (y - high) * n) * math.log(2) + y * _log_near_one(f)
    return _power_of_two(whole) * exp(rest)


def cbrt(x: Array) -> Array:
    rough = jnp.copysign(exp(log(jnp.abs(x)) * (1 / 3)), x)
    return rough - (rough - x / (rough * rough)) * (1 / 3)


def atan2(y: Array, x: Array) -> Array:
    """Turn the point by a multiple of π/4, until it is within π/8 of the first axis."""
    rise, run = jnp.abs(y), jnp.abs(x)
    flat, steep = rise <= math.tan(math.pi / 8) * run, run <= math.tan(math.pi / 8) * rise
    r = jnp.where(flat, rise, jnp.where(steep, -run, rise - run))
    r = r / jnp.where(flat, run, jnp.where(steep, rise, rise + run))
    square = r * r
    rest = r + r * square * _series(square, [(-1) ** i / (2 * i + 1) for i in range(1, 20)])
    eighths = jnp.where(flat, 0.0, jnp.where(steep, 2.0, 1.0))
    eighths, rest = jnp.where(x < 0, 4 - eighths, eighths), jnp.where(x < 0, -rest, rest)
    return jnp.copysign(_less_multiple(rest, -eighths, _in_pieces(_PI / 4, 2)[::-1]), y)


def atan(x: Array) -> Array:
    return atan2(x, jnp.ones_like(x))


def asin(x: Array) -> Array:
    return atan2(x, jnp.sqrt((1 - x) * (1 + x)))


def acos(x: Array) -> Array:
    return atan2(jnp.sqrt((1 - x) * (1 + x)), x)


class Function(NamedTuple):
    """`accurate` is false for NaN, as every comparison is."""

    compute: Callable[..., Array]
    accurate: Callable[..., Array]


def _up_to(size: float) -> Callable[[Array], Array]:
    return lambda x: jnp.abs(x) <= size


def _ordinary(x: Array, decades: int = 300) -> Array:
    return (x >= 10.0**-decades) & (x <= 10.0**decades)


FUNCTIONS = {
    "sin": Function(sin, _up_to(1e7)),
    "cos": Function(cos, _up_to(1e7)),
    "tan": Function(tan, _up_to(1e7)),
    "expm1": Function(expm1, _up_to(700)),
    "sinh": Function(sinh, _up_to(700)),
    "cosh": Function(cosh, _up_to(700)),
    "log": Function(log, _ordinary),
    "log1p": Function(log1p, lambda x: _ordinary(1 + x)),
    "pow": Function(power, lambda x, y: _ordinary(x, 70) & (jnp.abs(y) <= 4)),
    "cbrt": Function(cbrt, lambda x: jnp.isfinite(x) & (jnp.abs(x) >= np.finfo(float).tiny)),
    "atan2": Function(atan2, lambda y, x: _ordinary(jnp.abs(x) + jnp.abs(y), 280)),
    "atan": Function(atan, _up_to(1e300)),
    "asin": Function(asin, _up_to(1)),
    "acos": Function(acos, _up_to(1)),
}
"""By their names in `jax.lax`. XLA vectorises the rest, such as exp and tanh, itself."""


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
