"""A differentiable simulator and automatic tuner for iterative learning control."""

from types import ModuleType

from jilc import examples as examples, laws as laws  # Importing `laws` registers them.
from jilc.certificate.certify import certify as certify
from jilc.certificate.result import Certificate as Certificate
from jilc.errors import InputError as InputError
from jilc.files.store import load as load, save as save
from jilc.fitting.fit import fit as fit
from jilc.fitting.result import Fit as Fit
from jilc.learners.adaptive import AdaptiveILC as AdaptiveILC
from jilc.learners.adaptive_norm_optimal import AdaptiveNormOptimalILC as AdaptiveNormOptimalILC
from jilc.learners.base import Learner as Learner
from jilc.learners.model_based import GradientILC as GradientILC, NormOptimalILC as NormOptimalILC
from jilc.learners.pd import PDILC as PDILC, PILC as PILC
from jilc.learners.q_filter import QFilter as QFilter
from jilc.learners.tunable import Range as Range
from jilc.plants.base import Plant as Plant
from jilc.plants.delayed import Delayed as Delayed
from jilc.plants.lti import from_lti as from_lti
from jilc.plants.narx import NARX as NARX
from jilc.plants.state_space import ODE as ODE, StateSpace as StateSpace
from jilc.rigs.guards import RigStopped as RigStopped
from jilc.rigs.rig import Rig as Rig
from jilc.runtime import configure as configure
from jilc.signals import read_signal as read_signal
from jilc.simulation.disturbance import Disturbance as Disturbance, Realization as Realization
from jilc.simulation.feedback import Feedback as Feedback
from jilc.simulation.lifted import linearise as linearise, respond as respond, secant_matrix as secant_matrix
from jilc.simulation.limits import Limits as Limits
from jilc.simulation.problem import Bounds as Bounds, Problem as Problem
from jilc.simulation.results import Run as Run
from jilc.simulation.single import simulate as simulate
from jilc.specs.spec import Spec as Spec, load_spec as load_spec
from jilc.studies.result import Study as Study
from jilc.studies.study import study as study
from jilc.studies.sweep import Sweep as Sweep, sweep as sweep
from jilc.studies.worst_case import WorstCase as WorstCase, worst_case as worst_case
from jilc.tuner.compare import Comparison as Comparison, compare as compare
from jilc.tuner.result import Advice as Advice, Tuning as Tuning
from jilc.tuner.tune import tune as tune

_public = {name for name, value in vars().items() if name[0] != "_" and not isinstance(value, ModuleType)}
__all__ = sorted(_public - {"ModuleType"} | {"examples"})
