"""The fast path that studies, sweeps and the tuner share.

Realizations run in blocks, with the batch on the last axis. On a CPU, a block fits in the cache and fills
the vector units.
"""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jilc import resources, runtime
from jilc.checks import Value, in_working_precision
from jilc.fingerprint import Fingerprint
from jilc.learners.alignment import fingerprint, state_size
from jilc.learners.base import Learner
from jilc.simulation.disturbance import Realization, Uncertainty, is_random, realize
from jilc.simulation.fast.blocks import Blocks, Work, devices, run_blocks
from jilc.simulation.problem import Problem
from jilc.simulation.results import Run
from jilc.simulation.trials import run_size, run_trials

_BLOCKS_PER_CALL = 32
_NEAR_CACHE_BYTES, _CACHE_BYTES, _BLOCK_BYTES = 2**19, 4 * 2**20, 64 * 2**20
_WIDEST = 4096

Progress = Callable[[float, str], None]
"""Called from Python between compiled calls, with the fraction done and a line of text."""


class Job(eqx.Module):
    """What to run at each point of a batch, and what to keep of each run."""

    problem: Problem
    learner: Learner
    disturbance: Uncertainty
    code: Fingerprint | None = eqx.field(static=True, default=None, kw_only=True)
    """Finding it traces a user's law, so many jobs with one law may hand it on."""

    def __check_init__(self) -> None:
        object.__setattr__(self, "code", self.code or fingerprint(self.learner, self.problem.horizon))

    def at(self, point: Array) -> tuple[Problem, Learner, Uncertainty]:
        return self.problem, self.learner, self.disturbance

    @property
    def shares_draws(self) -> bool:
        """Whether a key gives the same realization at every point."""
        return True

    @property
    def last_trial(self) -> Value | None:
        """The trial after which the runs stop, if that is before the last one drawn."""
        return None

    def size(self, trials: int) -> float:
        """The bytes that one realization needs."""
        return run_size(self.problem, self.learner, trials)

    def measure(self, learner: Learner, run: Run) -> PyTree:
        return run

    def draw(self, point: Array, keys: PRNGKeyArray, trials: int) -> Realization:
        problem, _, disturbance = in_working_precision(self.at(point))

        def one(key: PRNGKeyArray) -> Realization:
            return in_working_precision(realize(disturbance, problem, trials, key))

        return one(keys[0]) if len(keys) == 1 else jax.vmap(one, out_axes=-1)(keys)

    def block(self, point: Array, drawn: Realization) -> PyTree:
        """The measurements at one point, with a row for each realization."""
        problem, learner, _ = in_working_precision(self.at(point))
        runs = run_trials(problem, learner, drawn, last_trial=self.last_trial)
        return by_realization(functools.partial(self.measure, learner), runs)


def by_realization(function: Callable[..., PyTree], runs: Run, *more: PyTree) -> PyTree:
    """A row for each run of a block. A block of one has no axis for them."""
    if runs.rms_error.ndim == 1:
        return jax.tree.map(lambda leaf: leaf[None], function(runs, *more))
    return jax.vmap(function, in_axes=-1)(runs, *more)


def busy_devices(blocks: int) -> int:
    """How many of this process's devices get work from so many blocks."""
    return min(blocks, jax.local_device_count())


def choose_lanes(job: Job, trials: int, samples: int, points: int = 1, tasks: int = 1) -> int:
    """How many realizations a block holds. It refuses a job that is past the memory limit."""
    problem, lanes, differ = job.problem, 1, tasks > 1 or is_random(job.disturbance)
    if differ:
        room = _wide_room(job, trials) if resources.is_wide() else _narrow_room(job, trials)
        while 2 * lanes <= room and lanes < samples:
            lanes *= 2
    busy = busy_devices(points * -(-samples // lanes) if differ else points)
    resources.require_memory(job.size(trials) * busy, f"{trials} trials of T = {problem.horizon} steps")
    return lanes


def _narrow_room(job: Job, trials: int) -> int:
    sizes = [state_size(job.learner, job.problem.horizon, (lanes,)) for lanes in (1, 2)]
    each, horizon = sizes[1] - sizes[0], job.problem.horizon * max(job.problem.channels.counts)
    room = min(64, _CACHE_BYTES // max(each, 1), _BLOCK_BYTES // ((trials + 1) * horizon * 8))
    if runtime.vectorises_short_loops():  # A trial works on about 32 signals.
        return min(room, max(8, _NEAR_CACHE_BYTES // (each + 32 * 8 * horizon)))
    return room


def _wide_room(job: Job, trials: int) -> int:
    return min(_WIDEST, int(resources.memory_limit() / 4 / jax.local_device_count() / job.size(trials)))


def _slots(job: Job, trials: int, lanes: int, blocks: int) -> int:
    """How many blocks a device takes in one call."""
    if not resources.is_wide():
        return max(
            1,
            min(
                _BLOCKS_PER_CALL,
                _BLOCK_BYTES
                // (32 * lanes * (trials + job.problem.horizon) * max(job.problem.channels.counts)),
            ),
        )
    slots, room = 1, _wide_room(job, trials) // lanes
    while slots * len(devices()) < blocks and 4 * slots <= room:  # Few sizes, since each is compiled.
        slots *= 4
    return slots


def evaluate(
    job: Job,
    points: np.ndarray,
    key: PRNGKeyArray,
    samples: int,
    *,
    trials: int,
    lanes: int,
    first: int = 0,
    work: Work | None = None,
    labels: np.ndarray | None = None,
) -> PyTree:
    """Run realizations first..first+samples-1 at each point. Leaves are NumPy, [points, samples, ...].

    Any `work` runs in the job's place. It finds the `labels` of a block's realizations after the point.
    """
    each = -(-samples // lanes)
    block, point = np.divmod(np.arange(each * len(points)), len(points))
    rows = points[point] if labels is None else np.hstack([points[point], labels.reshape(each, lanes)[block]])
    blocks = Blocks(rows, (first + lanes * block).astype(np.uint32), (point > 0) & job.shares_draws)
    pieces = list(run_blocks(work or job, blocks, key, trials, lanes, _slots(job, trials, lanes, len(block))))

    def joined(*parts: np.ndarray) -> np.ndarray:
        whole = np.concatenate(parts)
        whole = whole.reshape(each, len(points), *whole.shape[1:]).swapaxes(0, 1)
        return whole.reshape(len(points), each * lanes, *whole.shape[3:])[:, :samples]

    return jax.tree.map(joined, *pieces)
