"""The interface through which a law brings its convergence test."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jilc.certificate.assumptions import Loop
from jilc.certificate.result import Certificate
from jilc.checks import Value
from jilc.learners.base import Learner


class Observation(NamedTuple):
    """How a test may bound a law's estimate of the gain. The first four are the arguments of `certify`.

    Attributes:
        seen: the largest estimate at each step, if runs have already shown it.
        test: which test a fixed linear law gets.
    """

    trials: int
    samples: int
    seed: int
    estimate_bound: str = "auto"
    seen: np.ndarray | None = None
    test: str = "auto"


class ConvergenceTest(abc.ABC):
    @abc.abstractmethod
    def certify(self, loop: Loop, observation: Observation) -> Certificate: ...

    def shortfalls(self, loop: Loop) -> list[Callable[[Learner], float]]:
        """Quick measures of how far a learner like the loop's is from passing, one for each plant.

        Each is zero for a pass. The tuner steers by them, if its first choice fails the test.
        """
        return []


class Condition(ConvergenceTest):
    """A test that is an inequality in the law's parameters, which the tuner can keep and a sweep can map.

    `max_estimate` is the largest estimate of the gain at each step, or None if the law keeps none.
    """

    @abc.abstractmethod
    def headroom(self, law: Any, beta_f: Value, max_estimate: Value) -> Value:
        """By what factor the estimates of a run could grow before the condition fails. It may be traced."""

    @abc.abstractmethod
    def margin(self, law: Any, beta_f: float, max_estimate: np.ndarray) -> float:
        """The log of the least ratio of an inequality's sides. It is positive if the condition holds."""
