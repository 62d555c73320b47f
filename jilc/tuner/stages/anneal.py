"""The stage that anneals a tuned learner: it tunes a factor for each trial and step."""

import dataclasses
import itertools

import jax.numpy as jnp
import numpy as np

from jilc.checks import Value
from jilc.errors import InputError
from jilc.learners.annealing import factors_of
from jilc.learners.base import Learner
from jilc.learners.spaces.base import built
from jilc.learners.tunable import Range
from jilc.tuner.stages.box import Axis, Box
from jilc.tuner.stages.descent import OUTLIER, Descent
from jilc.tuner.stages.evaluate import Evaluator
from jilc.tuner.stages.evolution import Evolution
from jilc.tuner.stages.probe import ENOUGH, agreement, settled_method
from jilc.tuner.stages.racing import race
from jilc.tuner.stages.select import score
from jilc.tuner.stages.state import Candidate, Fitness, Stage, State, record

STAGE = "anneal"
_TRIAL, _STEP, _CELL = "anneal.trial", "anneal.step", "anneal.cell"
_BEGINS, _RATES = 4, (0.1, 0.3, 1.0, 3.0)
_CALM = 0.5
_OFF_THE_WALL = 0.1
_WORTHWHILE = 0.01


class AnnealingBox(Box):
    """A box of constants, with the logarithms of the factors as further axes.

    A logarithm is the sum of one for its trial, one for its step and, once `refined`, one of its own. Many
    factors share each of the first two, whose slopes are therefore less noisy.

    Attributes:
        first: the first trial whose update is slowed.
        held: whether the constants stay as they are.
    """

    first: Value
    held: Value
    limit: Value

    @classmethod
    def around(cls, box: Box, trials: int, horizon: int, limit: float) -> "AnnealingBox":
        """With a `horizon` of 1, each trial has one factor, which fits any length."""
        given, reach = factors_of(box.start), np.log(limit)
        factors = np.ones((1, 1)) if given is None else given.reshape(len(given), -1)
        rows = np.minimum(np.arange(max(trials, len(factors))), len(factors) - 1)
        factors = factors[rows][:, np.minimum(np.arange(horizon), factors.shape[1] - 1)]
        spans = {
            _TRIAL: Range(np.zeros(len(rows)), 0.0 if given is None else -reach, reach, log=False),
            _STEP: Range(np.zeros(horizon), -reach / 2, reach / 2, log=False),
        }
        axes = box.axes | {name: Axis.of(span, None) for name, span in spans.items()}
        return cls(
            box.start.replace(anneal=_squeezed(factors)),
            axes,
            box.beta_f,
            np.int32(0),
            np.False_,
            np.float64(limit),
        )

    def learner(self, point: Value) -> Learner:
        values = self.values(point)
        slowing = values.pop(_TRIAL)[:, None] + values.pop(_STEP)[None] + values.pop(_CELL, 0)
        fixed = {name: self.axes[name].value(self.axes[name].start) for name in values}
        values = {name: jnp.where(self.held, fixed[name], values[name]) for name in values}
        acts = jnp.arange(len(slowing))[:, None] >= self.first
        factors = self.start.law.arguments()["anneal"].reshape(slowing.shape) * jnp.exp(
            jnp.where(acts, slowing, 0)
        )
        # Unlike `clip`, this keeps the slope at a wall.
        factors = jnp.where(factors < 1, 1, jnp.where(factors > self.limit, self.limit, factors))
        return built(self.start, values, self.beta_f).replace(anneal=_squeezed(factors))

    def starting_at(self, first: int) -> "AnnealingBox":
        return dataclasses.replace(self, first=np.int32(first), held=np.True_)

    def refined(self, point: np.ndarray) -> "AnnealingBox":
        """The box that starts at `point`, with an axis for each single factor too."""
        axes = {name: dataclasses.replace(self.axes[name], start=x) for name, x in self.split(point).items()}
        shape, reach = (len(axes[_TRIAL].start), len(axes[_STEP].start)), np.log(self.limit) / 4
        cells = Axis.of(Range(np.zeros(shape), -reach, reach, log=False), None)
        return dataclasses.replace(self, axes=axes | {_CELL: cells})

    def ramp(self, begin: int, rate: float) -> np.ndarray:
        """The point at which the factor grows by `rate` with each trial, as in stochastic approximation."""
        trials = np.arange(len(self.axes[_TRIAL].start))
        return self.slowed(np.log1p(rate * np.maximum(trials + 1 - begin, 0)))

    def slowed(self, slowing: Value) -> np.ndarray:
        """The point at which the logarithm of each trial's factor is so much higher than at the start."""
        axis = self.axes[_TRIAL]
        moved = dataclasses.replace(axis, start=np.minimum(axis.start + slowing / (axis.high - axis.low), 1))
        return dataclasses.replace(self, axes=self.axes | {_TRIAL: moved}).origin

    def by_trial(self, slope: np.ndarray) -> np.ndarray:
        """Of a slope in this box, the part that belongs to the logarithm of each trial's factor."""
        return self.split(slope)[_TRIAL] / (self.axes[_TRIAL].high - self.axes[_TRIAL].low)


