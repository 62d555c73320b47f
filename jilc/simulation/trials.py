"""The learning process: the scan over trials."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jilc import memory
from jilc.checks import Value
from jilc.learners.alignment import advance, begin, opening, told
from jilc.learners.base import Learner, square_root
from jilc.simulation.disturbance import Realization
from jilc.simulation.problem import Problem
from jilc.simulation.results import History, Run, Status
from jilc.simulation.rollout import Upsets, roll_out
from jilc.simulation.sizes import Sizes, trial_sizes

BLOWUP = 1e6
"""A run has diverged when its error passes this multiple of the reference or of the first error."""

LEARNED = 0.8
"""An error is clearly below the first when it is at most this share of it."""

_CHECKPOINT_BYTES = 64 * 2**20


class _Carry(NamedTuple):
    state: PyTree
    wanted: Array
    u: Array
    y: Array
    alive: Array
    ceiling: Array
    max_estimate: Array | None


def run_trials(
    problem: Problem,
    learner: Learner,
    realization: Realization,
    *,
    blowup: Value = BLOWUP,
    history: bool | str = False,
    good_trials: Array | None = None,
    last_trial: Array | None = None,
    sensed: Callable[[Array], Array] | None = None,
) -> Run:
    """Run one realization, or a block of them on a last axis. Every argument is already checked.

    `good_trials` is how many trials come before the run diverges, if that is known. No derivative then
    passes through the later ones. With `last_trial`, which may be traced, the run stops there: its curves
    mean nothing beyond that, and it has no reverse mode. `sensed` turns the measured error into the one
    that the learner gets.
    """
    batch, plant_varies = (
        realization.delta.shape[1 + problem.channels.several :],
        realization.params is not None,
    )
    plant = _prepared_plant(problem, realization.params, batch)
    u0, reference = (
        jnp.broadcast_to(x.reshape(*x.shape, *[1] * len(batch)), (*x.shape, *batch))
        for x in (problem.u0, problem.reference)
    )

    roll = functools.partial(roll_out, plant_varies=plant_varies, fast=True)

    def trial(carry: _Carry, row: tuple[Array, Upsets, Array | None]) -> tuple[_Carry, Any]:
        k, upsets, length = row

        def until_divergence(k: Array, *trees: PyTree) -> PyTree:
            return trees if good_trials is None else _gated(trees, k < good_trials, carry.alive)

        applied = roll(*until_divergence(k, plant, around, carry.wanted, upsets))
        error = reference[1:] - applied.y[1:]

        found = trial_sizes(error, applied.total_input, problem.scoring)
        scale = jnp.maximum(found.error, jnp.max(jnp.abs(problem.scoring.in_scales(problem.reference))))
        ceiling = jnp.where(k == 0, blowup * jnp.where(scale > 0, scale, 1), carry.ceiling)
        alive = carry.alive & jnp.isfinite(found.power + found.input) & (found.error <= ceiling)
        u, y, error = (
            _while(alive, applied.u, carry.u),
            _while(alive, applied.y, carry.y),
            _while(alive, error, 0),
        )

        measured = error if upsets.noise is None else error - upsets.noise
        measured = measured if sensed is None else sensed(measured)
        # A linear law has finite slopes, and without a gate a mapped batch shares its matrices.
        inputs = (learner, carry.state, u, measured)
        law, state, applied_u, measured = inputs if learner.law.linear else until_divergence(k + 1, *inputs)
        state, wanted = advance(law, state, applied_u, measured, length)

        curves = _curves(found, alive)
        peak, gain = carry.max_estimate, learner.gain_estimate(carry.state)
        if peak is not None and gain is not None:
            peak = jnp.maximum(peak, _while(alive, gain, 0))
        theta = learner.estimate(carry.state) if history == "estimates" else None
        kept = History(u, y, None if theta is None else _while(alive, theta, 0)) if history else None
        return _Carry(state, wanted, u, y, alive, jax.lax.stop_gradient(ceiling), peak), (curves, alive, kept)

    around = problem.surroundings()
    learner = told(learner, *around, problem.weights)
    state = begin(learner, u0, None if realization.lengths is None else realization.lengths[0])
    first = _Carry(
        state=state,
        wanted=opening(learner, state, u0),
        u=u0,
        y=jnp.zeros_like(reference),
        alive=jnp.ones(batch, bool),
        ceiling=jnp.zeros(batch),
        max_estimate=learner.gain_estimate(state),
    )
    upsets = Upsets(realization.w, realization.delta, realization.noise)
    rows = (jnp.arange(len(realization.delta)), upsets, realization.lengths)
    scan = _checkpointed_scan if last_trial is None else functools.partial(_partial_scan, last_trial + 1)
    last, (curves, alive, kept) = scan(trial, first, rows)
    status = Status(jnp.where(last.alive, -1, jnp.sum(alive, axis=0)), learner.unsolved(last.state))
    rms, size, peak, by_output, by_input = curves
    coefficients = learner.learned_coefficients(last.state)
    return Run(
        rms, size, peak, last.u, last.y, status, last.max_estimate, kept, by_output, by_input, coefficients
    )


def _while(alive: Array, value: Array, otherwise: Value) -> Array:
    return jnp.where(jnp.broadcast_to(alive, value.shape), value, otherwise)


def _prepared_plant(problem: Problem, params: PyTree, batch: tuple[int, ...]) -> Any:
    if params is None:
        return problem.plant.prepared()
    if not batch:
        return problem.plant.with_params(params).prepared()
    # One plant at a time: preparing may call LAPACK, whose batched form can starve several devices.
    each = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), params)
    plants = jax.lax.map(lambda params: problem.plant.with_params(params).prepared(), each)
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), plants)


def _curves(found: Sizes, alive: Array) -> tuple[Any, ...]:
    # The square root has no slope at zero, which is where learning is headed.
    rms = jax.tree.map(
        lambda power: square_root(_while(alive, power, 0)), (found.power, found.power_by_output)
    )
    return jax.tree.map(
        lambda each: _while(alive, each, jnp.inf), (rms[0], found.error, found.input, rms[1], found.by_input)
    )


def _partial_scan(count: Array, body: Callable[..., Any], carry: Any, rows: Any) -> tuple[Any, Any]:
    """A scan of the first `count` rows. The outputs of the others are zero."""
    at = jax.jit(lambda carry, k: body(carry, jax.tree.map(lambda x: x[k], rows)))

    def step(k: Array, state: tuple[Any, Any]) -> tuple[Any, Any]:
        carry, found = at(state[0], k)
        return carry, jax.tree.map(lambda all_, one: all_.at[k].set(one), state[1], found)

    shapes = jax.eval_shape(at, carry, count)[1]
    empty = jax.tree.map(lambda x: jnp.zeros((len(rows[0]), *x.shape), x.dtype), shapes)
    return jax.lax.fori_loop(jnp.zeros_like(count), count, step, (carry, empty))


def _checkpointed_scan(body: Callable[..., Any], carry: Any, rows: Any) -> tuple[Any, Any]:
    """A scan whose reverse pass keeps one carry for each trial or, when those are large, about 2√K."""
    body = jax.checkpoint(body, prevent_cse=False)
    length = len(rows[0])
    if length * memory.size_of(carry) <= _CHECKPOINT_BYTES or length < 400:
        return jax.lax.scan(body, carry, rows)
    span = math.isqrt(length)
    whole = length // span * span
    stretch = jax.checkpoint(lambda carry, rows: jax.lax.scan(body, carry, rows), prevent_cse=False)
    grouped = jax.tree.map(lambda x: x[:whole].reshape(-1, span, *x.shape[1:]), rows)
    carry, most = jax.lax.scan(stretch, carry, grouped)
    carry, rest = jax.lax.scan(body, carry, jax.tree.map(lambda x: x[whole:], rows))
    return carry, jax.tree.map(lambda a, b: jnp.concatenate([a.reshape(whole, *a.shape[2:]), b]), most, rest)


def _gated(tree: PyTree, good: Array, alive: Array) -> PyTree:
    """`tree` itself, with derivatives only where `good`.

    A zero cotangent times an overflowed slope is NaN, and would reach every parameter that a batch shares.
    """
    return jax.tree.map(lambda x: _gate(x, good, alive) if jnp.issubdtype(x.dtype, jnp.floating) else x, tree)


@jax.custom_jvp
def _gate(x: Array, good: Array, alive: Array) -> Array:
    # Under vmap the value must be mapped wherever its derivative is. `alive` is mapped as `good` is,
    # and using it in its place lets the compiler drop the pilot run when nothing is differentiated.
    return jnp.where(alive, x, x)


@_gate.defjvp
def _gate_jvp(primals: tuple[Array, Array, Array], tangents: tuple[Array, Any, Any]) -> tuple[Array, Array]:
    return _gate(*primals), jnp.where(primals[1], tangents[0], 0)
