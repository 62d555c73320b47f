"""Prove assumption (A1) from the plant's own code: every slope is bounded, and the input gain keeps its sign."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jilc.certificate.step_formulas import StepFormulas
from jilc.checks import Value, in_working_precision, is_traced, real
from jilc.errors import InputError
from jilc.numerics.intervals.arithmetic import LARGE
from jilc.numerics.intervals.bisection import Found, Span, Witness, at_once, tighten
from jilc.numerics.intervals.formulas import Budget, Formula, OverBudget, in_order
from jilc.numerics.intervals.reading import NoRule
from jilc.numerics.intervals.slopes import by_sides
from jilc.plants.base import errors_of_the_plant
from jilc.plants.narx import NARX
from jilc.simulation.analysis.delay import negligible
from jilc.simulation.analysis.probing import drawn, run_with_states
from jilc.simulation.disturbance import Uncertainty, check_uncertainty, with_alternatives
from jilc.simulation.problem import Bounds, Problem, check_problem

_LINKS, _EVALUATIONS = 300_000, 40_000
_GAIN_SLACK, _SLOPE_SLACK, _NOTHING = 0.002, 0.01, 1e-100
_MARGIN, _RUNS, _SHOWN = 0.1, 16, 6
_OVER_BUDGET = "The proof gave up at its budget"
_TOO_LONG = f"{_OVER_BUDGET}: the plant's step takes too many operations."


class NotProved(InputError):
    """`prove_bounds` could not bound the plant. The message says which slope, and why.

    Attributes:
        point: where that slope is large or does not exist, by the names of its variables. It may be empty.
    """

    def __init__(self, message: str, point: dict[str, float] | None = None) -> None:
        super().__init__(message)
        self.point = point or {}


class Proof(NamedTuple):
    """What was proved of a plant.

    Attributes:
        bounds: the proved `Bounds`, or None.
        box: the range of each state and input in which they hold. It is empty if they hold everywhere.
        finite: whether every slope is proved finite, which it may be without `bounds`.
        fault: why there are no bounds.
        point: where the fault shows.
        contradiction: a point that refutes the declared bounds, in words.
        confirms: whether the declared bounds are proved.
    """

    bounds: Bounds | None
    box: dict[str, tuple[float, float]]
    finite: bool
    fault: str | None = None
    point: dict[str, float] | None = None
    contradiction: str | None = None
    confirms: bool = False

    @property
    def gain_size(self) -> float:
        return np.inf if self.bounds is None else float(max(self.bounds.gain_max, -self.bounds.gain_min))

    def summary(self) -> dict[str, Any]:
        if self.bounds is None:
            return {"fault": self.fault}
        return {name: float(value) for name, value in vars(self.bounds).items()} | {"box": self.box}

    def __str__(self) -> str:
        if self.bounds is None:
            return f"Not proved. {self.fault}"
        ranges = _listed([f"{name} from {lo:.4g} to {hi:.4g}" for name, (lo, hi) in self.box.items()])
        return (
            f"Proved from the plant's code, {f'only for {ranges}' if ranges else 'for all states and inputs'}: "
            f"the input gain is from {self.bounds.gain_min:.4g} to {self.bounds.gain_max:.4g}, "
            f"and no slope is above {self.bounds.slope_max:.4g}."
        )


def prove_bounds(
    problem: Problem,
    disturbance: Uncertainty = None,
    *,
    states: tuple[Value, Value] | None = None,
    inputs: tuple[float, float] | None = None,
    budget: float = 1.0,
) -> Bounds:
    """Bounds on the plant's slopes, proved from its code by interval arithmetic. Declared ones are ignored.

    They hold at every step of the trial, for all states and inputs unless you give ranges. `gain_min` and
    `gain_max` are tightened to 0.2% if the budget allows. `slope_max` bounds every slope, and may be loose.

    Args:
        disturbance: the bounds hold for every plant that it can draw.
        states: (low, high), for a plant that is tame only near its task. Each is one number, or one for each
            state. The states of a NARX plant are y(t), y(t-1) and so on.
        inputs: (low, high), for the plant's whole input, now and earlier.
        budget: scales the work. At 1, it gives up after a few seconds.

    Raises:
        NotProved: it names the slope that it could not bound, and any point at which that is large.

    Examples:
        >>> bounds = jilc.prove_bounds(jilc.examples.paper())
        >>> print(f"{bounds.gain_min:.4f} {bounds.gain_max:.4f} {bounds.slope_max:.1f}")
        0.5000 0.9804 1.4
    """
    check_problem(problem)
    check_uncertainty(disturbance)
    if is_traced(problem, disturbance):
        raise InputError("prove_bounds needs concrete values. Call it outside jit, vmap and grad.")
    if problem.channels.several:
        raise InputError(f"Bounds serve the paper's theorem, which does not cover {problem.channels}.")
    budget = float(real("budget", budget, sign="positive"))
    prover = Prover(problem, with_alternatives(disturbance, problem), None, budget=budget)
    proof = prover.within(states, inputs)
    if proof.bounds is None:
        raise NotProved(str(proof.fault), proof.point)
    return proof.bounds


class Prover:
    """The proofs for one task. Each is made when it is first asked for.

    Args:
        declared: the bounds to confirm or to contradict.
        trials: inputs that show where the task takes the plant.
    """

    def __init__(
        self,
        problem: Problem,
        disturbance: Uncertainty,
        declared: Bounds | None,
        trials: np.ndarray | None = None,
        budget: float = 1.0,
    ) -> None:
        self._problem, self._disturbance, self._declared = problem, disturbance, declared
        self._trials, self._budget = trials, budget

    @functools.cached_property
    def everywhere(self) -> Proof:
        return self.within(None, None)

    @functools.cached_property
    def near_the_task(self) -> Proof:
        """In a box around the states and inputs of the trials, or without that margin if it must be."""
        step = self._step
        if isinstance(step, str) or self._trials is None:
            return self.everywhere
        with errors_of_the_plant():
            runs = np.resize(self._trials, (max(_RUNS, len(self._trials)), *self._trials.shape[1:]))
            visited = np.asarray(_visited(self._problem, self._disturbance, runs), float)
        visited = visited[np.isfinite(visited).all(axis=1)]
        if not len(visited):
            return self.everywhere
        ends = np.array([visited.min(axis=0), visited.max(axis=0)])
        is_input = np.array([x in step.past_inputs for x in step.state] + [True])
        budget = Budget(self._budget * _EVALUATIONS)
        for margin in (_MARGIN, 0):
            low, high = ends + margin * np.array([[-1], [1]]) * (ends[1] - ends[0])
            states, inputs = (low[~is_input], high[~is_input]), (low[is_input].min(), high[is_input].max())
            if (proof := self.within(states, inputs, budget)).bounds or budget.left <= 0:
                break
        return proof

    @property
    def continuous(self) -> bool:
        """Whether the plant is shown to have no jump."""
        if isinstance(step := self._step, str):
            return False
        smooth = all(slope.total for *_, slope in step.slopes)
        return smooth or (not self._problem.channels.several and self.everywhere.finite)

    def within(self, states: Any, inputs: Any, budget: Budget | None = None) -> Proof:
        if isinstance(step := self._step, str):
            return Proof(None, {}, False, step)
        own = [x for x in step.state if x not in step.past_inputs]
        ranges = _ranges("states", states, own, step) | _ranges("inputs", inputs, step.inputs, step)
        attempt = _Attempt(
            self._problem,
            step,
            step.box(ranges | _ranges("inputs", inputs, step.past_inputs, step)),
            None if ranges else self._declared,
            budget or Budget(self._budget * _EVALUATIONS),
        )
        try:
            bounds, fault, point = attempt.bounds(), None, None
        except NotProved as failure:
            bounds, fault, point = None, failure.args[0], failure.point
        except OverBudget:
            bounds, fault, point = None, _TOO_LONG, None
        box = {step.names[x]: (span.lo, span.hi) for x, span in ranges.items()}
        confirms = bounds is not None and attempt.confirmed_by(bounds)
        return Proof(bounds, box, attempt.finite, fault, point, attempt.contradiction, confirms)

    @functools.cached_property
    def _step(self) -> StepFormulas | str:
        """Or why there are none."""
        if getattr(self._disturbance, "sampler", None) is not None:
            return "Nothing bounds the plants that a sampler draws. Give the disturbance levels for `params`."
        try:
            step = StepFormulas(self._problem, self._disturbance, self._budget * _LINKS)
            return step if step.slopes else "The plant's output depends on nothing."
        except OverBudget:
            return _TOO_LONG
        except NoRule as missing:
            return f"The proof does not know {missing}."


class _Attempt:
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
        self.finite, self.contradiction = False, None
        self.rounding = step.eps**0.5
        # Only a difference equation has the partial derivatives that `slope_max` speaks of.
        self.is_narx = isinstance(problem.plant.core, NARX)
        self.slope_max = getattr(declared, "slope_max", None) if self.is_narx else None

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
            if self.is_narx and (1 + _SLOPE_SLACK) * seen < size < LARGE:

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
        if not found.most < LARGE:
            raise self._failure("the input gain", gain, found)
        if found.lo <= 0 <= found.hi:
            weak, strong = sorted((found.low, found.high), key=lambda x: abs(x.value))
            if weak.value * np.sign(strong.value) > negligible(float) * abs(strong.value):
                raise NotProved(
                    f"{_OVER_BUDGET}, with the input gain between {found.lo:.3g} and {found.hi:.3g}: "
                    "it is not shown to keep its sign."
                )
            raise NotProved(
                f"The input gain vanishes or changes sign: it is {weak.value:.3g}{self._at(weak)}, and "
                f"{strong.value:.3g}{self._at(strong)}.",
                self._named(weak),
            )
        return found

    def _no_earlier_response(self, early: list[Formula], gain: Found) -> None:
        for later, slope in enumerate(early, 1):
            if slope is not self.step.graph.zero:
                found = tighten(slope, self.box, lambda low, high: (0, 0), self.budget)
                worst = found.largest
                if worst.value > negligible(jnp.result_type(float)) * gain.most:
                    self.contradiction = f"The plant responds before its delay{self._at(worst)}."
                    raise NotProved(self.contradiction, self._named(worst))
                if found.most > 0:
                    raise NotProved(
                        f"It is not shown that u(t) leaves y(t+{later}) alone, as the delay says."
                    )

    def _contradict(self, name: str, what: str, witness: Witness) -> None:
        declared = getattr(self.declared, name)
        self.contradiction = (
            f"The declared {name} = {declared:g} is refuted: {what} {witness.value:.6g}{self._at(witness)}."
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
            met = f" The largest that it met is {trouble.value:.3g}{self._at(trouble)}."
            reason = f"{_OVER_BUDGET}.{met * bool(trouble.point)}"
        return NotProved(f"Could not bound {what}. {reason}", trouble and self._named(trouble))

    def _named(self, witness: Witness) -> dict[str, float]:
        return {self.step.names[x]: value for x, value in witness.point.items()}

    def _at(self, witness: Witness) -> str:
        place = _listed([f"{name} = {value:.10g}" for name, value in self._named(witness).items()])
        return place and f" at {place}"


def _unknown(formulas: list[Formula]) -> str | None:
    """The first operation in them that has no rule."""
    found = (x.data for x in in_order(formulas) if x.op == "opaque" or (x.op == "unknown" and x.args))
    return next(found, None)


def _listed(words: list[str]) -> str:
    return ", ".join(words[-_SHOWN:]) + f" and {len(words) - _SHOWN} more" * (len(words) > _SHOWN)


def _ranges(name: str, given: Any, variables: list[Formula], step: StepFormulas) -> dict[Formula, Span]:
    if given is None:
        return {}
    if not isinstance(given, tuple | list | np.ndarray) or len(given) != 2:
        raise InputError(f"{name} must be a pair, (low, high).")
    low, high = (real(name, end, (0, 1) if name == "states" else (0,), infinite=True) for end in given)
    if not {low.shape, high.shape} <= {(), (len(variables),)}:
        names = _listed([step.names[x] for x in variables])
        raise InputError(f"Each end of {name} must be one number, or {len(variables)}, for {names}.")
    if np.any((low > high) | (low == np.inf) | (high == -np.inf)):
        raise InputError(f"{name} is (low, high), but no number lies between its ends. Swap them.")
    ends = (np.broadcast_to(end, len(variables)).tolist() for end in (low, high))
    return dict(zip(variables, map(Span, *ends), strict=True))


@jax.jit
def _visited(problem: Problem, disturbance: Uncertainty, inputs: Array) -> Array:
    """A row for each step of each run: the state, and then the plant's whole input."""
    problem, disturbance, inputs = in_working_precision((problem, disturbance, inputs))

    def rows(u: Array, index: Array) -> Array:
        plant, perturbation = in_working_precision(drawn(problem, disturbance, index))
        trial = run_with_states(problem, plant, u, perturbation)
        columns = [*jax.tree.leaves(trial.states), trial.total_input]
        return jnp.hstack([x.reshape(len(u), x[0].size).astype(u.dtype) for x in columns])

    found = jax.lax.map(lambda pair: rows(*pair), (inputs, jnp.arange(len(inputs))))
    return found.reshape(-1, found.shape[-1])
