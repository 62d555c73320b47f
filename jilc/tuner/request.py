"""A checked request to tune, with what was measured of its plant. Nothing in it depends on the law."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from jilc.certificate.certify import taken_as_it_is
from jilc.certificate.choice import condition_of
from jilc.certificate.rehearser import Rehearser
from jilc.certificate.slopes import Slopes, beta_f_of, sample_slopes
from jilc.checks import is_traced
from jilc.errors import InputError, warn
from jilc.fingerprint import Fingerprint
from jilc.learners.base import Learner
from jilc.learners.laws.pd import PILC
from jilc.simulation.analysis.lifted import plant_input, warn_of_a_drift
from jilc.simulation.analysis.survey import Survey, scored_error, survey
from jilc.simulation.disturbance import Uncertainty, check_uncertainty, is_random, with_alternatives
from jilc.simulation.problem import Problem, check_problem
from jilc.simulation.trials import simulate
from jilc.sizes import levelled, peaks, rms
from jilc.tuner.budget import Budget, plan
from jilc.tuner.goal import Goal, Need
from jilc.tuner.options import Options

_EVENNESS, _IDLE, _LEAST_PROGRESS = 0.2, 0.25, 0.1


@dataclasses.dataclass(frozen=True)
class Hurdles:
    """What a search must clear besides its limits, once a first choice has failed its verdict.

    Attributes:
        tests, runs: how far a learner is from passing its test on each plant, and some runs of the rehearsal.
        cost: of those runs, in the units of `Learner.cost`.
    """

    tests: tuple[Callable[[Learner], float], ...] = ()
    runs: tuple[Callable[[Learner], float], ...] = ()
    cost: float = 0.0

    def __len__(self) -> int:
        return len(self.tests) + len(self.runs)

    def shortfall(self, learner: Learner) -> float:
        """From 0, if it clears them all, to 2. The runs are costly, so they come last."""
        for rank, measures in ((1, self.tests), (0, self.runs)):
            if missed := next(filter(None, (measure(learner) for measure in measures)), 0.0):
                return rank + 1 - 1 / (1 + missed)
        return 0.0


class Member(NamedTuple):
    """A task of a family. If the user holds it out, that is `fixed`."""

    name: str
    request: "Request"
    held_out: bool
    fixed: bool


class Request(NamedTuple):
    """With a `family`, the problem is that of its lead: the task from which the starts and ranges come."""

    problem: Problem
    disturbance: Uncertainty
    options: Options
    surveyed: Survey
    slopes: Slopes
    beta_f: float
    need: Need
    objective_code: Fingerprint | None
    hurdles: Hurdles = Hurdles()
    counts_effort: bool = False
    family: tuple[Member, ...] = ()

    @classmethod
    def of(cls, problem: Problem, disturbance: Uncertainty, options: Options) -> Self:
        check_problem(problem)
        check_uncertainty(disturbance)
        if is_traced(problem, disturbance):
            raise InputError("The tuner needs concrete values. Inside jit or grad, use jilc.simulate.")
        if np.shape(options.peak_input) not in ((), problem.channels.u_shape):
            raise InputError(
                f"peak_input must be one number, or one for each input. There are {problem.channels}."
            )
        problem = taken_as_it_is(problem) if options.trust_model else problem
        disturbance, surveyed = with_alternatives(disturbance, problem, plausible=True), survey(problem)
        slopes = sample_slopes(problem, surveyed, disturbance)
        warn_of_a_drift(problem)
        if slopes.integration:
            warn(slopes.integration)
        beta_f = beta_f_of(problem, slopes)[0] or abs(surveyed.facts.gain)
        return cls(
            problem,
            disturbance,
            options,
            surveyed,
            slopes,
            beta_f,
            _need(problem, surveyed),
            _objective_code(problem, options),
        )

    @property
    def trials(self) -> int:
        return self.options.trials

    @property
    def tasks(self) -> list["Request"]:
        """Each task on its own, on the terms of this request."""
        terms: dict[str, Any] = {name: getattr(self, name) for name in ("options", "beta_f", "counts_effort")}
        return [member.request._replace(**terms) for member in self.family] or [self]

    @property
    def lead(self) -> int:
        return next((i for i, each in enumerate(self.family) if each.request.problem is self.problem), 0)

    @property
    def tuned_on(self) -> list[int]:
        """The tasks that are not held out."""
        return [i for i, member in enumerate(self.family) if not member.held_out] or [0]

    @property
    def is_noisy(self) -> bool:
        """Whether two runs of a task can differ."""
        return any(is_random(task.disturbance) for task in self.tasks)

    @property
    def shared_horizon(self) -> int | None:
        """T, unless the tasks differ in length."""
        alike = all(member.request.problem.horizon == self.problem.horizon for member in self.family)
        return self.problem.horizon if alike else None

    @property
    def last_trial(self) -> int:
        """Of the look-ahead."""
        return self.options.look_ahead * self.trials

    def rehearser(self, learner: Learner) -> Rehearser:
        return Rehearser(self.problem, learner, self.disturbance, self.options.seed, self.last_trial)

    @property
    def goal(self) -> Goal:
        asked, problem = self.options, self.problem
        scale = np.sqrt(np.mean(problem.scoring.in_scales(problem.reference) ** 2))
        goal = Goal(
            asked.objective,
            str(asked.over),
            scale,
            asked.growth_limit,
            asked.peak_input,
            self.need,
            np.bool_(self.counts_effort),
            None,
            code=self.objective_code,
        )
        if problem.scales is None:
            return goal
        # Outputs that share no input do not compete, so each is tuned as if it were alone.
        apart = self.surveyed.facts.paths.sum(axis=0).max() == 1
        return dataclasses.replace(
            goal, output_scales=problem.scales, evenness=np.float64(1 if apart else _EVENNESS)
        )

    @property
    def breach(self) -> str | None:
        """How the plant breaches (A1), or the first of a family that does."""
        found = (f"Task {x.name}: {x.request.slopes.breach}" for x in self.family if x.request.slopes.breach)
        return next(found, self.slopes.breach)

    def warn_of_a_breach(self, learners: list[Learner]) -> None:
        """A law that plans with a model needs no gain of one sign."""
        if self.breach and any(condition_of(each) or not each.uses_model for each in learners):
            kept = any(map(condition_of, learners))
            needs = "Condition (19) cannot hold." if kept else "A law without a model may fail."
            warn(f"{self.breach} {needs}")

    def goal_for(self, learner: Learner) -> Goal:
        observed = self.options.constraint == "observed" and condition_of(learner)
        return dataclasses.replace(self.goal, beta_f=np.float64(self.beta_f)) if observed else self.goal

    def budget_for(self, learner: Learner) -> Budget:
        return plan(
            self.problem, learner, self.trials, self.is_noisy, self.options.budget, len(self.tuned_on)
        )


def idle(problem: Problem) -> Learner:
    """A learner that repeats its input."""
    return problem.fitted(PILC(np.zeros((*problem.channels.u_shape, *problem.channels.y_shape))))


def _need(problem: Problem, surveyed: Survey) -> Need:
    first, tracking = surveyed.trials[0], surveyed.tracking_input
    inputs = np.concatenate([first, tracking, plant_input(problem, first), plant_input(problem, tracking)])
    # An input that the task hardly uses may still help the others.
    needed = levelled(peaks(inputs), surveyed.facts.scaling.scales[0], _IDLE)
    # Where the survey stalled, as under chaos, the rest of the way takes as much again in proportion.
    error, left = (rms(scored_error(problem, u)) for u in (first, tracking))
    progress = np.clip(1 - left / (error or 1), _LEAST_PROGRESS, 1)
    return Need(np.where(needed > 0, needed / progress, np.inf), np.float64(error))


def _objective_code(problem: Problem, options: Options) -> Fingerprint | None:
    if not callable(options.objective):
        return None
    run = jax.eval_shape(lambda: simulate(problem, idle(problem), options.trials))
    return Fingerprint.of(options.objective, run)
