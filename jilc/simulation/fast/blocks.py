"""Run blocks of realizations on the devices, under `shard_map`.

In the narrow layout each device loops over its blocks. The loop's length is an argument, so one compiled
program serves every amount of work. In the wide layout a device runs all of its blocks as one batch.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PRNGKeyArray, PyTree

from jilc import resources, runtime
from jilc.checks import Value, in_working_precision
from jilc.plants.base import errors_of_the_plant
from jilc.simulation.threefry import unrolled

_AXIS = "devices"


class Work(Protocol):
    def draw(self, point: Array, keys: PRNGKeyArray, trials: int) -> PyTree: ...

    def block(self, point: Array, drawn: PyTree) -> PyTree: ...


class Blocks(NamedTuple):
    """A row for each block.

    Attributes:
        starts: the index of its first realization.
        reuses: whether it meets the same realizations as the block before it, which are then drawn once.
    """

    points: Value
    starts: Value
    reuses: Value


def realization_key(key: PRNGKeyArray, index: Any) -> PRNGKeyArray:
    """The key of one realization. It depends on nothing else, such as chunks or devices."""
    folded = jax.random.key_data(jax.random.fold_in(unrolled(key), index))
    return jax.random.wrap_key_data(folded, impl=jax.random.key_impl(key))


def devices() -> list[Any]:
    if resources.is_wide() and jax.default_backend() == "cpu":
        # Batched LAPACK calls share XLA's threads, and can starve several devices of one process.
        return list({device.process_index: device for device in jax.devices()}.values())
    return jax.devices()


def run_blocks(
    work: Work, blocks: Blocks, key: PRNGKeyArray, trials: int, lanes: int, slots: int
) -> Iterator[PyTree]:
    """The blocks' results, in order and in pieces. A device takes up to `slots` blocks in each call."""
    mesh, total = Mesh(np.array(devices()), (_AXIS,)), len(blocks.starts)
    for offset in range(0, total, slots * mesh.size):
        shares = np.array_split(np.arange(offset, min(offset + slots * mesh.size, total)), mesh.size)
        counts = np.array([len(share) for share in shares], np.int32)
        rows = np.stack([np.resize(share, slots) for share in shares])
        dealt = Blocks(*(column[rows] for column in blocks))
        arguments = (work, dealt, counts, np.asarray(jax.random.key_data(key)))
        if jax.process_count() > 1:
            arguments = jax.tree.map(lambda leaf: _replicated(leaf, mesh), arguments)
        with errors_of_the_plant():
            result = jax.block_until_ready(_compiled()(*arguments, trials=trials, lanes=lanes, mesh=mesh))
        used = np.arange(slots)[None] < counts[:, None]
        yield jax.tree.map(lambda leaf, used=used: np.asarray(leaf)[used], result)


def _replicated(leaf: Any, mesh: Mesh) -> Array:
    value = np.asarray(leaf)
    return jax.make_array_from_callback(value.shape, NamedSharding(mesh, PartitionSpec()), value.__getitem__)


@functools.cache
def _compiled() -> Callable[..., PyTree]:
    static = ("trials", "lanes", "mesh")
    return jax.jit(_run_blocks, static_argnames=static, compiler_options=runtime.widest_vectors())


def _run_blocks(*arguments: Any, trials: int, lanes: int, mesh: Mesh) -> PyTree:
    gather = jax.process_count() > 1

    def on_device(work: Work, dealt: Blocks, counts: Array, key_data: Array) -> PyTree:
        key, device = jax.random.wrap_key_data(key_data), jax.lax.axis_index(_AXIS)
        work, own = in_working_precision((work, Blocks(*(column[device] for column in dealt))))

        @jax.jit  # Each is traced once, for the shapes and for the loop.
        def draw(slot: Array) -> PyTree:
            indices = own.starts[slot] + jnp.arange(lanes, dtype=jnp.uint32)
            return work.draw(own.points[slot], jax.vmap(realization_key, (None, 0))(key, indices), trials)

        @jax.jit
        def block(slot: Array, drawn: PyTree) -> PyTree:
            return work.block(own.points[slot], drawn)

        if resources.is_wide():
            out = jax.vmap(lambda slot: block(slot, draw(slot)))(jnp.arange(len(own.starts)))
        else:
            out = _in_turn(draw, block, own.reuses, counts[device])
        return jax.lax.all_gather(out, _AXIS) if gather else jax.tree.map(lambda leaf: leaf[None], out)

    placed = PartitionSpec() if gather else PartitionSpec(_AXIS)
    sharded = jax.shard_map(on_device, mesh=mesh, in_specs=PartitionSpec(), out_specs=placed, check_vma=False)
    return sharded(*arguments)


def _in_turn(draw: Callable[..., Any], block: Callable[..., Any], reuses: Array, count: Array) -> PyTree:
    def with_one_draw(state: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
        first, drawn = state[0], draw(state[0])

        def fill(state: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
            slot, out = state
            return slot + 1, jax.tree.map(lambda all_, one: all_.at[slot].set(one), out, block(slot, drawn))

        return jax.lax.while_loop(lambda s: (s[0] == first) | (s[0] < count) & reuses[s[0]], fill, state)

    zero = jnp.zeros_like(count)
    shapes = jax.eval_shape(lambda: block(zero, draw(zero)))
    empty = jax.tree.map(lambda x: jnp.zeros((len(reuses), *x.shape), x.dtype), shapes)
    return jax.lax.while_loop(lambda state: state[0] < count, with_one_draw, (zero, empty))[1]
