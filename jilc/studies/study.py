"""`study`: one learner over many realizations, in chunks."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jilc import resources
from jilc.atomic import PathLike
from jilc.checks import count, is_traced
from jilc.errors import InputError, warn
from jilc.learners.base import UNSOLVED, Learner
from jilc.simulation.disturbance import Uncertainty, as_key, is_random, with_alternatives
from jilc.simulation.fast.batch import Job, Progress, choose_lanes, evaluate
from jilc.simulation.problem import Problem
from jilc.simulation.results import Run
from jilc.simulation.trials import checked
from jilc.studies.checkpoint import Checkpoint
from jilc.studies.result import Records, Study

_WORK_PER_CHUNK = 5e8


class _StudyJob(Job):
    def measure(self, learner: Learner, run: Run) -> tuple[Records, Array | None]:
        curves, status = (run.rms_error, run.max_error), run.status
        return Records(
            *curves, jnp.max(run.max_input), status.diverged_at, run.rms_by_output
        ), status.unsolved


def study(
    problem: Problem,
    learner: Learner,
    trials: int = 200,
    disturbance: Uncertainty = None,
    samples: int = 1024,
    seed: int = 0,
    *,
    chunk: int | None = None,
    checkpoint: PathLike | None = None,
    progress: Progress | None = None,
) -> Study:
    """Measure a learner's robustness over `samples` random runs. Each depends only on `seed` and its index.

    Args:
        chunk: how many realizations run between two reports of progress. It changes no result.
        checkpoint: a folder that keeps each finished chunk. The same call resumes from it, and one
            with more samples extends it.
        progress: a function that is called with the fraction done and a line of text.

    Examples:
        >>> noise = jilc.Disturbance(w=0.01, delta=0.01)
        >>> found = jilc.study(jilc.examples.smooth(), jilc.AdaptiveILC(), 15, noise, samples=100)
        >>> found.final_rms.shape, found.diverged_share.value
        ((100,), 0.0)
    """
    if is_traced(problem, learner, disturbance):
        raise InputError("study needs concrete values. Inside jit or grad, map jilc.simulate with jax.vmap.")
    learner, trials = checked(problem, learner, trials, disturbance)
    disturbance = with_alternatives(disturbance, problem)
    samples, key = count("samples", samples, 1), as_key(seed)
    resources.require_memory(
        (16 + 8 * len(problem.channels.outputs)) * samples * (trials + 3),
        f"{samples:,} realizations of {trials} trials",
    )
    job = _StudyJob(problem, learner, disturbance)
    lanes, distinct = choose_lanes(job, trials, samples), samples if is_random(disturbance) else 1
    if chunk is None:
        work = lanes * (trials + 1) * (learner.cost(problem.horizon) + 50 * problem.horizon)
        chunk = lanes * jax.device_count() * int(np.clip(_WORK_PER_CHUNK / work, 1, 32))
    chunk = count("chunk", chunk, 1)

    def run(first: int, size: int) -> Records:
        found, unsolved = evaluate(job, np.zeros((1, 0)), key, size, trials=trials, lanes=lanes, first=first)
        if np.any(unsolved):
            warn(UNSOLVED)
        return jax.tree.map(lambda leaf: leaf[0], found)

    whole: Any = None

    def keep(first: int, part: Records) -> int:
        nonlocal whole
        if whole is None:
            part = part._replace(diverged_at=part.diverged_at.astype(int))
            whole = jax.tree.map(lambda some: np.empty((samples, *some.shape[1:]), some.dtype), part)
        for all_, some in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
            all_[first : first + len(some)] = some[: samples - first]
        return min(samples, first + len(part.peak_input))

    done, store = 0, None if checkpoint is None else Checkpoint(checkpoint, job, trials, key)
    if store is not None:
        for part in store.finished(distinct, lambda: run(0, lanes)):
            done = keep(done, part)
    while done < distinct:
        part = run(done, min(chunk, distinct - done))
        if store is not None:
            store.add(done, part)
        done = keep(done, part)
        if progress is not None:
            progress(done / distinct, f"{done:,} of {distinct:,} realizations")
    for array in jax.tree.leaves(whole):
        array[distinct:] = array[0]
    return Study(problem, learner, disturbance, seed, *whole)
