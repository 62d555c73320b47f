"""The learning process: `simulate`, and the scan over trials, which studies and the tuner share."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jilc import resources
from jilc.checks import Value, choice, count, in_working_precision, is_traced, real
from jilc.errors import InputError, warn
from jilc.fingerprint import Fingerprint
from jilc.learners.alignment import Aligned, fingerprint, state_size
from jilc.learners.base import UNSOLVED, Learner
from jilc.numerics.shapes import Signal
from jilc.numerics.small_matrices import square_root
from jilc.simulation.disturbance import (
    Realization,
    Uncertainty,
    as_key,
    check_uncertainty,
    is_random,
    realize,
)
from jilc.simulation.periods import run_periods
from jilc.simulation.problem import Problem, check_problem
from jilc.simulation.results import History, Run, Status
from jilc.simulation.rollout import Machine, Perturbation, Trial, started
from jilc.simulation.scoring import Scoring, Sizes

BLOWUP = 1e6
"""A run has diverged when its error passes this multiple of the reference or of the first error."""

LEARNED = 0.8
"""An error is clearly below the first when it is at most this share of it."""

_CHECKPOINT_BYTES = 64 * 2**20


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
    resources.require_memory(size, f"{trials} trials of T = {problem.horizon} steps")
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
    if run.outlook is not None and not is_traced(run) and run.outlook.failed:
        warn(str(run.outlook))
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
    good = _ALL_GOOD
    if traced:
        # Only derivatives read this pilot run, so the compiler drops it when there are none.
        pilot = run_trials(*jax.lax.stop_gradient(inputs), blowup=blowup)
        good = jax.tree.map(
            lambda curve: jnp.sum(jnp.isfinite(curve)), _Good(pilot.rms_error, pilot._departure)
        )
    return run_trials(*inputs, blowup=blowup, history=history, good=good)


class _Good(NamedTuple):
    """How many trials come before a divergence, and how many inputs. The one that causes it may be finite."""

    trials: Array | None = None
    inputs: Array | None = None


_ALL_GOOD = _Good()


class _Record(NamedTuple):
    """What is kept from trial to trial, besides the learner's state. After a divergence it stays as it is."""

    u: Signal
    y: Signal
    alive: Bool[Array, " runs"]
    ceiling: Float[Array, " runs"]
    max_estimate: Float[Array, "N *batch"] | None


def run_trials(
    problem: Problem,
    learner: Learner,
    realization: Realization,
    *,
    blowup: Value = BLOWUP,
    history: bool | str = False,
    good: _Good = _ALL_GOOD,
    last_trial: Array | None = None,
    sensed: Callable[[Signal], Signal] = lambda error: error,
    varied: Problem | None = None,
) -> Run:
    """Run one realization, or a block of them on a last axis. Every argument is already checked.

    No derivative passes through the trials and inputs after the `good` ones, if those are known.
    With `last_trial`, which may be traced, the run stops there: its curves
    mean nothing beyond that, and it has no reverse mode. `sensed` turns the measured error into the one
    that the learner gets. `varied` gives each run of a block its own plant, reference, u0 and scales: it has
    a row for each run in the leaves that differ, and None in the others. The law must not read those.
    """
    batch, lengths = realization.delta.shape[1 + len(problem.channels.y_shape) :], realization.lengths
    if problem.periodic and lengths is not None:
        raise InputError("A period cannot be cut short. Leave out short, or any lengths, on a periodic task.")
    plant, plant_varies = _prepared_plant(problem.plant, varied and varied.plant, realization.params, batch)
    reference, u0, scales = (_by_run(problem, varied, name) for name in ("reference", "u0", "scales"))
    loop, scoring = (
        problem.control_loop()._replace(reference=reference),
        problem.scoring._replace(scales=scales),
    )
    law = Aligned.of(
        learner,
        problem.reference,
        problem.weights,
        loop.controller,
        loop.limits,
        problem.periodic,
        problem.settle,
    )
    apply = functools.partial(_applied, periods=1 + problem.wait, batch=batch, plant_varies=plant_varies)
    outputs, inputs = problem.channels.counts
    reference = reference.reshape(problem.horizon + 1, outputs, -1)
    u0 = jnp.broadcast_to(
        u0.reshape(problem.horizon, inputs, -1), (problem.horizon, inputs, math.prod(batch))
    )

    def trial(carry: tuple[Any, ...], row: tuple[Array, Perturbation, Any]) -> tuple[Any, Any]:
        (state, u, record, machine), (k, perturbation, length) = carry, row
        machine, applied = apply(
            *_gated(k, good.trials, record.alive, (machine, plant, loop, u, perturbation))
        )
        departure, alive = _departure(u, u0, record.alive), record.alive
        error = reference[1:] - applied.y[1:]
        gain = law.read("gain_estimate", state)
        record, curves = _recorded(scoring, reference, record, applied, error, gain, k, blowup)
        kept = _history(record, law.read("estimate", state) if history == "estimates" else None)
        measured = sensed(_measured(record, error, perturbation.noise))
        # A linear law has finite slopes, and without a gate a mapped batch shares its matrices.
        given = (law, state, record.u, measured, length)
        state, u = Aligned.update(
            *(given if learner.law.linear else _gated(k + 1, good.inputs, alive, given))
        )
        return (state, u, record, machine), (curves, departure, record.alive, kept if history else None)

    state = law.init(u0, None if lengths is None else lengths[0])
    first = state, law.first_input(state, u0), _first_record(u0, reference, law.read("gain_estimate", state))
    machine = started(plant, loop, realization.delta[0], plant_varies) if problem.periodic else None
    perturbations = Perturbation(realization.w, realization.delta, realization.noise)
    scan = _checkpointed_scan if last_trial is None else functools.partial(_partial_scan, last_trial + 1)
    rows = jnp.arange(len(realization.delta)), perturbations, lengths
    (state, _, record, _), found = scan(trial, (*first, machine), rows)
    return _published(problem, batch, functools.partial(law.read, state=state), record, *found)


