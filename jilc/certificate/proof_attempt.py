"""One attempt to bound a plant's slopes over one box, and the words for why it fails."""

import jax.numpy as jnp
import numpy as np

from jilc.certificate.step_formulas import StepFormulas
from jilc.errors import InputError
from jilc.numerics.intervals.arithmetic import LARGE
from jilc.numerics.intervals.bisection import Found, Span, Witness, at_once, tighten
from jilc.numerics.intervals.formulas import Budget, Formula, in_order
from jilc.numerics.intervals.slopes import by_sides
from jilc.plants.narx import NARX
from jilc.plants.state_space import ODE, StateSpace
from jilc.simulation.analysis.delay import negligible
from jilc.simulation.bounds import Bounds
from jilc.simulation.problem import Problem

OVER_BUDGET = "The proof gave up at its budget"
_GAIN_SLACK, _SLOPE_SLACK, _NOTHING = 0.002, 0.01, 1e-100
_SHOWN = 6


class NotProved(InputError):
    """`prove_bounds` could not bound the plant. The message says which slope, and why.

    Attributes:
        point: where that slope is large or does not exist, by the names of its variables. It may be empty.
    """

    def __init__(self, message: str, point: dict[str, float] | None = None) -> None:
        super().__init__(message)
        self.point = point or {}


