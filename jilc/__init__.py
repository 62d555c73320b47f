"""A differentiable simulator and automatic tuner for iterative learning control."""

from jilc import examples, laws  # noqa: F401  (Importing `laws` registers them.)
from jilc.certificate.certify import certify
from jilc.certificate.result import Certificate
from jilc.errors import InputError
from jilc.files.store import load, save
from jilc.fitting.fit import fit
from jilc.fitting.result import Fit
from jilc.learners.adaptive import AdaptiveILC
from jilc.learners.adaptive_norm_optimal import AdaptiveNormOptimalILC
from jilc.learners.base import Learner
from jilc.learners.model_based import GradientILC, NormOptimalILC
from jilc.learners.pd import PDILC, PILC
from jilc.learners.q_filter import QFilter
from jilc.learners.tunable import Range
from jilc.plants.base import Plant
from jilc.plants.delayed import Delayed
from jilc.plants.lti import from_lti
from jilc.plants.narx import NARX
from jilc.plants.state_space import ODE, StateSpace
from jilc.rigs.guards import RigStopped
from jilc.rigs.rig import Rig
from jilc.runtime import configure
from jilc.signals import read_signal
from jilc.simulation.disturbance import Disturbance, Realization
from jilc.simulation.feedback import Feedback
from jilc.simulation.lifted import linearise, respond, secant_matrix
from jilc.simulation.limits import Limits
from jilc.simulation.problem import Bounds, Problem
from jilc.simulation.results import Run
from jilc.simulation.single import simulate
from jilc.specs.spec import Spec, load_spec
from jilc.studies.result import Study
from jilc.studies.study import study
from jilc.studies.sweep import Sweep, sweep
from jilc.studies.worst_case import WorstCase, worst_case
from jilc.tuner.compare import Comparison, compare
from jilc.tuner.result import Advice, Tuning
from jilc.tuner.tune import tune

__all__ = [
    "NARX",
    "ODE",
    "PDILC",
    "PILC",
    "AdaptiveILC",
    "AdaptiveNormOptimalILC",
    "Advice",
    "Bounds",
    "Certificate",
    "Comparison",
    "Delayed",
    "Disturbance",
    "Feedback",
    "Fit",
    "GradientILC",
    "InputError",
    "Learner",
    "Limits",
    "NormOptimalILC",
    "Plant",
    "Problem",
    "QFilter",
    "Range",
    "Realization",
    "Rig",
    "RigStopped",
    "Run",
    "Spec",
    "StateSpace",
    "Study",
    "Sweep",
    "Tuning",
    "WorstCase",
    "certify",
    "compare",
    "configure",
    "examples",
    "fit",
    "from_lti",
    "linearise",
    "load",
    "load_spec",
    "read_signal",
    "respond",
    "save",
    "secant_matrix",
    "simulate",
    "study",
    "sweep",
    "tune",
    "worst_case",
]
