"""The lifted convergence test, for fixed linear laws."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jilc import memory
from jilc.certificate.result import Certificate
from jilc.certificate.slopes import Slopes, drawn_plant, plant_uncertainty
from jilc.checks import in_working_precision
from jilc.learners.base import Learner
from jilc.plants.delayed import Delayed
from jilc.plants.lti import LTI
from jilc.simulation.disturbance import Uncertainty, is_random
from jilc.simulation.lifted import linearise
from jilc.simulation.problem import Problem
from jilc.simulation.survey import Survey

_DRAWS = 8


def lifted_test(
    problem: Problem, learner: Learner, disturbance: Uncertainty, surveyed: Survey, slopes: Slopes
) -> Certificate:
    """Test u_next = M·u + const, where M = Q·(I - L·G) is found by differentiating `update` itself."""
    memory.require(100 * problem.horizon**2, f"The lifted test for T = {problem.horizon}")
    varying = plant_uncertainty(disturbance)
    keys = jax.random.split(jax.random.key(0), _DRAWS if is_random(varying) else 1)
    plants = [drawn_plant(problem, varying, key) for key in keys]
    radius = gain = 0.0
    for plant in [problem.plant, *plants] if is_random(varying) else plants:
        G = linearise(problem.replace(plant=plant, delay=problem.delay), surveyed.tracking_input)
        M = np.asarray(_trial_map(learner, G))
        finite, rounding = np.isfinite(M).all(), len(M) * float(np.finfo(M.dtype).eps)
        radius = max(radius, float(np.abs(np.linalg.eigvals(M.astype(float))).max()) if finite else np.inf)
        gain = max(gain, float(np.linalg.norm(M.astype(float), 2)) if finite else np.inf)

    holds, applies = radius < 1 - rounding, problem.limits is None
    linear = isinstance(problem.plant.plant if isinstance(problem.plant, Delayed) else problem.plant, LTI)
    notes = {
        str(slopes.breach): slopes.breach is not None,
        "The radius is 1 to rounding: some input is neither learned nor amplified.": abs(radius - 1)
        <= rounding,
        "It concerns the limit only: the error can grow on the way.": holds and gain >= 1,
        "The test does not apply: the input saturates at its limits.": not applies,
        "The plant is linearised along the reference, so this is local evidence.": not linear,
        f"These are the worst of the nominal plant and {_DRAWS} drawn ones.": is_random(varying),
        "The paper's theorem, with its condition (19), does not apply to this law.": True,
    }
    return Certificate(
        test="lifted",
        holds=holds,
        applies=applies,
        guaranteed=holds and applies and linear and not is_random(varying),
        notes=tuple(note for note, due in notes.items() if due),
        spectral_radius=radius,
        max_singular_value=gain,
    )


@jax.jit
def _trial_map(learner: Learner, G: Array) -> Array:
    learner, delay = in_working_precision(learner), learner.delay or 0
    size = len(G) - delay
    # Each column is a trial of its own: a unit input, and the error that it makes.
    u, e = jnp.eye(size), -G[delay:, :size]
    state = learner.init(u)
    return learner.update(state, u, e)[1] - learner.update(state, 0 * u, 0 * e)[1]
