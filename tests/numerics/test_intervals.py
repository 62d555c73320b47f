"""Random expressions over random boxes, against Arb's ball arithmetic at 600 bits.

A secant between two points of a box must lie in the slope's interval. Over a short step that is the
derivative, and over a long one it shows any jump or pole between them.
"""

import operator
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flint import arb, ctx

from jilc.numerics.intervals.arithmetic import Interval
from jilc.numerics.intervals.bisection import Span, tighten
from jilc.numerics.intervals.enclosure import enclose
from jilc.numerics.intervals.formulas import Budget, Graph, in_order
from jilc.numerics.intervals.reading import Reader
from jilc.numerics.intervals.slopes import Differentiator, by_sides

BOXES, POINTS = 8, 3
NUMBERS = [0.0, 1.0, -1.0, 2.0, 0.5, -0.3, 0.1, 3.7, -25.0, 1e-6, 1e3, 1e-200, 1e200]
ENDS = [
    0.0,
    1.0,
    0.5,
    0.1,
    0.3,
    2.0,
    np.pi / 2,
    np.pi,
    7.0,
    709.0,
    745.0,
    1e-9,
    1e-170,
    1e5,
    1e22,
    1e160,
    1e308,
]


class Undefined(Exception):
    pass


class Unsure(Exception):
    """Arb's own ball is too wide to tell."""


def sign(x):
    if not (x > 0 or x < 0 or x == 0):
        raise Unsure
    return (x > 0) - (x < 0)


def where(holds, function):
    """`function`, on the domain in which the test `holds`."""

    def checked(*x):
        if not holds(*x):
            raise Undefined
        return function(*x)

    return checked


def whole(x):
    if not x.floor().is_exact():
        raise Unsure
    return x.floor()


def root(exponent):
    return where(lambda x: sign(x) > -(exponent > 0), lambda x: x ** arb(exponent) if sign(x) else x)


def power(a, b):
    if sign(a) > 0 or (b.is_integer() and abs(b) < 1e4):
        return divided(1, a**-b) if b < 0 else a**b
    return (
        where(lambda: sign(a) == 0 and sign(b) > 0, lambda: a)()
        if b.is_exact() and abs(b) < 1e4
        else arb("nan")
    )


def larger(a, b):
    return a if sign(a - b) > 0 else b


def table(x):
    knots, values = (list(map(arb, row)) for row in TABLE)
    x = -larger(-larger(x, knots[0]), -knots[-1])
    i = sum(sign(x - knot) > 0 for knot in knots[1:-1])
    return values[i] + (values[i + 1] - values[i]) * (x - knots[i]) / (knots[i + 1] - knots[i])


