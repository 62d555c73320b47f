"""The slopes of formulas. Over a box, a slope's interval holds every secant along its variable.

They come from the operations that really run. JAX's own derivative would see no jump, and would believe a
`stop_gradient` or a custom rule. A slope does not exist in a box in which its formula may jump.
"""

from collections import defaultdict
from collections.abc import Callable
from fractions import Fraction
from typing import Any

from jilc.numerics.intervals.formulas import Formula, in_order, rounded, substituted

_HALF = Fraction(1, 2)
_MOST_SWITCHES, _MOST_TERMS = 4, 4


def _bell(x: Formula) -> Formula:
    pi = x.graph.one.apply("atan") * 4
    return (-(x**2)).apply("exp") * pi**-_HALF * 2


_DERIVATIVES: dict[str, Callable[[Formula], Formula]] = {
    "sin": lambda x: x.apply("cos"),
    "cos": lambda x: -x.apply("sin"),
    "exp": lambda x: x.apply("exp"),
    "expm1": lambda x: x.apply("exp"),
    "log": lambda x: x**-1,
    "log1p": lambda x: (x + 1) ** -1,
    "logistic": lambda x: (x * _HALF).apply("sech2") * 0.25,
    "sinh": lambda x: (x.apply("exp") + (-x).apply("exp")) * _HALF,
    "tanh": lambda x: x.apply("sech2"),
    "asin": lambda x: (-(x**2) + 1) ** -_HALF,
    "atan": lambda x: (x**2 + 1) ** -1,
    "asinh": lambda x: (x**2 + 1) ** -_HALF,
    "atanh": lambda x: (-(x**2) + 1) ** -1,
    "cbrt": lambda x: x.apply("cbrt") ** -2 * Fraction(1, 3),
    "erf": _bell,
    "erfc": lambda x: -_bell(x),
}


class Differentiator:
    """It remembers what it has found. `eps` is the precision to which the program's constants are rounded."""

    def __init__(self, eps: float) -> None:
        self._eps = Fraction(eps)
        self._slopes: dict[Formula, dict[Formula, Formula]] = defaultdict(dict)
        self._joined: dict[Formula, bool] = {}

    def slope(self, formula: Formula, variable: Formula) -> Formula:
        """It means something only where the formula itself exists."""
        graph, known = formula.graph, self._slopes[variable]
        known[variable] = graph.one
        for part in in_order([formula], lambda x: x.variables & variable.variables and x not in known):
            moves = bool(part.args[0].variables & variable.variables)
            known[part] = self._rule(part, [known.get(arg, graph.zero) for arg in part.args], moves)
        return known.get(formula, graph.zero)

    def _rule(self, part: Formula, d: list[Formula], first_moves: bool) -> Formula:
        graph, op, args, x = part.graph, part.op, part.args, part.args[0]
        if op == "sum":
            return graph.sum(pair for pair in zip(d, part.data, strict=True) if pair[0] is not graph.zero)
        if op == "product":
            powers = list(zip(args, part.data, strict=True))
            return graph.sum(
                (graph.product([(slope, 1), *((y, m - (y is factor)) for y, m in powers)]), n)
                for slope, (factor, n) in zip(d, powers, strict=True)
                if slope is not graph.zero
            )
        if op in _DERIVATIVES or op == "power":
            outer = x ** (part.data - 1) * part.data if op == "power" else _DERIVATIVES[op](x)
            return graph.product([(outer, 1), (d[0], 1)])
        if op == "abs":
            return graph.product([(graph.kink(x, -graph.one, graph.one), 1), (d[0], 1)])
        if op == "max":
            return graph.kink(x - args[1], d[1], d[0])
        if op == "pick":
            return graph.pick(x, tuple(d[1:]))
        if op == "cases" and not first_moves:
            return graph.cases(x, *d[1:])
        if op == "cases" and self._joins(part):
            return graph.kink(x, d[1] + args[1] * 0, d[3] + args[3] * 0) + d[0] * 0
        if op == "cases":
            return graph.cases(x, *d[1:]) + graph.cases(x, -graph.one, graph.zero, graph.one).apply("steady")
        return part if op == "unknown" else part.apply("steady")

    def _joins(self, part: Formula) -> bool:
        """Whether the branches are shown to be equal wherever the switch is zero."""
        if part not in self._joined:
            switch, below, at, above = part.args
            self._joined[part] = all(
                self._vanishes([*gap.terms], switch, 2) for gap in (below - at, above - at)
            )
        return self._joined[part]

    def _vanishes(self, terms: list[tuple[Formula, Fraction]], switch: Formula, depth: int) -> bool:
        """Solve `switch` = 0 for one of its terms, and put that into the sum of `terms`."""
        if self._cancels(terms):
            return True
        for unknown, c in [pair for pair in switch.terms if pair[0].variables and pair[1]][-_MOST_TERMS:]:
            value = switch.graph.sum([(switch, -1 / c), (unknown, 1)])
            there = substituted([term for term, _ in terms], {unknown: value}, rounded)
            left = [(new, scale) for new, (_, scale) in zip(there, terms, strict=True)]
            sides = (
                [unknown.args[0] - value, unknown.args[0] + value] if unknown.op == "abs" and depth else []
            )
            if all(self._vanishes(left, side, depth - 1) for side in sides) if sides else self._cancels(left):
                return True
        return False

    def _cancels(self, terms: list[tuple[Formula, Fraction]]) -> bool:
        """To within the rounding of the terms: 0.1·3 and 0.3 differ in binary."""
        collected: dict[Formula, list[Any]] = defaultdict(list)
        for formula, scale in terms:
            for term, c in formula.terms:
                collected[term].append(c * scale)
        return all(abs(sum(each)) <= 2 * self._eps * sum(map(abs, each)) for each in collected.values())


def by_sides(slope: Formula) -> Formula:
    """The same slope, in which the kinks that share a switch take the same side. That is tighter."""
    switches = list(dict.fromkeys(part.args[0] for part in slope.parts() if part.op == "kink"))
    for switch in switches if len(switches) <= _MOST_SWITCHES else ():

        def side(branch: int, slope: Formula = slope, switch: Formula = switch) -> Formula:
            return substituted(
                [slope], {}, lambda x: x.args[branch] if x.op == "kink" and x.args[0] is switch else x
            )[0]

        slope = slope.graph.kink(switch, side(1), side(2))
    return slope