class Attempt:
    """One proof over one box. It notes how far it came."""

    def __init__(
        self,
        problem: Problem,
        step: StepFormulas,
        box: dict[Formula, Span],
        declared: Bounds | None,
        budget: Budget,
    ) -> None:
        self.problem, self.step, self.box, self.declared, self.budget = problem, step, box, declared, budget
        self.finite = False
        self.contradiction: str | None = None
        self.rounding = step.eps**0.5
        # A declared `slope_max` can speak only of a state that the user chose.
        own_state = isinstance(problem.plant.core, NARX | StateSpace | ODE)
        self.slope_max = getattr(declared, "slope_max", None) if own_state else None
        self.tight = self.slope_max is not None or isinstance(problem.plant.core, NARX)

    def bounds(self) -> Bounds:
        step = self.step
        sizes = self._finite_slopes()
        self.finite = True
        slope_max = self._largest(sizes)
        *early, last = step.responses
        # The last inputs of a trial reach no output.
        reaching = Span(0, self.problem.horizon - 1 - self.problem.delay, whole=True)
        self.box = step.box(self.box | {step.time: reaching})
        gain = self._gain(by_sides(last))
        self._no_earlier_response(early, gain)
        self._one_sign(last, gain)
        if unknown := _unknown([*step.outputs, *step.following]):
            raise NotProved(f"The proof does not know {unknown}.")
        if not slope_max < LARGE:
            raise NotProved("Each plant's slopes are bounded, but its uncertain parameters are not.")
        return Bounds(gain.lo, gain.hi, max(slope_max, gain.most))

    def confirmed_by(self, proved: Bounds) -> bool:
        floor, ceiling = self._declared_gain()
        steep = self.slope_max is not None and proved.slope_max > (1 + 2 * _SLOPE_SLACK) * self.slope_max
        return bool(self.declared and floor <= proved.gain_min and proved.gain_max <= ceiling and not steep)

    def _finite_slopes(self) -> list[float]:
        step = self.step
        sizes = at_once([slope for *_, slope in step.slopes], self.box, self.budget)
        moving = sum(x.variables for x in (*step.state, *step.inputs, *step.pushes))
        for i, (result, x, slope) in enumerate(step.slopes):
            # A slope that depends on the parameters alone is one number for each plant, however large.
            if not sizes[i] < LARGE and (slope.variables & moving or np.isnan(sizes[i])):
                found = tighten(slope, self.box, lambda low, high: (-LARGE / 2, LARGE / 2), self.budget)
                sizes[i] = found.most
                if not found.most < LARGE:
                    raise self._failure(f"the slope of {result} along {step.names[x]}", slope, found)
        results = step.graph.sum((x * 0, 1) for x in (*step.outputs, *step.following))
        if (found := tighten(results, self.box, lambda low, high: (-1, 1), self.budget)).most > 1:
            raise self._failure("the plant's next state", results, found)
        return sizes

    def _largest(self, sizes: list[float]) -> float:
        """Of the slopes along the state and the input."""
        largest, seen = 0.0, 0.0
        pairs = sorted(zip(sizes, self.step.slopes, strict=True), key=lambda pair: -pair[0])
        for size, (_, x, slope) in (pair for pair in pairs if pair[1][1] not in self.step.pushes):
            if self.tight and (1 + _SLOPE_SLACK) * seen < size < LARGE:

                def aim(low: float, high: float, seen: float = seen) -> tuple[float, float]:
                    most = (1 + _SLOPE_SLACK) * max(seen, high, -low)
                    return -most, most

                share = 0.03 if self.slope_max is None else 0.3
                found = tighten(by_sides(slope), self.box, aim, self.budget, share)
                worst = found.largest
                size, seen = min(size, found.most), max(seen, worst.value)
                if self.slope_max is not None and worst.value > (1 + self.rounding) * self.slope_max:
                    self._contradict("slope_max", f"the slope along {self.step.names[x]} reaches", worst)
            largest = max(largest, size)
        return largest

    def _declared_gain(self) -> tuple[float, float]:
        if self.declared is None:
            return -np.inf, np.inf
        lo, hi = float(self.declared.gain_min), float(self.declared.gain_max)
        return lo - self.rounding * abs(lo), hi + self.rounding * abs(hi)

    def _gain(self, gain: Formula) -> Found:
        floor, ceiling = self._declared_gain()

        def aim(low: float, high: float) -> tuple[float, float]:
            if low <= _NOTHING and high >= -_NOTHING:
                return np.inf, -np.inf
            return max(low - _GAIN_SLACK * abs(low), floor), min(high + _GAIN_SLACK * abs(high), ceiling)

        found = tighten(gain, self.box, aim, self.budget, 0.9)
        if found.low.value < floor:
            self._contradict("gain_min", "the input gain is", found.low)
        if found.high.value > ceiling:
            self._contradict("gain_max", "the input gain is", found.high)
        return found

    def _one_sign(self, gain: Formula, found: Found) -> None:
        if not found.most < LARGE:
            raise self._failure("the input gain", gain, found)
        if found.lo <= 0 <= found.hi:
            weak, strong = sorted((found.low, found.high), key=lambda x: abs(x.value))
            if weak.value * np.sign(strong.value) > negligible(float) * abs(strong.value):
                ended = OVER_BUDGET if found.spent else "The proof ended"
                raise NotProved(
                    f"{ended} with the input gain between {found.lo:.3g} and {found.hi:.3g}: "
                    "it is not shown to keep its sign."
                )
            raise NotProved(
                f"The input gain vanishes or changes sign: it is {_plain(weak):.3g}{self._at(weak)}, and "
                f"{strong.value:.3g}{self._at(strong)}.",
                self._named(weak),
            )

    def _no_earlier_response(self, early: list[Formula], gain: Found) -> None:
        for later, slope in enumerate(early, 1):
            if slope is not self.step.graph.zero:
                found = tighten(slope, self.box, lambda low, high: (0, 0), self.budget)
                worst = found.largest
                if worst.value > negligible(jnp.result_type(float)) * gain.largest.value:
                    self.contradiction = f"The plant responds before its delay{self._at(worst)}."
                    raise NotProved(self.contradiction, self._named(worst))
                if found.most > 0:
                    raise NotProved(
                        f"It is not shown that u(t) leaves y(t+{later}) alone, as the delay says."
                    )

    def _contradict(self, name: str, what: str, witness: Witness) -> None:
        declared = getattr(self.declared, name)
        self.contradiction = (
            f"The declared {name} = {declared:g} is refuted: {what} {_plain(witness):.6g}{self._at(witness)}."
        )

    def _failure(self, what: str, formula: Formula, found: Found) -> NotProved:
        trouble, stepped = found.trouble, any(part.op == "steady" for part in formula.parts())
        if trouble and np.isfinite(trouble.value):
            reason = f"It is {trouble.value:.3g}{self._at(trouble)}."
        elif unknown := _unknown([formula]):
            return NotProved(f"The proof does not know {unknown}, so it could not bound {what}.")
        elif stepped:
            place = self._at(trouble) if trouble else ""
            reason = f"The plant may jump{place}. Write a mere kink with maximum, minimum, clip or abs."
        elif trouble:
            reason = f"It may be infinite or undefined{self._at(trouble)}."
        else:
            trouble = found.largest
            met = f" The largest size that it met is {trouble.value:.3g}{self._at(trouble)}."
            ended = OVER_BUDGET if found.spent else "The proof finds no bound far away"
            reason = f"{ended}.{met * bool(trouble.point)}"
        return NotProved(f"Could not bound {what}. {reason}", trouble and self._named(trouble))

    def _named(self, witness: Witness) -> dict[str, float]:
        return {self.step.names[x]: value for x, value in witness.point.items()}

    def _at(self, witness: Witness) -> str:
        place = listed([f"{name} = {value:.10g}" for name, value in self._named(witness).items()])
        return place and f" at {place}"


def _plain(witness: Witness) -> float:
    """Without the allowance for an underflow."""
    return witness.value if abs(witness.value) > _NOTHING else 0.0


def _unknown(formulas: list[Formula]) -> str | None:
    """The first operation in them that has no rule."""
    found = (x.data for x in in_order(formulas) if x.op == "opaque" or (x.op == "unknown" and x.args))
    return next(found, None)


def listed(words: list[str]) -> str:
    return ", ".join(words[-_SHOWN:]) + f" and {len(words) - _SHOWN} more" * (len(words) > _SHOWN)