TABLE = np.array([[-1.0, 0.1, 0.5, 3.0], [2.0, -0.3, 0.0, 0.7]])
divided = where(lambda a, b: sign(b), operator.truediv)
log = where(lambda x: sign(x) > 0, arb.log)
# Each operation in JAX, and in Arb.
UNARY = [
    *(
        (getattr(jnp, name), getattr(arb, name))
        for name in ("sin", "cos", "tan", "exp", "expm1", "sinh", "cosh", "tanh")
    ),
    *((jnp.arctan, arb.atan), (jnp.arcsinh, arb.asinh), (jax.lax.erf, arb.erf), (jax.lax.erfc, arb.erfc)),
    *((operator.neg,) * 2, (jnp.abs, abs), (jnp.abs, abs), (jnp.square, lambda x: x * x), (jnp.log, log)),
    *(
        (jnp.sqrt, root(0.5)),
        (jax.lax.rsqrt, root(-0.5)),
        (lambda x: x**1.7, root(1.7)),
        (lambda x: x**-0.3, root(-0.3)),
    ),
    *((lambda x: x**3, lambda x: x * x * x), (lambda x: x**-2, lambda x: divided(1, x * x))),
    (lambda x: x**-3.0, lambda x: divided(1, x * x * x)),
    (jnp.log1p, where(lambda x: sign(x + 1) > 0, arb.log1p)),
    (jnp.arcsin, where(lambda x: sign(abs(x) - 1) <= 0, arb.asin)),
    (jnp.arccos, where(lambda x: sign(abs(x) - 1) <= 0, arb.acos)),
    (jnp.arctanh, where(lambda x: sign(abs(x) - 1) < 0, arb.atanh)),
    (jnp.arccosh, where(lambda x: sign(x - 1) >= 0, arb.acosh)),
    (jnp.cbrt, lambda x: sign(x) * abs(x).root(3)),
    (jnp.exp2, lambda x: (x * arb(2).log()).exp()),
    (jax.nn.sigmoid, lambda x: 1 / (1 + (-x).exp())),
    (jax.nn.softplus, lambda x: x.exp().log1p()),
    (jax.nn.relu, lambda x: larger(x, arb(0))),
    (jnp.sign, lambda x: arb(sign(x))),
    (jnp.floor, whole),
    (jnp.ceil, lambda x: -whole(-x)),
    (jax.lax.round, lambda x: sign(x) * whole(abs(x) + 0.5)),
    (lambda x: jnp.clip(x, -0.3, 2.0), lambda x: -larger(-larger(x, arb(-0.3)), arb(-2))),
    (lambda x: jnp.interp(x, *TABLE), table),
    (lambda x: 1 / (1 + x * x),) * 2,
    (lambda x: jnp.exp(-x * x), lambda x: (-x * x).exp()),
]
BINARY = [
    *[(operator.add,) * 2, (operator.sub,) * 2, (operator.mul,) * 2] * 4,
    *[(operator.truediv, divided), (jnp.maximum, larger), (jnp.minimum, lambda a, b: -larger(-a, -b))] * 2,
    (jnp.power, power),
    (jnp.arctan2, arb.atan2),
    (jnp.fmod, lambda a, b: a - b * sign(divided(a, b)) * whole(abs(a / b))),
    (lambda a, b: jnp.sign(a) * b, lambda a, b: sign(a) * b),
    # One factor grows and another dies away.
    (lambda a, b: a * b / (0.5 + a * a + 3 * b * b),) * 2,
    (lambda a, b: (b + a) / (2 + abs(a - 25)),) * 2,
    (lambda a, b: a * jnp.exp(b - a * a), lambda a, b: a * (b - a * a).exp()),
    (lambda a, b: a * jnp.tanh(a * b), lambda a, b: a * (a * b).tanh()),
    (lambda a, b: a / jnp.sqrt(b * b + a * a + 0.1), lambda a, b: a / (b * b + a * a + 0.1).sqrt()),
]
TESTS = [operator.lt, operator.le, operator.eq, operator.ne, operator.ge, operator.gt]


def expression(rng, depth, earlier):
    """A function of the variables in JAX, and the same in Arb. Parts recur, so that they can cancel."""

    def part(constant=False):
        if constant and rng.random() < 0.35:
            number = float(rng.choice(NUMBERS, p=np.r_[np.full(11, 0.09), 0.005, 0.005]))
            return (lambda x: number), (lambda x: arb(number))
        if earlier and rng.random() < 0.2:
            return earlier[rng.integers(len(earlier))]
        earlier.append(found := expression(rng, depth - 1 - (rng.random() < 0.3), earlier))
        return found

    kind = rng.random()
    if depth <= 0:
        return (operator.itemgetter(int(kind < 0.35)),) * 2
    if kind < 0.85:
        options, parts = (
            (UNARY, [part()]) if kind < 0.4 else (BINARY, [part(), part(True)][:: rng.choice([1, -1])])
        )
        pair = options[rng.integers(len(options))]
        return tuple(lambda x, i=i: pair[i](*(each[i](x) for each in parts)) for i in (0, 1))
    (a, A), (b, B), (c, C), (d, D), test = part(), part(True), part(True), part(True), rng.choice(TESTS)
    if kind < 0.92:  # The branches meet.
        c, C = (lambda x, c=c: d(x) + (a(x) - b(x)) * c(x)), (lambda x, C=C: D(x) + (A(x) - B(x)) * C(x))
    return (lambda x: jnp.where(test(a(x), b(x)), c(x), d(x))), (
        lambda x: (C if test(sign(A(x) - B(x)), 0) else D)(x)
    )


