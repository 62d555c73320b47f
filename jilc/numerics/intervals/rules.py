"""JAX's operations on single numbers, as formulas. A truth value is 0 or 1."""

from collections.abc import Callable
from fractions import Fraction

from jilc.numerics.intervals.arithmetic import FUNCTIONS
from jilc.numerics.intervals.formulas import Formula

_HALF = Fraction(1, 2)


def _infinity(x: Formula) -> int:
    """The sign of an infinite constant, and otherwise zero."""
    return {"inf": 1, "-inf": -1}.get(x.data, 0) if x.op == "unknown" else 0


def _unless_it_overflows(x: Formula) -> Formula:
    """Zero. A real number is finite, but the code may be testing for the overflow of an exponential."""
    grows = any(part.op in ("exp", "expm1", "sinh") for part in x.parts())
    return ((-x.apply("abs") + 1e30).apply("log") if grows else x) * 0


def _by_sign(x: Formula, *values: int) -> Formula:
    return x.graph.cases(x, *map(x.graph.of, values))


def _comparison(*values: int) -> Callable[[Formula, Formula], Formula]:
    def compare(a: Formula, b: Formula) -> Formula:
        if bool(_infinity(a)) == bool(_infinity(b)):
            return _by_sign(a - b, *values)
        return _unless_it_overflows(b if _infinity(a) else a) + values[1 + _infinity(a) - _infinity(b)]

    return compare


def _max(a: Formula, b: Formula) -> Formula:
    return b if _infinity(a) < 0 else a if _infinity(b) < 0 else a.graph.max(a, b)


def _min(a: Formula, b: Formula) -> Formula:
    if any(one.op == "max" and other in one.args for one, other in ((a, b), (b, a))):  # A clip of no width.
        return (b if b in a.args else a) + (a + b) * 0
    return b if _infinity(a) > 0 else a if _infinity(b) > 0 else -a.graph.max(-a, -b)


def _and(a: Formula, b: Formula) -> Formula:
    return a.graph.select(a, a.graph.zero, b)


def _or(a: Formula, b: Formula) -> Formula:
    return a.graph.select(a, b, a.graph.one)


def _pow(x: Formula, y: Formula) -> Formula:
    return x**y.data if y.op == "number" and abs(y.data) < 1e6 else (x.apply("log") * y).apply("exp")


def _rem(a: Formula, b: Formula) -> Formula:
    ratio = a * b**-1
    return a - b * a.graph.cases(ratio, -(-ratio).apply("floor"), a.graph.zero, ratio.apply("floor"))


def _function(name: str) -> Callable[[Formula], Formula]:
    return lambda x: x.apply(name)


ELEMENTWISE: dict[str, Callable[..., Formula]] = {
    **{name: _function(name) for name in FUNCTIONS.keys() - {"sech2", "steady"}},
    "add": Formula.__add__,
    "add_any": Formula.__add__,
    "sub": Formula.__sub__,
    "neg": Formula.__neg__,
    "mul": Formula.__mul__,
    "div": lambda a, b: a * b**-1,
    "rem": _rem,
    "pow": _pow,
    "square": lambda x: x**2,
    "sqrt": lambda x: x**_HALF,
    "rsqrt": lambda x: x**-_HALF,
    "exp2": lambda x: _pow(x.graph.of(2), x),
    "tan": lambda x: x.apply("sin") * x.apply("cos") ** -1,
    "cosh": lambda x: (x.apply("exp") + (-x).apply("exp")) * _HALF,
    "acos": lambda x: x.graph.one.apply("asin") - x.apply("asin"),
    "acosh": lambda x: (x + (x**2 - 1) ** _HALF).apply("log"),
    "atan2": lambda y, x: (y * x**-1).apply("atan") + x.apply("log") * 0,  # Only for x > 0.
    "ceil": lambda x: -(-x).apply("floor"),
    "sign": lambda x: _by_sign(x, -1, 0, 1),
    "max": _max,
    "min": _min,
    "clamp": lambda lo, x, hi: _min(_max(x, lo), hi),
    "select_n": lambda which, *options: which.graph.select(which, *options),
    "lt": _comparison(1, 0, 0),
    "le": _comparison(1, 1, 0),
    "eq": _comparison(0, 1, 0),
    "ne": _comparison(1, 0, 1),
    "ge": _comparison(0, 1, 1),
    "gt": _comparison(0, 0, 1),
    "is_finite": lambda x: _unless_it_overflows(x) + 1,
    "and": _and,
    "or": _or,
    "not": lambda x: x.graph.select(x, x.graph.one, x.graph.zero),
}
FOLDS: dict[str, Callable[[Formula, Formula], Formula]] = {"reduce_and": _and, "reduce_or": _or} | {
    f"{kind}{name}": rule
    for kind in ("reduce_", "cum")
    for name, rule in (("sum", Formula.__add__), ("prod", Formula.__mul__), ("max", _max), ("min", _min))
}
EXACT_ON_INTEGERS = {"select_n", "max", "min", "clamp", "argmax"}


def first_true(*truths: Formula) -> Formula:
    """Its place, or 0 if there is none."""
    graph = truths[0].graph
    place = graph.zero
    for i, truth in reversed(list(enumerate(truths))):
        place = graph.select(truth, place, graph.of(i))
    return place


def interpolated(x: Formula, knots: list[float], values: list[Formula]) -> Formula:
    """Straight lines between rising knots, and level beyond them."""
    slopes = [
        (values[i + 1] - values[i]) * (1 / (Fraction(knots[i + 1]) - Fraction(knots[i])))
        for i in range(len(knots) - 1)
    ]
    lines = [values[0], *(values[i] + slope * (x - knots[i]) for i, slope in enumerate(slopes)), values[-1]]

    def among(first: int, last: int) -> Formula:
        if first == last:
            return lines[first]
        middle = (first + last) // 2
        right = among(middle + 1, last)
        return x.graph.cases(x - knots[middle], among(first, middle), right, right)

    return among(0, len(knots))