def _applied(
    machine: Machine | None,
    plant: Any,
    loop: Any,
    u: Signal,
    perturbation: Perturbation,
    periods: int,
    batch: tuple[int, ...],
    plant_varies: bool,
) -> tuple[Machine | None, Trial]:
    """One trial, afresh unless a `machine` runs on. The plant gets its signals in its own shapes."""
    own = u.reshape(len(u), *plant.channels.u_shape, *batch)
    left, trial = run_periods(
        machine, periods, plant, loop, own, perturbation, plant_varies=plant_varies, fast=True
    )
    return machine and left, jax.tree.map(lambda x: x.reshape(len(x), -1, u.shape[-1]), trial)


def _first_record(u0: Signal, reference: Signal, gain: Array | None) -> _Record:
    runs = u0.shape[-1]
    return _Record(u0, jnp.zeros((*reference.shape[:2], runs)), jnp.ones(runs, bool), jnp.zeros(runs), gain)


def _recorded(
    scoring: Scoring,
    reference: Signal,
    old: _Record,
    trial: Trial,
    error: Signal,
    gain: Array | None,
    k: Array,
    blowup: Value,
) -> tuple[_Record, Sizes]:
    """The record after trial k, and its entries in the curves: the `Sizes`, with roots for the squares."""
    found = scoring.sizes(error, trial.total_input)
    scale = jnp.maximum(found.error, jnp.max(jnp.max(jnp.abs(reference), axis=0) / scoring.divisors, axis=0))
    ceiling = jax.lax.stop_gradient(jnp.where(k == 0, blowup * jnp.where(scale > 0, scale, 1), old.ceiling))
    alive = old.alive & jnp.isfinite(found.power + found.input) & (found.error <= ceiling)
    peak = (
        None
        if gain is None or old.max_estimate is None
        else jnp.maximum(old.max_estimate, _while(alive, gain, 0))
    )
    rms, by_output = (square_root(_while(alive, power, 0)) for power in (found.power, found.power_by_output))
    curves = jax.tree.map(
        lambda x: _while(alive, x, jnp.inf), found._replace(power=rms, power_by_output=by_output)
    )
    return _Record(_while(alive, trial.u, old.u), _while(alive, trial.y, old.y), alive, ceiling, peak), curves


def _departure(u: Signal, u0: Signal, alive: Array) -> Array:
    """The RMS change from the first input, up to and with the one under which the run diverges."""
    sound = alive & jnp.isfinite(jnp.sum((u - u0) ** 2, axis=(0, 1)))
    return _while(sound, square_root(jnp.mean(_while(sound, u - u0, 0) ** 2, axis=(0, 1))), jnp.inf)