def span(rng):
    kind, ends = rng.random(), rng.choice(ENDS, 2) * rng.choice([-1, 1], 2)
    if kind < 0.45:
        ends = (ends[0] if kind < 0.15 else rng.normal()) + 10 ** rng.uniform(-12, 0.5) * rng.normal(size=2)
    elif kind < 0.7:
        ends[0] = rng.choice([-np.inf, np.inf])
    return sorted(ends) if kind < 0.95 else [-np.inf, np.inf]


def inside(rng, lo, hi):
    choices = [lo, hi, rng.choice(ENDS), rng.normal(), rng.normal() * 10 ** rng.uniform(0, 6)]
    between = (
        [lo / 2 + hi / 2 + (hi / 2 - lo / 2) * rng.uniform(-1, 1)] * 2 if np.isfinite([lo, hi]).all() else []
    )
    return float(np.clip(rng.choice(choices + between), max(lo, -1.7e308), min(hi, 1.7e308)))


def outside(truth, lo, hi):
    return truth < arb(float(lo)) or truth > arb(float(hi))


def check(rng, counts):
    in_jax, in_arb = expression(rng, rng.integers(1, 5), [])
    program = jax.make_jaxpr(lambda *x: in_jax(x))(*np.zeros(2))
    reader = Reader(graph := Graph(Budget(np.inf)))
    variables = [graph.variable(name) for name in "xy"]
    value = reader.formulas(reader.run(program, [np.array(x) for x in variables])[0]).item()
    slopes = [by_sides(Differentiator(2.0**-52).slope(value, x)) for x in variables]
    boxes = np.array([[span(rng) for _ in variables] for _ in range(BOXES)])
    ends = {x: Interval(*boxes[:, i].T) for i, x in enumerate(variables)}
    found = enclose(in_order([value, *slopes]), ends, BOXES, Budget(np.inf))
    found = np.array([found[formula] for formula in (value, *slopes)])
    # The first box is bisected too.
    if not np.isnan(found[0, 0, 0]):
        box = {x: Span(*boxes[0, i]) for i, x in enumerate(variables)}
        found[1, :, 0] = tighten(slopes[0], box, lambda *seen: seen, Budget(1e5), 0.004)[:2]
    for box, (values, *gains) in zip(boxes, np.moveaxis(found, 2, 0), strict=True):
        counts.update(boxes=1, undefined=np.isnan(values[0]), infinite=np.isinf(box).any())
        for _ in range(0 if np.isnan(values[0]) else POINTS):
            one, axis = [arb(inside(rng, *ends)) for ends in box], rng.integers(2)
            other, step = list(one), arb(inside(rng, *box[axis])) - one[axis]
            other[axis] = (one[axis] + step * rng.choice([1, 2.0**-100]).item()).mid()
            try:
                here, there = in_arb(one), in_arb(other)
            except Unsure:
                continue
            except Undefined:
                pytest.fail(
                    f"It does not exist at {one} or {other}, but has the interval {values}.\n{program}"
                )
            secant = (there - here) / (other[axis] - one[axis])
            assert not outside(here, *values), (here, values, one, program)
            assert not outside(secant, *gains[axis]), (secant, gains[axis], one, other, box, program)
            bounded = bool(np.isfinite(gains[axis]).all() and secant.is_finite())
            counts.update(values=here.is_finite(), slopes=bounded, far=bounded and np.isinf(box[axis]).any())
            counts.update(overflows=abs(here) > np.finfo(float).max.item())


def checked(seed, expressions):
    rng, counts = np.random.default_rng(seed), Counter(expressions=expressions)
    with ctx.workprec(600), np.errstate(over="ignore"):
        for _ in range(expressions):
            check(rng, counts)
    return counts


@pytest.mark.parametrize(("seed", "expressions"), [(0, 200), pytest.param(1, 1900, marks=pytest.mark.long)])
def test_no_value_or_secant_lies_outside_its_interval(seed, expressions):
    counts = checked(seed, expressions)
    # Intervals that say nothing would pass too.
    assert counts["values"] > 12 * expressions and counts["slopes"] > 6 * expressions
    assert (
        counts["far"] > expressions
        and counts["undefined"] > expressions
        and counts["overflows"] > expressions / 20
    )
