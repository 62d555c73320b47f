"""Formulas of real variables, as a graph in which equal parts are one node.

Sums and products are collected with exact fractions, so that x - x is 0 and x·x is a square. Intervals alone
would see neither. A part that may not exist everywhere is never dropped: it stays, times zero.

| op | args | data |
|---|---|---|
| number, variable | | its value, or its name |
| sum, product | the terms, or the factors | their coefficients, or their whole powers |
| power | the base | the exponent |
| max, and each of `FUNCTIONS` | the arguments | |
| cases | a switch, and the values where it is negative, zero and positive | |
| kink | a switch, and the slopes of a continuous formula on its two sides | |
| pick, table | a whole number, and for pick the formulas that it chooses from | for table, the intervals |
| unknown, opaque | what it depends on | why it has no formula. An opaque one is a finite constant. |
"""

import math
from collections.abc import Callable, Iterable, Mapping
from fractions import Fraction
from typing import Any

import numpy as np

from jilc.numerics.intervals.arithmetic import FUNCTIONS, Interval, around

_PARTIAL = {"log", "log1p", "asin", "atanh", "steady", "unknown", "power"}
_MOST_TERMS, _MOST_BITS = 24, 1500
_ONE = Fraction(1)

Number = Fraction | int | float


class OverBudget(Exception):
    """The work that was allowed is used up."""


class Budget:
    """It counts work, never time, so that a result does not depend on the machine."""

    def __init__(self, left: float) -> None:
        self.left = left

    def spend(self, work: float) -> None:
        self.left -= work
        if self.left < 0:
            raise OverBudget


class Formula:
    """Made by a `Graph`.

    Attributes:
        variables: a bit for each variable that it depends on.
        total: whether it surely exists for all of their values.
    """

    __slots__ = ("args", "data", "graph", "index", "op", "short", "total", "variables")

    def __init__(self, graph: "Graph", op: str, args: tuple["Formula", ...], data: Any) -> None:
        self.graph, self.op, self.args, self.data, self.index = graph, op, args, data, len(graph.nodes)
        partial = op in _PARTIAL or (op == "table" and np.isnan(data).any())
        self.total: bool = not partial and all(arg.total for arg in args)
        self.variables: int = 1 << len(graph.variables) if op == "variable" else 0
        for arg in args:
            self.variables |= arg.variables
        # A long sum is kept whole, or the work would grow with the square of a loop's length.
        numbers = (data,) if op == "number" else data if op == "sum" else ()
        self.short = 0 < len(numbers) <= _MOST_TERMS and all(
            c.numerator.bit_length() + c.denominator.bit_length() < _MOST_BITS for c in numbers
        )

    @property
    def terms(self) -> Iterable[tuple["Formula", Fraction]]:
        """As a sum. Its constant is the coefficient of the number 1."""
        if not self.short:
            return ((self, _ONE),)
        return zip(self.args, self.data, strict=True) if self.args else ((self.graph.one, self.data),)

    def __add__(self, other: "Formula | Number") -> "Formula":
        return self.graph.sum([(self, 1), (self.graph.of(other), 1)])

    def __sub__(self, other: "Formula | Number") -> "Formula":
        return self.graph.sum([(self, 1), (self.graph.of(other), -1)])

    def __neg__(self) -> "Formula":
        return self.graph.sum([(self, -1)])

    def __mul__(self, other: "Formula | Number") -> "Formula":
        other = self.graph.of(other)
        # x·sign(x) is continuous, which shows only if the factor goes inside.
        for mask, rest in ((self, other), (other, self)):
            (inner, scale), *more = mask.terms
            if not more and inner.op == "cases" and not any(arg.variables for arg in inner.args[1:]):
                return self.graph.cases(inner.args[0], *(arg * scale * rest for arg in inner.args[1:]))
        return self.graph.product([(self, 1), (other, 1)])

    def __pow__(self, exponent: Number) -> "Formula":
        exponent = Fraction(exponent)
        if exponent.denominator == 1 and exponent >= 0:
            return self.graph.product([(self, int(exponent))]) if exponent else self * 0 + 1
        (inner, scale), *more = self.terms
        if exponent.denominator == 1 and not more and scale not in (0, 1):
            return self.graph.of(1 / scale) ** -exponent * inner**exponent
        if exponent.denominator == 1 and self.op == "product":
            return self.graph.product(
                (x ** (n * exponent), 1) for x, n in zip(self.args, self.data, strict=True)
            )
        if self is self.graph.one:
            return self
        # A root of a root has the same domain. A whole power would have a larger one.
        if self.op == "power" and self.data > 0 and (self.data * exponent).denominator > 1:
            return self.args[0] ** (self.data * exponent)
        return self.graph.node("power", (self,), exponent)

    def apply(self, function: str) -> "Formula":
        if function == "abs" and self.op == "number":
            return self.graph.of(abs(self.data))
        return self.graph.node(function, (self,))

    def parts(self) -> list["Formula"]:
        return in_order([self])


