"""Which convergence test a law gets."""

from jilc.certificate.basis import BasisTest
from jilc.certificate.condition import Condition19Test, SeveralAxesTest
from jilc.certificate.convergence import Condition, ConvergenceTest
from jilc.certificate.lifted import LiftedTest
from jilc.learners.base import Learner
from jilc.learners.hooks import registered


def convergence_test(learner: Learner) -> ConvergenceTest:
    law, several = learner.law, learner.axes is not None
    if found := registered(type(law), several):
        return found.test
    if law.converges_by == "condition 19":
        return SeveralAxesTest() if several else Condition19Test()
    return BasisTest() if law.converges_by == "basis" else LiftedTest()


def condition_of(learner: Learner) -> Condition | None:
    test = convergence_test(learner)
    return test if isinstance(test, Condition) else None
