"""`simulate`: one learning process, open to every JAX transformation."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jilc import memory
from jilc.checks import Value, choice, count, in_working_precision, is_traced, real
from jilc.errors import InputError, warn
from jilc.fingerprint import Fingerprint
from jilc.learners.alignment import fingerprint, state_size
from jilc.learners.base import UNSOLVED, Learner
from jilc.simulation.disturbance import Uncertainty, as_key, check_uncertainty, is_random, realize
from jilc.simulation.problem import Problem, check_problem
from jilc.simulation.results import Run
from jilc.simulation.trials import BLOWUP, run_trials


def simulate(
    problem: Problem,
    learner: Learner,
    trials: int = 100,
    disturbance: Uncertainty = None,
    key: PRNGKeyArray | int | None = None,
    *,
    history: bool | str = False,
    blowup: Value = BLOWUP,
) -> Run:
    """Simulate a learner on a problem, trial after trial. It works under `jit`, `vmap`, `grad` and `jvp`.

    Args:
        trials: K, the number of updates. Trials 0..K are run. Under `jit` it must be static.
        disturbance: a `Disturbance` to draw from, or a given `Realization`.
        key: a JAX key or a seed, for the draw.
        history: True keeps u and y of every trial. "estimates" keeps the matrix θ̂ too.
        blowup: the run counts as diverged once its largest error passes this multiple of the
            reference's peak or of the first trial's largest error, whichever is more.

    Examples:
        >>> noise = jilc.Disturbance(w=0.01, delta=0.01)
        >>> run = jilc.simulate(jilc.examples.smooth(), jilc.AdaptiveILC(), 20, noise, key=0)
        >>> run.rms_error.shape, str(run.status)
        ((21,), 'ok')
    """
    learner, trials = checked(problem, learner, trials, disturbance)
    if not isinstance(history, bool):
        choice("history (or True or False)", history, ["estimates"])
    if key is None and is_random(disturbance):
        raise InputError("A Disturbance is drawn at random, so it needs a key. Pass key=jax.random.key(0).")
    kept = (trials + 1) * problem.horizon**2 * 16 * learner._axes.paths if history == "estimates" else 0
    size = run_size(problem, learner, trials) + kept
    memory.require(size, f"{trials} trials of T = {problem.horizon} steps")
    blowup = real("blowup", blowup, sign="positive", infinite=True)
    key = as_key(0 if key is None else key)
    traced = is_traced(problem, learner, disturbance, key)
    run = _simulate(
        problem,
        learner,
        disturbance,
        key,
        blowup,
        trials,
        history,
        traced,
        fingerprint(learner, problem.horizon),
    )
    if run.status.unsolved is not None and not is_traced(run) and run.status.unsolved:
        warn(UNSOLVED)
    return run


def checked(problem: Problem, learner: Learner, trials: int, disturbance: Uncertainty) -> tuple[Learner, int]:
    """The learner, fitted to the problem, and the number of trials."""
    check_problem(problem)
    check_uncertainty(disturbance)
    return problem.fitted(learner), count("trials", trials)


def run_size(problem: Problem, learner: Learner, trials: int, batch: tuple[int, ...] = ()) -> int:
    """The bytes that a run needs: a few copies of the state and of the disturbance."""
    signals = (
        (trials + 1) * (problem.horizon + 2) * 8 * max(problem.channels.counts) * (batch[0] if batch else 1)
    )
    return 6 * state_size(learner, problem.horizon, batch) + 4 * signals


@functools.partial(jax.jit, static_argnames=("trials", "history", "traced", "code"))
def _simulate(
    problem: Problem,
    learner: Learner,
    disturbance: Uncertainty,
    key: PRNGKeyArray,
    blowup: Value,
    trials: int,
    history: bool | str,
    traced: bool,
    code: Fingerprint | None,
) -> Run:
    """`code` only keeps apart the programs of users' laws that compute different things."""
    problem, learner, disturbance, blowup = in_working_precision((problem, learner, disturbance, blowup))
    inputs = in_working_precision((problem, learner, realize(disturbance, problem, trials, key)))
    good_trials = None
    if traced:
        # Only derivatives read this pilot run, so the compiler drops it when there are none.
        status = run_trials(*jax.lax.stop_gradient(inputs), blowup=blowup).status
        good_trials = jnp.where(status.diverged, status.diverged_at, trials + 1)
    return run_trials(*inputs, blowup=blowup, history=history, good_trials=good_trials)