def _squeezed(factors: Value) -> Value:
    return factors[:, 0] if factors.shape[1] == 1 else factors


def within_limit(start: Learner, limit: float) -> Learner:
    """`start`, checked for annealing. Any factors that it has are cut down to `limit`."""
    if "anneal" not in {field.name for field in dataclasses.fields(start.law)}:
        raise InputError(
            f"{type(start.law).__name__} has no field anneal. Leave out anneal, or choose a built-in law."
        )
    factors = factors_of(start)
    return start if factors is None else start.replace(anneal=np.minimum(factors, limit))


def anneal(evaluator: Evaluator, state: State, box: AnnealingBox) -> Stage:
    """Its finalists are those that clearly beat the box's start."""
    yield state, "finding the first trial with informative gradients"
    earlier, unchanged = state, Candidate(Fitness(0.0, np.inf), box, box.origin, STAGE)
    state, informative = _where_informative(evaluator, state, box)
    if earlier.method != state.method:
        state = state._replace(
            reason=f"{state.reason}. The constants came from {earlier.method}: {earlier.reason}"
        )
    state, start = _best_ramp(evaluator, state, informative or box)
    state, rng = (yield from record(state, start)).next_rng()
    if informative is not None:
        fine = informative.refined(start.point)
        begin = dataclasses.replace(start, box=fine, point=fine.origin)
        # Just after chaos, a few realizations still have wild gradients.
        outlier = 1.0 if fine.first else OUTLIER
        optimiser: Descent | Evolution = Descent(
            evaluator, begin, 0.02, evaluator.budget.samples, STAGE, outlier
        )
    else:
        optimiser = Evolution(evaluator, start, 0.05, rng, STAGE)
    state = yield from optimiser.run(state, evaluator.budget.candidates, last=True)
    bar = score(evaluator, unchanged) - _WORTHWHILE * abs(score(evaluator, unchanged))
    state = state.with_finalists(*(each for each in (optimiser.best, start) if score(evaluator, each) < bar))
    yield state, "validating"
    return state


def _where_informative(
    evaluator: Evaluator, state: State, box: AnnealingBox
) -> tuple[State, AnnealingBox | None]:
    """The box in which gradients are useful, or None if they are not to be followed.

    Going back into chaotic trials, the slope in a trial's factor grows exponentially. It has become noise
    once it says that one update alone, slowed a little, moves the score by half as much.
    """
    settled, samples = settled_method(evaluator, state), evaluator.budget.samples
    if settled and settled.method != "gradient":
        return settled, None
    probed = Candidate(Fitness(0.0, np.inf), box, box.slowed(_OFF_THE_WALL), STAGE)
    state, found = agreement(evaluator, state, probed, min(samples, 8))
    reason = f"from the first trial on, {found}"
    if found.typical < ENOUGH:
        state, key = state.next_key()
        state, metrics, slopes = evaluator.gradients(state, box, box.origin, key, evaluator.samples(2))
        with np.errstate(all="ignore"):
            relative = np.abs([box.by_trial(slope) for slope in slopes] / metrics.cost[:, None])
        typical = np.median(np.nan_to_num(relative, nan=np.inf), axis=0)[: evaluator.trials]
        first = 1 + int(np.flatnonzero(typical > _CALM).max(initial=-1))
        if not typical[first:].any():
            lost = "exact gradients are informative in no trial"
            return (settled, box) if settled else (state._replace(method="evolution", reason=lost), None)
        box = box.starting_at(first)
        reason = f"exact gradients are informative from {f'trial {first}' if first else 'the first trial'} on"
    return state._replace(method="gradient", reason=settled.reason if settled else reason), box


def _best_ramp(evaluator: Evaluator, state: State, box: AnnealingBox) -> tuple[State, Candidate]:
    """Where the optimiser starts. For evolution, the best ramp's own beginning is the first trial."""
    begins = np.unique(np.linspace(int(box.first), evaluator.trials, _BEGINS, endpoint=False).astype(int))
    ramps, (state, key) = [(begins[-1], 0.0), *itertools.product(begins, _RATES)], state.next_key()
    points = np.array([box.ramp(*ramp) for ramp in ramps])
    state, ((best, fitness), *_) = race(evaluator, state, box, points, key, share=0.25, repeats=4)
    begin = ramps[best][0]
    box = box.starting_at(begin) if begin and state.method != "gradient" else box
    return state, Candidate(fitness, box, points[best], STAGE)
