"""The built-in laws, each with its search space and its convergence test. A new law adds one entry."""

from jilc.certificate.basis_test import BasisTest
from jilc.certificate.condition import Condition19Test, SeveralAxesTest
from jilc.certificate.lifted_test import LiftedTest
from jilc.learners.adaptive import AdaptiveILC
from jilc.learners.adaptive_norm_optimal import AdaptiveNormOptimalILC
from jilc.learners.base import Learner
from jilc.learners.basis import BasisILC
from jilc.learners.constrained import ConstrainedILC
from jilc.learners.frequency import FrequencyILC
from jilc.learners.hooks import Registration
from jilc.learners.model_based import GradientILC, NormOptimalILC
from jilc.learners.nonlinear import NonlinearILC
from jilc.learners.pd import PDILC, PILC
from jilc.learners.q_filter import QFilter
from jilc.tuner.spaces.adaptive import AdaptiveSpace
from jilc.tuner.spaces.base import SearchSpace
from jilc.tuner.spaces.blocks import AdaptiveBlockSpace, AdaptiveNormOptimalBlockSpace
from jilc.tuner.spaces.estimator import AdaptiveNormOptimalSpace
from jilc.tuner.spaces.model_based import (
    BasisSpace,
    ConstrainedSpace,
    FrequencySpace,
    GradientSpace,
    NonlinearSpace,
    NormOptimalSpace,
)
from jilc.tuner.spaces.pd import PDSpace, PSpace
from jilc.tuner.spaces.q_filter import FilterSpace

BUILT_IN: dict[type, Registration] = {
    Learner: Registration(SearchSpace(), LiftedTest()),
    QFilter: Registration(FilterSpace(), LiftedTest()),
    AdaptiveILC: Registration(
        AdaptiveSpace(),
        Condition19Test(),
        ("AdaptiveILC",),
        Registration(AdaptiveBlockSpace(), SeveralAxesTest()),
    ),
    AdaptiveNormOptimalILC: Registration(
        AdaptiveNormOptimalSpace(),
        LiftedTest(),
        ("AdaptiveNormOptimalILC",),
        Registration(AdaptiveNormOptimalBlockSpace(), LiftedTest()),
    ),
    PILC: Registration(PSpace(), LiftedTest(), ("PILC",)),
    PDILC: Registration(PDSpace(), LiftedTest(), ("PDILC", "PDILC+Q")),
    GradientILC: Registration(GradientSpace(), LiftedTest(), ("GradientILC",)),
    NormOptimalILC: Registration(NormOptimalSpace(), LiftedTest(), ("NormOptimalILC", "NormOptimalILC+Q")),
    FrequencyILC: Registration(FrequencySpace(), LiftedTest(), ("FrequencyILC",)),
    ConstrainedILC: Registration(ConstrainedSpace(), LiftedTest(), ("ConstrainedILC",)),
    NonlinearILC: Registration(NonlinearSpace(), LiftedTest(), ("NonlinearILC",)),
    BasisILC: Registration(BasisSpace(), BasisTest(), ("BasisILC",)),
}
