"""The fast path that studies, sweeps and the tuner share.

Realizations run in blocks, with the batch on the last axis: a block fits in the cache and fills the vector
units. Each device loops over its own blocks, under `shard_map`. The loop's length is an argument, so one
compiled program serves every amount of work.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PRNGKeyArray, PyTree

from jilc import memory
from jilc.checks import in_working_precision
from jilc.learners.alignment import state_size
from jilc.learners.base import Learner
from jilc.plants.base import errors_of_the_plant
from jilc.simulation.disturbance import Realization, Uncertainty, is_random, realize
from jilc.simulation.problem import Problem
from jilc.simulation.results import Run
from jilc.simulation.single import run_size
from jilc.simulation.trials import run_trials

_AXIS = "devices"
_BLOCKS_PER_CALL = 32
_CACHE_BYTES = 4 * 2**20
_BLOCK_BYTES = 64 * 2**20

Progress = Callable[[float, str], None]
"""Called from Python between compiled calls, with the fraction done and a line of text."""


class Job(eqx.Module):
    """What to run at each point of a batch, and what to keep of each run."""

    problem: Problem
    learner: Learner
    disturbance: Uncertainty

    def at(self, point: Array) -> tuple[Problem, Learner, Uncertainty]:
        return self.problem, self.learner, self.disturbance

    def measure(self, learner: Learner, run: Run) -> PyTree:
        return run

    def block(self, point: Array, keys: PRNGKeyArray, trials: int) -> PyTree:
        """The measurements at one point, with a row for each key."""
        problem, learner, disturbance = in_working_precision(self.at(point))

        def draw(key: PRNGKeyArray) -> Realization:
            return in_working_precision(realize(disturbance, problem, trials, key))

        if len(keys) == 1:
            measured = self.measure(learner, run_trials(problem, learner, draw(keys[0])))
            return jax.tree.map(lambda leaf: leaf[None], measured)
        runs = run_trials(problem, learner, jax.vmap(draw, out_axes=-1)(keys))
        return jax.vmap(lambda run: self.measure(learner, run), in_axes=-1)(runs)


def realization_key(key: PRNGKeyArray, index: Any) -> PRNGKeyArray:
    """The key of one realization. It depends on nothing else, such as chunks or devices."""
    return jax.random.fold_in(key, index)


def busy_devices(blocks: int) -> int:
    """How many of this process's devices get work from so many blocks."""
    return min(blocks, jax.local_device_count())


def choose_lanes(job: Job, trials: int, samples: int, points: int = 1) -> int:
    """How many realizations a block holds. It refuses a job that is past the memory limit."""
    problem, learner, lanes = job.problem, job.learner, 1
    single = run_size(problem, learner, trials)
    if is_random(job.disturbance):
        each = state_size(learner, problem.horizon, (2,)) - state_size(learner, problem.horizon, (1,))
        signals = (trials + 1) * problem.horizon * 8
        if jax.default_backend() == "cpu":
            room = min(64, _CACHE_BYTES // max(each, 1), _BLOCK_BYTES // signals)
        else:
            room = min(4096, int(memory.limit() / 4 / jax.local_device_count()) // single)
        while 2 * lanes <= room and lanes < samples:
            lanes *= 2
    busy = busy_devices(points * -(-samples // lanes) if is_random(job.disturbance) else points)
    memory.require(single * busy, f"{trials} trials of T = {problem.horizon} steps")
    return lanes


def evaluate(
    job: Job, points: np.ndarray, key: PRNGKeyArray, samples: int, *, trials: int, lanes: int, first: int = 0
) -> PyTree:
    """Run realizations first..first+samples-1 at each point. Leaves are NumPy, [points, samples, ...]."""
    blocks = -(-samples // lanes)
    starts = np.tile(first + lanes * np.arange(blocks, dtype=np.uint32), len(points)).astype(np.uint32)
    pieces = list(_calls(job, np.repeat(points, blocks, axis=0), starts, key, trials, lanes))

    def joined(*parts: np.ndarray) -> np.ndarray:
        whole = np.concatenate(parts)
        return whole.reshape(len(points), blocks * lanes, *whole.shape[2:])[:, :samples]

    return jax.tree.map(joined, *pieces)


def _calls(
    job: Job, points: np.ndarray, starts: np.ndarray, key: PRNGKeyArray, trials: int, lanes: int
) -> Iterator[PyTree]:
    mesh = Mesh(np.array(jax.devices()), (_AXIS,))
    slots = max(1, min(_BLOCKS_PER_CALL, _BLOCK_BYTES // (32 * lanes * (trials + job.problem.horizon))))
    capacity = slots * mesh.size
    for offset in range(0, len(starts), capacity):
        used = min(capacity, len(starts) - offset)
        rows = offset + np.minimum(np.arange(capacity), used - 1)
        arguments = (job, points[rows], starts[rows], np.int32(used), np.asarray(jax.random.key_data(key)))
        if jax.process_count() > 1:
            arguments = jax.tree.map(lambda leaf: _replicated(leaf, mesh), arguments)
        with errors_of_the_plant():
            result = jax.block_until_ready(_run_blocks(*arguments, trials=trials, lanes=lanes, mesh=mesh))
        yield jax.tree.map(lambda leaf, used=used: _in_order(leaf)[:used], result)


def _replicated(leaf: Any, mesh: Mesh) -> Array:
    value = np.asarray(leaf)
    return jax.make_array_from_callback(value.shape, NamedSharding(mesh, PartitionSpec()), value.__getitem__)


def _in_order(leaf: Array) -> np.ndarray:
    """From [devices, slots, ...] to the order in which the blocks were dealt."""
    whole = np.asarray(leaf)
    return np.swapaxes(whole, 0, 1).reshape(whole.shape[0] * whole.shape[1], *whole.shape[2:])


@functools.partial(jax.jit, static_argnames=("trials", "lanes", "mesh"))
def _run_blocks(*arguments: Any, trials: int, lanes: int, mesh: Mesh) -> PyTree:
    gather = jax.process_count() > 1

    def on_device(job: Job, points: Array, starts: Array, used: Array, key_data: Array) -> PyTree:
        job, points = in_working_precision((job, points))
        key, device = jax.random.wrap_key_data(key_data), jax.lax.axis_index(_AXIS)

        @jax.jit  # Traced once, for the shapes and for the loop.
        def block(row: Array) -> PyTree:
            indices = starts[row] + jnp.arange(lanes, dtype=jnp.uint32)
            return job.block(points[row], jax.vmap(realization_key, (None, 0))(key, indices), trials)

        def fill(slot: Array, out: PyTree) -> PyTree:
            found = block(slot * mesh.size + device)
            return jax.tree.map(lambda all_, one: all_.at[slot].set(one), out, found)

        slots = len(starts) // mesh.size
        empty = jax.tree.map(lambda x: jnp.zeros((slots, *x.shape), x.dtype), jax.eval_shape(block, device))
        out = jax.lax.fori_loop(np.int32(0), (used - device + mesh.size - 1) // mesh.size, fill, empty)
        return jax.lax.all_gather(out, _AXIS) if gather else jax.tree.map(lambda leaf: leaf[None], out)

    placed = PartitionSpec() if gather else PartitionSpec(_AXIS)
    sharded = jax.shard_map(on_device, mesh=mesh, in_specs=PartitionSpec(), out_specs=placed, check_vma=False)
    return sharded(*arguments)
