"""The lifted test on a periodic task, for fixed linear laws.

A new input meets the state that the old one left. So what must die away is the pair of both, under the map
from one update to the next. A law that would converge on a machine that had settled can fail this.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jilc import resources
from jilc.certificate.assumptions import Loop, broken, foreseen, unproven
from jilc.certificate.frequency import Outcome
from jilc.certificate.input_map import input_map
from jilc.certificate.reach import sizes_of, working_eps
from jilc.certificate.trial_map import follow, growth_rate
from jilc.checks import Value, in_working_precision
from jilc.learners.alignment import Aligned
from jilc.learners.annealing import factors_of, in_the_end
from jilc.learners.base import Learner
from jilc.learners.settling import periods_to_settle
from jilc.plants.base import Plant
from jilc.simulation.periods import run_in, run_periods
from jilc.simulation.problem import Problem
from jilc.simulation.rollout import started
from jilc.simulation.trials import LEARNED
from jilc.sizes import rms

_NEUTRAL, _FOLLOWED = 1e-6, 1e5


class _Period(NamedTuple):
    """The periods of one input, linearised. A point is the change of the input, and then that of the state.

    Attributes:
        inputs, coordinates: the change of the input along each axis of a point, and the way back.
        slopes, first: the response of y(1..T) along each axis, and the first error.
        carried, drift: the next state is carried·point + drift.
    """

    inputs: Value
    coordinates: Value
    u0: Value
    slopes: Value
    first: Value
    carried: Value
    drift: Value


def periodic_test(loop: Loop, span: np.ndarray | None) -> Outcome:
    """On the worst of the plants. An annealed law is tested at its last row."""
    problem, neutral, found = loop.problem, max(_NEUTRAL, 100 * working_eps()), []
    for period in _periods(loop, span):
        M, step = _map(problem, loop.learner, period)
        radius = float(np.abs(np.linalg.eigvals(M)).max()) if np.isfinite(M).all() else np.inf
        if radius > 1 + neutral:
            found.append((radius, np.inf, np.inf, False))
            continue
        G, error = map(problem.scoring.scored, (period.slopes, period.first))
        course, first = follow(M, step, G, error, _FOLLOWED), rms(error)
        idles = not course.last <= max(LEARNED * first, sizes_of(problem)[1])
        found.append((radius, course.last, course.peak / (first or 1), idles))
    radius, last, growth, idles = map(max, zip(*found, strict=True))
    if radius > 1 + neutral:
        return Outcome(False, [], {"spectral_radius": radius})
    useless = (
        f"The error at the limit, {last:.3g}, is not clearly below the first. Check the learner's model."
    )
    stays = (
        "The radius is 1 to rounding: some input or state neither dies away nor grows. The figures are those "
        f"of at most {_FOLLOWED:,.0f} updates."
    )
    gaps = foreseen(loop, broken("a limit that tracks", idles and useless))
    gaps += unproven("a radius below 1", radius > 1 - neutral and stays)
    figures = {"spectral_radius": radius, "limit_error": last}
    return Outcome(
        True, gaps, figures | {"peak_growth": growth if factors_of(loop.learner) is None else None}
    )


def periodic_shortfalls(loop: Loop, span: np.ndarray | None) -> list[Callable[[Learner], float]]:
    def shortfall(period: _Period, learner: Learner) -> float:
        M = np.nan_to_num(_map(loop.problem, learner, period)[0], nan=1e100, posinf=1e100, neginf=-1e100)
        # Balanced, so that the units of the state do not count as growth.
        return float(np.log1p(growth_rate(scipy.linalg.matrix_balance(M, permute=False)[0]) / _NEUTRAL))

    return [functools.partial(shortfall, period) for period in _periods(loop, span)]


def _periods(loop: Loop, span: np.ndarray | None) -> Iterator[_Period]:
    problem, learned = loop.problem, loop.rehearsal.calm.u[0]
    u = learned if loop.rehearsal.passed else loop.surveyed.tracking_input
    scales = (loop.surveyed.facts.scaling if span is None else loop.learner._axes).scales[0]
    if span is None:
        resources.require_memory(
            190 * (problem.horizon * max(problem.channels.counts)) ** 2,
            f"The periodic test for T = {problem.horizon}",
        )
        span = np.eye(u.size)
    scales = (scales + np.zeros(u.shape)).reshape(-1, 1)
    coordinates = (span / scales).T / np.sum(span**2, axis=0)[:, None]
    settle = periods_to_settle(loop.learner, True, problem.settle)
    return (_linearised(problem, plant, u, scales * span, coordinates, settle) for plant in loop.plants())


@functools.partial(jax.jit, static_argnames="settle")
def _linearised(
    problem: Problem, plant: Plant, u: Array, directions: Array, coordinates: Array, settle: int
) -> _Period:
    """About the motion that `u` keeps up, without the limits."""
    problem, plant, u, directions = in_working_precision((problem, plant, u, directions))
    plant, around = plant.prepared(), problem.control_loop()._replace(limits=None)
    rest, unravel = ravel_pytree(started(plant, around, jnp.zeros(plant.channels.y_shape)))
    state, each = ravel_pytree(run_in(plant, around, u)[0])[0], 1 + problem.wait

    def trial(u: Array, state: Array) -> tuple[Array, Array]:
        machine, found = run_periods(
            unravel(state), (settle + 1) * each, plant, around, u, shown=settle * each
        )
        return found.y[1:], ravel_pytree(machine)[0]

    (y, following), along = jax.linearize(trial, u, state)
    free, n = directions.shape[1], len(state)
    inputs = jnp.pad(directions, [(0, 0), (0, n)]).reshape(*u.shape, -1)
    slopes, carried = jax.vmap(along, -1, -1)(inputs, jnp.eye(n, free + n, free))
    moved, shift = along(problem.u0 - u, rest - state)
    first = problem.reference[1:] - y - moved
    return _Period(inputs, coordinates, problem.u0, slopes, first, carried, following + shift - rest)


def _map(problem: Problem, learner: Learner, period: _Period) -> tuple[np.ndarray, np.ndarray]:
    """M and the step of: point ← M·point + step."""
    M, step = _updated(problem.aligned(in_the_end(learner)), period)
    return np.asarray(M, float), np.asarray(step, float)


@jax.jit
def _updated(learner: Aligned, period: _Period) -> tuple[Array, Array]:
    learner, period = in_working_precision((learner, period))
    M, step = input_map(learner, period.inputs, period.coordinates, period.slopes, period.u0, period.first)
    return jnp.concatenate([M, period.carried]), jnp.concatenate([step, period.drift])
