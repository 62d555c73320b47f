"""A checked request to tune: everything that does not depend on the law."""

import dataclasses
from typing import Self

import numpy as np

from jilc.certificate.slopes import Slopes, beta_f_of, sample_slopes
from jilc.checks import choice, count, is_traced, real
from jilc.errors import InputError, warn
from jilc.learners.adaptive import AdaptiveILC
from jilc.learners.base import Learner
from jilc.simulation.disturbance import Uncertainty, as_key, check_uncertainty, is_random
from jilc.simulation.problem import Problem, check_problem
from jilc.simulation.survey import Survey, survey
from jilc.tuner.budget import Budget, plan
from jilc.tuner.goal import OBJECTIVES, OVER, Goal, Objective
from jilc.tuner.starts import CONSTRAINTS


@dataclasses.dataclass(frozen=True, eq=False)
class Task:
    problem: Problem
    disturbance: Uncertainty
    trials: int
    look_ahead: int
    seed: int
    goal: Goal
    constraint: str
    multiple: float
    surveyed: Survey
    slopes: Slopes
    beta_f: float

    @classmethod
    def of(
        cls,
        problem: Problem,
        trials: int,
        disturbance: Uncertainty,
        seed: int,
        objective: Objective,
        over: str | None,
        constraint: str,
        growth_limit: float | None,
        peak_input: float | None,
        look_ahead: int,
        budget: float,
    ) -> Self:
        check_problem(problem)
        check_uncertainty(disturbance)
        if is_traced(problem, disturbance):
            raise InputError("The tuner needs concrete values. Inside jit or grad, use jilc.simulate.")
        trials, look_ahead = count("trials", trials, 1), count("look_ahead", look_ahead, 1)
        as_key(seed)
        multiple = float(real("budget", budget, sign="positive"))
        choice("constraint", constraint, CONSTRAINTS)
        goal = _goal(problem, objective, over, growth_limit, peak_input)
        surveyed = survey(problem)
        slopes = sample_slopes(problem, surveyed, disturbance)
        if slopes.breach:
            warn(f"{slopes.breach} Condition (19) cannot hold.")
        if slopes.integration:
            warn(slopes.integration)
        measures = (surveyed, slopes, beta_f_of(problem, slopes)[0] or abs(surveyed.facts.gain))
        return cls(problem, disturbance, trials, look_ahead, seed, goal, constraint, multiple, *measures)

    def budget_for(self, learner: Learner) -> Budget:
        return plan(self.problem, learner, self.trials, is_random(self.disturbance), self.multiple)

    def goal_for(self, learner: Learner) -> Goal:
        if self.constraint == "observed" and isinstance(learner.law, AdaptiveILC):
            return dataclasses.replace(self.goal, beta_f=np.float64(self.beta_f))
        return self.goal


def _goal(
    problem: Problem,
    objective: Objective,
    over: str | None,
    growth_limit: float | None,
    peak_input: float | None,
) -> Goal:
    if not callable(objective):
        choice("objective", objective, OBJECTIVES)
    over = choice("over", ("mean" if callable(objective) else "geometric") if over is None else over, OVER)
    growth, peak = (
        real(name, np.inf if limit is None else limit, sign="positive", infinite=True)
        for name, limit in (("growth_limit", growth_limit), ("peak_input", peak_input))
    )
    if growth < 1:
        raise InputError(f"growth_limit is a multiple of the first error, so at least 1, but is {growth:g}.")
    return Goal(objective, over, np.sqrt(np.mean(problem.reference**2)), growth, peak, None)
