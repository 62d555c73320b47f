"""Prove assumption (A1) from the plant's own code: bounded slopes, and an input gain of one sign."""

import decimal
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jilc.certificate.proof_attempt import OVER_BUDGET, Attempt, NotProved, listed
from jilc.certificate.step_formulas import StepFormulas
from jilc.checks import Value, in_working_precision, is_traced, real
from jilc.errors import InputError
from jilc.numerics.intervals.bisection import Span
from jilc.numerics.intervals.formulas import Budget, Formula, OverBudget
from jilc.numerics.intervals.reading import NoRule
from jilc.plants.base import errors_of_the_plant
from jilc.simulation.analysis.probing import drawn, run_with_states
from jilc.simulation.bounds import Bounds
from jilc.simulation.disturbance import Uncertainty, check_uncertainty, with_alternatives
from jilc.simulation.problem import Problem, check_problem

_LINKS, _EVALUATIONS = 300_000, 40_000
_MARGIN, _RUNS = 0.1, 16
_TOO_LONG = f"{OVER_BUDGET}: the plant's step takes too many operations."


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

    @property
    def gains(self) -> tuple[float, float]:
        """The input gain's range to four digits, which may be copied into a declaration."""
        if self.bounds is None:
            return -np.inf, np.inf
        return _to_four_digits(float(self.bounds.gain_min), float(self.bounds.gain_max))

    def summary(self) -> dict[str, Any]:
        if self.bounds is None:
            return {"fault": self.fault}
        return {name: float(value) for name, value in vars(self.bounds).items()} | {"box": self.box}

    def __str__(self) -> str:
        if self.bounds is None:
            return f"Not proved. {self.fault}"
        ranges = listed([f"{name} from {lo:.4g} to {hi:.4g}" for name, (lo, hi) in self.box.items()])
        where = f"only for {ranges}" if ranges else "for all states and inputs"
        return (
            f"Proved from the plant's code, {where}: "
            f"the input gain is from {self.gains[0]:.4g} to {self.gains[1]:.4g}, "
            f"and no slope is above {_to_four_digits(0, float(self.bounds.slope_max))[1]:.4g}."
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
            wider = ends + margin * np.array([[-1], [1]]) * (ends[1] - ends[0])
            low, high = np.array([_to_four_digits(*pair) for pair in wider.T]).T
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
        attempt = Attempt(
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
            # The search for a counterexample may not even have begun, so a declaration earns nothing.
            bounds, fault, point, attempt.finite = None, _TOO_LONG, None, False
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
        except (OverBudget, RecursionError):
            return _TOO_LONG
        except NoRule as missing:
            return f"The proof does not know {missing}."


def _to_four_digits(lo: float, hi: float) -> tuple[float, float]:
    """Rounded outwards, but for the proof's own allowance for rounding: 0.5 is not to become 0.4999."""
    down, up = (decimal.Context(4, way) for way in (decimal.ROUND_FLOOR, decimal.ROUND_CEILING))
    return float(down.create_decimal(f"{lo:.11g}")), float(up.create_decimal(f"{hi:.11g}"))


def _ranges(name: str, given: Any, variables: list[Formula], step: StepFormulas) -> dict[Formula, Span]:
    if given is None:
        return {}
    if not isinstance(given, tuple | list | np.ndarray) or len(given) != 2:
        raise InputError(f"{name} must be a pair, (low, high).")
    low, high = (real(name, end, (0, 1) if name == "states" else (0,), infinite=True) for end in given)
    if not {low.shape, high.shape} <= {(), (len(variables),)}:
        names = listed([step.names[x] for x in variables])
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