def _measured(record: _Record, error: Signal, noise: Array | None) -> Signal:
    error = _while(record.alive, error, 0)
    return error if noise is None else error - noise.reshape(error.shape)


def _history(record: _Record, theta: Array | None) -> History:
    return History(record.u, record.y, None if theta is None else _while(record.alive, theta, 0))


def _published(
    problem: Problem,
    batch: tuple[int, ...],
    read: Callable[[str], Any],
    last: _Record,
    curves: Sizes,
    departure: Array,
    alive: Array,
    kept: History | None,
) -> Run:
    """In the shapes that users get: with no axis for a single channel, or for a single run."""
    us, ys = problem.channels.u_shape, problem.channels.y_shape

    def shaped(x: Array, *channels: int) -> Array:
        return x.reshape((*x.shape[:-2], *channels, *batch))

    rms, size, peak, departure = (x.reshape(-1, *batch) for x in (*curves[:3], departure))
    status = Status(jnp.where(last.alive, -1, jnp.sum(alive, axis=0)).reshape(batch), read("unsolved"))
    kept = kept and History(shaped(kept.u, *us), shaped(kept.y, *ys), kept.theta)
    by_channel = curves[3:] if problem.channels.several else (None, None)
    by_output, by_input = (x if x is None else shaped(x, x.shape[1]) for x in by_channel)
    u, y = shaped(last.u, *us), shaped(last.y, *ys)
    said = read("learned_coefficients"), read("outlook")
    return Run(rms, size, peak, u, y, status, last.max_estimate, kept, by_output, by_input, *said, departure)


def _while(alive: Array, value: Array, otherwise: Value) -> Array:
    return jnp.where(jnp.broadcast_to(alive, value.shape), value, otherwise)


def _by_run(problem: Problem, varied: Problem | None, name: str) -> Any:
    rows = getattr(varied, name, None)
    return getattr(problem, name) if rows is None else jnp.moveaxis(rows, 0, -1)


def _prepared_plant(plant: Any, varied: Any, params: PyTree, batch: tuple[int, ...]) -> tuple[Any, bool]:
    """And whether each run has its own."""

    def prepared(varied: Any, params: PyTree) -> Any:
        own = plant if varied is None else eqx.combine(varied, plant)
        return (own if params is None else own.with_params(params)).prepared()

    if not (batch and jax.tree.leaves((varied, params))):
        return prepared(None, params), False
    # One plant at a time: preparing may call LAPACK, whose batched form can starve several devices.
    each = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), params)
    plants = jax.lax.map(lambda row: prepared(*row), (varied, each))
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), plants), True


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
    if length * resources.size_of(carry) <= _CHECKPOINT_BYTES or length < 400:
        return jax.lax.scan(body, carry, rows)
    span = math.isqrt(length)
    whole = length // span * span
    stretch = jax.checkpoint(lambda carry, rows: jax.lax.scan(body, carry, rows), prevent_cse=False)
    grouped = jax.tree.map(lambda x: x[:whole].reshape(-1, span, *x.shape[1:]), rows)
    carry, most = jax.lax.scan(stretch, carry, grouped)
    carry, rest = jax.lax.scan(body, carry, jax.tree.map(lambda x: x[whole:], rows))
    return carry, jax.tree.map(lambda a, b: jnp.concatenate([a.reshape(whole, *a.shape[2:]), b]), most, rest)


def _gated(k: Array, count: Array | None, alive: Array, trees: PyTree) -> PyTree:
    """`trees` themselves, with derivatives only if k is among the first `count`, before the divergence.

    A zero cotangent times an overflowed slope is NaN, and would reach every parameter that a batch shares.
    """
    if count is None:
        return trees
    good = k < count
    return jax.tree.map(
        lambda x: _gate(x, good, alive[0]) if jnp.issubdtype(x.dtype, jnp.floating) else x, trees
    )


@jax.custom_jvp
def _gate(x: Array, good: Array, alive: Array) -> Array:
    # Under vmap the value must be mapped wherever its derivative is. `alive` is mapped as `good` is,
    # and using it in its place lets the compiler drop the pilot run when nothing is differentiated.
    return jnp.where(alive, x, x)


@_gate.defjvp
def _gate_jvp(primals: tuple[Array, Array, Array], tangents: tuple[Array, Any, Any]) -> tuple[Array, Array]:
    return _gate(*primals), jnp.where(primals[1], tangents[0], 0)
