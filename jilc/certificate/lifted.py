"""The lifted convergence test, for fixed linear laws."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jilc import resources
from jilc.certificate.assumptions import (
    Gap,
    Loop,
    broken,
    foreseen,
    overridden,
    shared_gaps,
    unbounded,
    unproven,
)
from jilc.certificate.convergence import ConvergenceTest, Observation
from jilc.certificate.frequency import frequency_shortfalls, frequency_test
from jilc.certificate.input_map import input_map
from jilc.certificate.periodic import periodic_shortfalls, periodic_test
from jilc.certificate.reach import Linearised, astronomical, lingers, swamped, working_eps
from jilc.certificate.result import Certificate, verdict_on
from jilc.certificate.slopes import varies_the_plant
from jilc.certificate.trial_map import follow, growth_rate, spectral_radius
from jilc.checks import in_working_precision
from jilc.learners.alignment import Aligned
from jilc.learners.annealing import factors_of, in_the_end
from jilc.learners.base import Learner
from jilc.numerics.small_matrices import apply_matrix
from jilc.plants.frf.measured import Measured
from jilc.plants.frf.measured_grid import MeasuredGrid
from jilc.plants.linear.lti import LTI
from jilc.simulation.trials import BLOWUP, LEARNED
from jilc.sizes import rms

_NEUTRAL = 1e-6


class _Outcome(NamedTuple):
    """The test on one plant."""

    holds: bool
    gaps: list[Gap]
    spectral_radius: float | None
    max_singular_value: float
    limit_error: float | None = None
    peak_growth: float | None = None


class LiftedTest(ConvergenceTest):
    """The test of a law that has none of its own. It needs the law to be declared `linear`."""

    def certify(self, loop: Loop, observation: Observation) -> Certificate:
        if loop.learner.law.linear:
            span = None if observation.test == "frequency" else self.span(loop)
            long = loop.surveyed.facts.is_long and observation.test == "auto" and span is None
            if long or observation.test == "frequency":
                return _by_frequency(loop)
            return _by_periods(loop, span) if loop.problem.periodic else _lifted(loop, span)
        note = (
            f"The paper's theorem does not apply: {type(loop.learner.law).__name__} is another law. It is "
            "not a fixed linear one either, so only a study can speak for it."
        )
        notes = tuple(text for text in (loop.slopes.breach, loop.slopes.integration, note) if text)
        return Certificate("none", False, False, False, notes)

    def span(self, loop: Loop) -> np.ndarray | None:
        """Orthogonal columns among which the law keeps its changes of the input. None if it uses them all."""
        return None

    def shortfalls(self, loop: Loop) -> list[Callable[[Learner], float]]:
        if (span := self.span(loop)) is None and loop.surveyed.facts.is_long:
            return frequency_shortfalls(loop)
        if loop.problem.periodic:
            return periodic_shortfalls(loop, span)

        def shortfall(plant: Linearised, learner: Learner) -> float:
            M = _trial_map(loop.problem.aligned(in_the_end(learner)), plant)[0]
            return float(np.log1p(growth_rate(np.asarray(M, float)) / _NEUTRAL))

        return [functools.partial(shortfall, plant) for plant in _linearised(loop, span)]


def _linearised(loop: Loop, span: np.ndarray | None) -> Iterator[Linearised]:
    problem, learner, tracking = loop.problem, loop.learner, loop.surveyed.tracking_input
    if span is None:
        resources.require_memory(
            190 * (problem.horizon * max(problem.channels.counts)) ** 2,
            f"The lifted test for T = {problem.horizon}",
        )
    # The inputs count in the scales of the survey, so that no verdict depends on their units.
    scales = (loop.surveyed.facts.scaling if span is None else learner._axes).scales[0]
    return (
        Linearised.of(problem, each, tracking, scales, span, learner.delay or 0) for each in loop.plants()
    )


def _lifted(loop: Loop, span: np.ndarray | None) -> Certificate:
    """Test u_next = M·u + const, where M = Q·(I - L·G) is found from `update` itself, within any `span`."""
    outcomes = [_whole_test(loop, plant) for plant in _linearised(loop, span)]
    holds, found = all(outcome.holds for outcome in outcomes), _of_the_loop(loop)
    columns = {name: [getattr(outcome, name) for outcome in outcomes] for name in _Outcome._fields[2:]}
    worst = {name: None if None in column else max(column) for name, column in columns.items()}
    if holds:
        found += foreseen(loop, list({gap.name: gap for each in outcomes for gap in each.gaps}.values()))
    radius, notes = worst["spectral_radius"], []
    if not holds and radius is not None and abs(radius - 1) <= _NEUTRAL:
        notes.append("The radius is 1 to rounding: some of the error is never learned.")
    return verdict_on("lifted", holds, found, loop, _notes(loop, notes), **worst)


def _by_frequency(loop: Loop) -> Certificate:
    holds, gaps, figures = frequency_test(loop)
    remedy = (
        "Errors at those frequencies grow from trial to trial. Lower the cut-off of a Q filter, or the gain."
    )
    notes = _notes(loop, [] if holds else [remedy])
    return verdict_on("frequency", holds, _of_the_loop(loop) + gaps, loop, notes, **figures)


def _by_periods(loop: Loop, span: np.ndarray | None) -> Certificate:
    holds, gaps, figures = periodic_test(loop, span)
    remedy = "Lower the gain or the cut-off of a Q filter, or raise settle."
    notes = _notes(loop, [] if holds else [remedy])
    return verdict_on("periodic", holds, _of_the_loop(loop) + gaps, loop, notes, **figures)


def _of_the_loop(loop: Loop) -> list[Gap]:
    local, wild = (
        "The plant is linearised along the reference, so this is local evidence.",
        unbounded(loop.disturbance),
    )
    sampled = "These are the worst of the nominal plant and some drawn ones."
    return [
        *shared_gaps(loop, "test"),
        *broken("a linear update", _not_linear(loop)),
        *unproven(
            "a linear plant", type(loop.problem.plant.core) not in (LTI, Measured, MeasuredGrid) and local
        ),
        *unproven("a known plant", varies_the_plant(loop.disturbance) and sampled),
        *unproven("bounded disturbances", wild and f"No bound on the error is promised: {wild}."),
    ]


def _notes(loop: Loop, own: list[str]) -> tuple[str, ...]:
    notes = [loop.slopes.breach or "", *own]
    if (factors := factors_of(loop.learner)) is not None:
        notes.append(f"The learner anneals. The test's figures hold from trial {len(factors) - 1} on.")
    return (*notes, "The paper's theorem, with its condition (19), does not apply to this law.")


def _whole_test(loop: Loop, plant: Linearised) -> _Outcome:
    """An annealed law is followed as far as its last row. From there it is a fixed one."""
    first, factors = rms(plant.error), factors_of(loop.learner)
    learner, last = (loop.problem.aligned(each) for each in (loop.learner, in_the_end(loop.learner)))
    if factors is None:
        return _test(learner, plant, first)
    change, peak = (np.asarray(x, float) for x in _first_trials(learner, plant, len(factors) - 1))
    if not peak <= BLOWUP * max(first, plant.scale):
        lost = f"The error grows over {BLOWUP:g}-fold before annealing ends. Lower the learner's early gain."
        return _test(last, plant, first)._replace(
            gaps=broken("a limit within reach", lost), peak_growth=np.inf
        )
    found = _test(last, plant.moved(change), first)
    growth = None if found.peak_growth is None else max(found.peak_growth, float(peak) / (first or 1))
    return found._replace(peak_growth=growth)


def _test(learner: Aligned, plant: Linearised, first: float) -> _Outcome:
    M, step = (np.asarray(part, float) for part in _trial_map(learner, plant))
    if not (np.isfinite(M).all() and np.isfinite(step).all()):
        return _Outcome(False, [], np.inf, np.inf)
    # The last inputs of an axis with a longer delay reach no error, so a law may leave them alone.
    idle = ~plant.G.any(axis=0) & (np.abs(M - np.eye(len(M))).max(axis=1) <= len(M) * working_eps())
    if idle.any() and not idle.all():
        M, step, plant = M[~idle][:, ~idle], step[~idle], plant.within(~idle)
    rounding, G = len(M) * working_eps(), plant.G
    (radius, doubt), gain = spectral_radius(M, working_eps()), float(np.linalg.norm(M, 2))
    known, neutral = doubt < 1e-3 * max(radius, 0.1), max(_NEUTRAL, rounding)
    # Only the digits that rounding leaves alone.
    shown = None if not known else round(radius, int(-np.log10(doubt))) if doubt > 1e-7 else radius
    if known and radius > 1 + neutral + 10 * doubt:
        return _Outcome(False, [], shown, gain)

    def tracks(last: float) -> bool:
        return last <= max(LEARNED * first, plant.tolerance)

    verdict = _Outcome(False, [], shown, gain)
    if not known or radius < 1 - rounding - 10 * doubt:
        course = follow(M, step, G, plant.error)
        if known or course.settled:
            change = np.linalg.solve(np.eye(len(M)) - M, step)
            huge, last = astronomical(plant, change), rms(plant.error - G @ change)
            useless = f"The error at the limit, {last:.3g}, is not clearly below the first, {first:.3g}."
            useless += " Check the learner's signs and model."
            found = broken("a moderate input", huge) or [
                *broken("a limit within reach", swamped(plant, M, course)),
                *broken("a limit that tracks", not tracks(last) and useless),
            ]
            found = found or unproven("a limit in good time", lingers(plant, M, step, last))
            verdict = _Outcome(True, found, shown, gain, None if huge else last, course.peak / (first or 1))
            if not any(gap.broken for gap in found) or radius < 1 - neutral:
                return verdict
    # A plant hardly responds to some inputs, such as that of an unstable zero. A norm-optimal law leaves
    # those alone, so its radius is 1 although its error falls.
    course = follow(M, step, G, plant.error, trials=0.1 / neutral)
    falls = course.peak <= first + plant.tolerance and tracks(course.last)
    if not (falls and course.at_rest and course.amplification < 10):
        return verdict
    stays = (
        "Some inputs are neither learned nor amplified, as when the plant hardly responds to them. The error "
        f"falls all the same: the figures are those of {0.1 / neutral:,.0f} trials."
    )
    found = unproven("a radius below 1", stays)
    return _Outcome(True, found, shown, gain, course.last, course.peak / (first or 1))


def _not_linear(loop: Loop) -> str | None:
    """`linear = True` does not pass to a subclass with another update, and is checked at every scale."""
    learner, law = loop.learner, loop.learner.law
    vouching = next(
        kind for kind in type(law).__mro__ if "linear" in vars(kind) or kind.__module__.startswith("jilc.")
    )
    if changed := ", ".join(overridden(law, vouching)):
        return (
            f"The test does not apply: {type(law).__name__} overrides {changed}, and is not declared linear."
        )
    rng, problem = np.random.default_rng(0), loop.problem
    sides = zip((problem.u0, problem.reference[1:]), learner._axes.scales, strict=True)
    signals = [scales * rng.normal(size=(2, *like.shape)) for like, scales in sides]
    if not _is_one_linear_map(problem.aligned(in_the_end(learner)), *signals):
        return f"The test does not apply: the update of {type(learner).__name__} is not one fixed linear map."
    return None


@jax.jit
def _is_one_linear_map(learner: Aligned, inputs: Array, errors: Array) -> Array:
    learner, (u, v), (e, f) = in_working_precision((learner, inputs, errors))
    state, update = learner.init(u), learner.update

    def moved(size: Array) -> Array:
        """From the state after one update, so that a law with a memory fails too."""
        later, one = update(state, size * u, size * e)
        other, rest = update(later, size * v, size * f)[1], update(state, 0 * u, 0 * e)[1]
        both = update(state, size * (u - 2 * v), size * (e - 2 * f))[1]
        scale = jnp.max(jnp.abs(jnp.stack([one, other, rest])))
        return jnp.max(jnp.abs(both - one + 2 * other - 2 * rest)) / scale

    return jnp.all(jax.lax.map(moved, 10.0 ** jnp.arange(-9.0, 10.0, 3.0)) < working_eps() ** 0.5)


@jax.jit
def _trial_map(learner: Aligned, plant: Linearised) -> tuple[Array, Array]:
    """M, and the first change of the input."""
    learner, plant = in_working_precision((learner, plant))
    return input_map(learner, plant.directions, plant.coordinates, plant.slopes, plant.u0, plant.first)


@jax.jit
def _first_trials(learner: Aligned, plant: Linearised, updates: int) -> tuple[Array, Array]:
    """The change of the input after so many updates, and the largest RMS error until then."""
    learner, plant = in_working_precision((learner, plant))

    def change(u: Array) -> Array:
        return apply_matrix(plant.coordinates, (u - plant.u0).ravel())

    def size(u: Array) -> Array:
        return jnp.sqrt(jnp.mean((plant.error - apply_matrix(plant.G, change(u))) ** 2))

    def trial(_: Array, carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        state, u = learner.update(*carry[:2], plant.first - apply_matrix(plant.slopes, change(carry[1])))
        return state, u, jnp.maximum(carry[2], size(u))

    _, u, peak = jax.lax.fori_loop(0, updates, trial, (learner.init(plant.u0), plant.u0, size(plant.u0)))
    return change(u), peak