class Graph:
    """It makes formulas, and spends a unit of its `budget` on each link."""

    def __init__(self, budget: Budget) -> None:
        self.nodes: dict[Any, Formula] = {}
        self.variables: list[Formula] = []
        self.spend = budget.spend
        self.zero, self.one = self.of(0), self.of(1)

    def node(self, op: str, args: tuple[Formula, ...] = (), data: Any = None, key: Any = None) -> Formula:
        self.spend(1 + len(args))
        key = (op, args, data if key is None else key)
        if key not in self.nodes:
            self.nodes[key] = Formula(self, op, args, data)
        return self.nodes[key]

    def of(self, value: Formula | Number) -> Formula:
        if isinstance(value, Formula):
            return value
        if isinstance(value, float) and not math.isfinite(value):
            return self.node("unknown", (), str(value))
        exact = Fraction(value)
        return self.node("number", (), exact, exact.as_integer_ratio())

    def variable(self, name: str) -> Formula:
        self.variables.append(self.node("variable", (), name, len(self.variables)))
        return self.variables[-1]

    def foreign(self, op: str, reason: str, args: tuple[Formula, ...]) -> Formula:
        """A new unknown or opaque value, equal to no other."""
        return self.node(op, args, reason, len(self.nodes))

    def sum(self, terms: Iterable[tuple[Formula, Fraction | int]]) -> Formula:
        found: dict[Formula, Fraction] = {}
        for formula, scale in terms:
            for term, c in formula.terms:
                c = c if scale == 1 else c * scale
                found[term] = found[term] + c if term in found else c
        args = tuple(sorted((term for term, c in found.items() if c or not term.total), key=_age))
        if not args or args == (self.one,):
            return self.of(found.get(self.one, 0))
        if len(args) == 1 and found[args[0]] == 1:
            return args[0]
        data = tuple(found[term] for term in args)
        return self.node("sum", args, data, tuple(c.as_integer_ratio() for c in data))

    def product(self, factors: Iterable[tuple[Formula, int]]) -> Formula:
        scale, found = _ONE, dict[Formula, int]()
        for formula, power in factors:
            (inner, c), *more = formula.terms
            if more or power > _MOST_TERMS:
                inner = formula
            else:
                scale *= c**power
            for factor, n in (
                zip(inner.args, inner.data, strict=True) if inner.op == "product" else [(inner, 1)]
            ):
                found[factor] = found.get(factor, 0) + n * power
        args = tuple(
            sorted((factor for factor, n in found.items() if n and factor is not self.one), key=_age)
        )
        powers = tuple(found[factor] for factor in args)
        whole = self.one if not args else args[0] if powers == (1,) else self.node("product", args, powers)
        return self.sum([(whole, scale)])

    def max(self, a: Formula, b: Formula) -> Formula:
        if (gap := a - b).op == "number":
            return a if gap.data > 0 else b
        return self.node("max", (a, b))

    def cases(self, switch: Formula, below: Formula, at: Formula, above: Formula) -> Formula:
        if switch.op == "number":
            return (below, at, above)[1 + (switch.data > 0) - (switch.data < 0)]
        if not any(c for _, c in switch.terms):
            return at + switch
        return (
            below + switch * 0 if below is at is above else self._switched("cases", switch, below, at, above)
        )

    def kink(self, switch: Formula, below: Formula, above: Formula) -> Formula:
        return below if below is above else self._switched("kink", switch, below, above)

    def _switched(self, op: str, switch: Formula, *branches: Formula) -> Formula:
        """Multiples of one switch become the same."""
        lead = [c for _, c in switch.terms][-1] or _ONE
        return self.node(op, (self.sum([(switch, 1 / lead)]), *branches[:: 1 if lead > 0 else -1]))

    def select(self, which: Formula, *options: Formula) -> Formula:
        """`which` is a whole number. Beyond the options, the nearest counts."""
        if which.op == "cases":
            return self.cases(which.args[0], *(self.select(arg, *options) for arg in which.args[1:]))
        chosen = options[0]
        for i, option in enumerate(options[1:]):
            chosen = self.cases(which - (i + 0.5), chosen, option, option)
        return chosen

    def pick(self, index: Formula, options: tuple[Formula, ...]) -> Formula:
        """`index` is a whole variable, or that plus a whole number."""
        return options[0] if len(set(options)) == 1 else self.node("pick", (index, *options))

    def table(self, index: Formula, values: Interval) -> Formula:
        return self.node("table", (index,), values, np.array(values).tobytes())

    def rebuilt(self, old: Formula, args: tuple[Formula, ...]) -> Formula:
        if args == old.args:
            return old
        if old.op in ("sum", "product"):
            return getattr(self, old.op)(zip(args, old.data, strict=True))
        if old.op in ("max", "cases", "kink"):
            return getattr(self, old.op)(*args)
        if old.op in ("unknown", "opaque"):
            return self.foreign(old.op, old.data, args)
        if old.op == "table":
            return self.table(args[0], old.data)
        if old.op == "pick":
            return self.pick(args[0], args[1:])
        return args[0] ** old.data if old.op == "power" else args[0].apply(old.op)


def _age(formula: Formula) -> int:
    return formula.index


def in_order(formulas: Iterable[Formula], wanted: Callable[[Formula], Any] = bool) -> list[Formula]:
    """All their parts, each after its own. It does not look into a part that is not `wanted`."""
    seen, waiting = set(), list(formulas)
    while waiting:
        if (formula := waiting.pop()) not in seen and wanted(formula):
            seen.add(formula)
            waiting += formula.args
    return sorted(seen, key=_age)


def substituted(
    formulas: list[Formula],
    changes: Mapping[Formula, Formula],
    then: Callable[[Formula], Formula] = lambda part: part,
) -> list[Formula]:
    """With some parts replaced. Every other part goes through `then`."""
    new = dict(changes)
    for part in in_order(formulas, lambda part: part not in changes):
        new[part] = then(part.graph.rebuilt(part, tuple(new[arg] for arg in part.args)))
    return [new[formula] for formula in formulas]


def rounded(part: Formula) -> Formula:
    """A function of a number becomes a number near its value."""
    if part.op not in FUNCTIONS or part.op in ("floor", "round", "steady") or part.args[0].op != "number":
        return part
    with np.errstate(all="ignore"):
        lo, hi = FUNCTIONS[part.op](Interval(*np.array(around(part.args[0].data))))
    return part.graph.of(float(lo + hi) / 2) if hi - lo <= 1e-11 * abs(hi) + 1e-140 else part
