"""A checked request to tune, with what was measured of its plant. Nothing in it depends on the law."""

import dataclasses
from typing import NamedTuple, Self

import numpy as np

from jilc.certificate.convergence import condition_of
from jilc.certificate.slopes import Slopes, beta_f_of, sample_slopes
from jilc.checks import is_traced
from jilc.errors import InputError, warn
from jilc.learners.base import Learner
from jilc.simulation.disturbance import Uncertainty, check_uncertainty, is_random, with_alternatives
from jilc.simulation.problem import Problem, check_problem
from jilc.simulation.survey import Survey, survey
from jilc.tuner.budget import Budget, plan
from jilc.tuner.goal import Goal
from jilc.tuner.options import Options

_EVENNESS = 0.2


class Task(NamedTuple):
    problem: Problem
    disturbance: Uncertainty
    options: Options
    surveyed: Survey
    slopes: Slopes
    beta_f: float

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
        disturbance, surveyed = with_alternatives(disturbance, problem), survey(problem)
        slopes = sample_slopes(problem, surveyed, disturbance)
        if slopes.integration:
            warn(slopes.integration)
        beta_f = beta_f_of(problem, slopes)[0] or abs(surveyed.facts.gain)
        return cls(problem, disturbance, options, surveyed, slopes, beta_f)

    @property
    def trials(self) -> int:
        return self.options.trials

    @property
    def goal(self) -> Goal:
        asked, problem = self.options, self.problem
        scale = np.sqrt(np.mean(problem.scoring.in_scales(problem.reference) ** 2))
        goal = Goal(asked.objective, str(asked.over), scale, asked.growth_limit, asked.peak_input, None)
        if problem.scales is None:
            return goal
        # Outputs that share no input do not compete, so each is tuned as if it were alone.
        apart = self.surveyed.facts.paths.sum(axis=0).max() == 1
        return dataclasses.replace(
            goal, output_scales=problem.scales, evenness=np.float64(1 if apart else _EVENNESS)
        )

    def warn_of_a_breach(self, learners: list[Learner]) -> None:
        """A law that plans with a model needs no gain of one sign."""
        if self.slopes.breach and any(condition_of(each) or not each.uses_model for each in learners):
            needs = (
                "A law without a model may fail."
                if self.problem.channels.several
                else "Condition (19) cannot hold."
            )
            warn(f"{self.slopes.breach} {needs}")

    def goal_for(self, learner: Learner) -> Goal:
        observed = self.options.constraint == "observed" and condition_of(learner)
        return dataclasses.replace(self.goal, beta_f=np.float64(self.beta_f)) if observed else self.goal

    def budget_for(self, learner: Learner) -> Budget:
        return plan(self.problem, learner, self.trials, is_random(self.disturbance), self.options.budget)
