"""The yardstick: how the input that is exact for the undisturbed plant scores under the disturbance.

No learner can foresee what is new in a trial, so this shows about how much is left to gain.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jilc.certificate.reach import working_eps
from jilc.checks import in_working_precision
from jilc.learners.base import Learner
from jilc.plants.linear.systems import control
from jilc.simulation.analysis.lifted import plant_input
from jilc.simulation.analysis.probing import responses
from jilc.simulation.analysis.survey import scored_error
from jilc.simulation.disturbance import Disturbance
from jilc.simulation.fast.batch import Job, choose_lanes, evaluate
from jilc.simulation.problem import Problem
from jilc.simulation.results import Run
from jilc.sizes import rms
from jilc.studies.statistics import Estimate, estimate
from jilc.tuner.goal import Goal
from jilc.tuner.outcome import Outcome
from jilc.tuner.request import Request, idle

_NEWTON_STEPS = 24
_MODERATE = 10.0


class _Repeating(Job):
    goal: Goal

    def measure(self, learner: Learner, run: Run) -> tuple[Array, Array]:
        return self.goal.value(run), run.rms_error[-1]


def yardstick(
    request: Request, tuned: Outcome, key: PRNGKeyArray, samples: int
) -> tuple[Estimate, float] | None:
    """Its score and final RMS error. None if no moderate input is exact, or nothing new disturbs it.

    It is found only for a feedforward on one axis, and one task that starts afresh.
    """
    problem, disturbance = request.problem, request.disturbance
    if (
        not isinstance(disturbance, Disturbance)
        or disturbance.sampler is not None
        or problem.channels.several
        or request.family
        or problem.periodic
        or problem.on_setpoint
    ):
        return None
    # What repeats can be learned, and noise on the sensor acts only through feedback.
    changing = disturbance.replace(
        params=None, models=None, repeating_w=None, repeating_delta=None, short=None
    )
    if not (changing if problem.feedback else changing.replace(noise=None)).is_random:
        return None
    u = np.asarray(_exact_input(problem, plant_input(problem, tuned.u)), float)
    if not np.all(np.abs(u) <= _MODERATE * max(tuned.peak_input, np.abs(tuned.u).max())):
        return None
    left = rms(scored_error(problem, u))
    if not left <= working_eps() ** 0.4 * tuned.first_rms:
        return None
    job = _Repeating(problem.replace(u0=u), idle(problem), changing, request.goal)
    lanes = choose_lanes(job, request.trials, samples)
    (values,), (errors,) = evaluate(job, np.zeros((1, 0)), key, samples, trials=request.trials, lanes=lanes)
    return (
        (estimate(values, request.goal.over), estimate(errors).value) if np.isfinite(values).all() else None
    )


@jax.jit
def _exact_input(problem: Problem, guess: Array) -> Array:
    """Each step's input in turn, by Newton's method from `guess`, less what any feedback adds."""
    problem, guess = in_working_precision((problem, guess))
    plant, delay, controller = problem.plant.prepared(), problem.delay, problem.control_loop().controller
    steps = jnp.arange(problem.horizon)

    def step(x: PyTree, t: Array) -> tuple[PyTree, tuple[Array, Array]]:
        def closer(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            best, least, tried = state
            outputs, slopes = responses(plant, t, x, jnp.full(delay + 1, tried))
            miss = problem.reference[t + 1 + delay] - outputs[-1]
            better = jnp.abs(miss) <= least
            following = jnp.where(better, tried + miss / slopes[-1], (best + tried) / 2)
            return jnp.where(better, tried, best), jnp.where(better, jnp.abs(miss), least), following

        u = jax.lax.fori_loop(0, _NEWTON_STEPS, closer, (guess[t], jnp.inf, guess[t]))[0]
        u = jnp.where(t + delay < problem.horizon, u, guess[t])
        x, y = plant.step(t, x, u, jnp.zeros(()))
        return x, (u, y)

    x, first = plant.start(jnp.zeros(()))
    u, y = jax.lax.scan(step, x, steps)[1]
    if controller is None:
        return u
    error = problem.reference[:-1] - jnp.append(first, y[:-1])
    return u - jax.lax.scan(lambda x, e: control(controller, x, e), jnp.zeros_like(controller.B), error)[1]
