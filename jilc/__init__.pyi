# The public names. `__init__.py` reads this file, and imports each name when it is first used.

from . import examples as examples
from .certificate.certify import certify as certify
from .certificate.proof import prove_bounds as prove_bounds
from .certificate.proof_attempt import NotProved as NotProved
from .certificate.result import Certificate as Certificate
from .errors import InputError as InputError
from .files.store import load as load, save as save
from .fitting.fit import fit as fit
from .fitting.linear.frequency_response import estimate_frf as estimate_frf
from .fitting.result import Fit as Fit
from .learners.base import Learner as Learner
from .learners.basis_functions import basis_function as basis_function
from .learners.condition_19 import margin_19 as margin_19
from .learners.laws.adaptive import AdaptiveILC as AdaptiveILC
from .learners.laws.adaptive_norm_optimal import AdaptiveNormOptimalILC as AdaptiveNormOptimalILC
from .learners.laws.auto import AutoILC as AutoILC
from .learners.laws.basis import BasisILC as BasisILC
from .learners.laws.constrained import ConstrainedILC as ConstrainedILC
from .learners.laws.frequency import FrequencyILC as FrequencyILC
from .learners.laws.model_based import GradientILC as GradientILC, NormOptimalILC as NormOptimalILC
from .learners.laws.nonlinear import NonlinearILC as NonlinearILC
from .learners.laws.pd import PDILC as PDILC, PILC as PILC
from .learners.outlook import Outlook as Outlook, Phase as Phase
from .learners.q_filter import QFilter as QFilter
from .learners.task import Axes as Axes, Task as Task
from .learners.tunable import Range as Range
from .machines.base import MachineError as MachineError
from .machines.fmu import FMU as FMU
from .machines.program import Program as Program
from .plants.base import Plant as Plant
from .plants.delayed import Delayed as Delayed
from .plants.frf.measured import from_frf as from_frf
from .plants.limits import Limits as Limits
from .plants.linear.lti import from_lti as from_lti
from .plants.narx import NARX as NARX
from .plants.state_space import ODE as ODE, StateSpace as StateSpace
from .rigs.black_box import BlackBox as BlackBox
from .rigs.box_check import BoxCheck as BoxCheck
from .rigs.ending import Ending as Ending
from .rigs.guards import RigStopped as RigStopped
from .rigs.rig import Rig as Rig
from .runtime import configure as configure
from .signals import read_signal as read_signal
from .signals.response_file import FrequencyResponse as FrequencyResponse, read_frf as read_frf
from .simulation.analysis.lifted import (
    linearise as linearise,
    respond as respond,
    secant_matrix as secant_matrix,
)
from .simulation.bounds import Bounds as Bounds
from .simulation.disturbance import Disturbance as Disturbance, Realization as Realization
from .simulation.feedback import Feedback as Feedback
from .simulation.problem import Problem as Problem
from .simulation.results import Run as Run
from .simulation.trials import simulate as simulate
from .specs.spec import Spec as Spec, load_spec as load_spec
from .studies.result import Study as Study
from .studies.sensitivity import Sensitivity as Sensitivity
from .studies.study import study as study
from .studies.sweep import Sweep as Sweep, sweep as sweep
from .studies.worst_case import WorstCase as WorstCase, worst_case as worst_case
from .tuner.compare import Comparison as Comparison, compare as compare
from .tuner.parameterise import parameterise as parameterise
from .tuner.result import Advice as Advice, Tuning as Tuning
from .tuner.tune import tune as tune
