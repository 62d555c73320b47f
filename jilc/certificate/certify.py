"""`certify`: choose the test that fits a learner, and gather its bounds."""

import dataclasses

import numpy as np

from jilc.certificate.assumptions import Loop
from jilc.certificate.condition import condition_19, formula_bound
from jilc.certificate.lifted_test import lifted_test
from jilc.certificate.reach import rehearse
from jilc.certificate.result import Certificate
from jilc.certificate.slopes import Slopes, sample_slopes, with_trials
from jilc.checks import choice, count, is_traced
from jilc.errors import InputError, warn
from jilc.learners.adaptive import AdaptiveILC
from jilc.learners.base import Learner
from jilc.simulation.batch import Job, choose_lanes, evaluate
from jilc.simulation.disturbance import Uncertainty, as_key, is_random
from jilc.simulation.lifted import plant_input
from jilc.simulation.problem import Problem
from jilc.simulation.single import checked, simulate
from jilc.simulation.survey import survey

ESTIMATE_BOUNDS = ("auto", "cap", "observed", "formula")

_STILL_LEARNING = 2.0
_PAST_THE_DATA = 0.05


def certify(
    problem: Problem,
    learner: Learner,
    trials: int = 100,
    disturbance: Uncertainty = None,
    samples: int = 256,
    seed: int = 0,
    *,
    estimate_bound: str = "auto",
) -> Certificate:
    """Check condition (19) for Algorithm 1, or the lifted test for a fixed linear law.

    A declared bound that sampling refutes near the trials raises `InputError`. For a fitted plant, it
    repeats the fit's warnings, and warns if the learned input leaves the range of the data.

    Args:
        trials, samples, seed: the runs in which the estimate is observed, if it is.
        disturbance: what those runs meet. Its plant parameters widen the sampled bounds too.
        estimate_bound: where β_θ̂ comes from: "cap", "observed" or "formula". "auto" takes the cap
            if the learner has one, and otherwise observes.

    Example:
        >>> table_1 = jilc.certify(jilc.examples.paper(), jilc.AdaptiveILC())
        >>> table_1.holds, round(table_1.beta_theta, 2), table_1.beta_theta_source
        (False, 3.11, 'observed')
    """
    if is_traced(problem, learner, disturbance):
        raise InputError("certify needs concrete values. Call it outside jit, vmap and grad.")
    learner, trials = checked(problem, learner, trials, disturbance)
    samples = count("samples", samples, 1)
    as_key(seed)
    choice("estimate_bound", estimate_bound, ESTIMATE_BOUNDS)
    surveyed = survey(problem)
    loop = measured(
        Loop(problem, learner, disturbance, surveyed, sample_slopes(problem, surveyed, disturbance))
    )
    found = certificate_for(loop, estimate_bound, trials, samples, seed)
    return with_doubts(found, fit_doubts(problem, learner, trials))


def measured(loop: Loop) -> Loop:
    """`loop`, with the slopes along Algorithm 1's own trials too, for as long as those are learning."""
    if not isinstance(loop.learner.law, AdaptiveILC):
        return loop
    run = rehearse(loop.problem, loop.learner, loop.plants()[0])
    assert run.history is not None
    errors = np.asarray(run.rms_error)
    sane = max(1, int(np.logical_and.accumulate(errors <= _STILL_LEARNING * errors[0]).sum()))
    trials = np.asarray(run.history.u, float)[np.unique(np.geomspace(1, sane, 40).round().astype(int)) - 1]
    return loop._replace(slopes=with_trials(loop.slopes, loop.problem, loop.disturbance, trials))


def certificate_for(
    loop: Loop, estimate_bound: str, trials: int, samples: int, seed: int, observed: np.ndarray | None = None
) -> Certificate:
    """`observed` are the largest estimates, if runs have already shown them."""
    problem, law = loop.problem, loop.learner.law
    if not isinstance(law, AdaptiveILC):
        return lifted_test(loop) if law.linear else _untested(law, loop.slopes)
    capped = np.isfinite(law.theta_max).all()
    if estimate_bound == "cap" and not capped:
        raise InputError("The learner has no cap. Set theta_max, or choose another estimate_bound.")
    if estimate_bound == "formula":
        return condition_19(loop, formula_bound(problem, law, loop.slopes), "formula")
    if observed is not None:
        return condition_19(loop, observed, "observed")
    if capped and estimate_bound != "observed":
        return condition_19(loop, law.theta_max, "enforced")
    job, samples = Job(problem, loop.learner, loop.disturbance), samples if is_random(loop.disturbance) else 1
    lanes = choose_lanes(job, trials, samples)
    runs = evaluate(job, np.zeros((1, 0)), as_key(seed), samples, trials=trials, lanes=lanes)
    found = condition_19(loop, runs.max_estimate[0].max(axis=0), "observed")
    seen = f"The estimate was observed over {trials} trials of {samples} realization(s)."
    if runs.status.diverged.any():
        seen += f" {runs.status.diverged.sum()} diverged, and were observed until then."
    return dataclasses.replace(found, notes=(seen, *found.notes))


def _untested(law: Learner, slopes: Slopes) -> Certificate:
    note = (
        f"The paper's theorem does not apply: {type(law).__name__} is another law. It is not a fixed linear "
        "one either, so only a study can speak for it."
    )
    notes = tuple(text for text in (slopes.breach, slopes.integration, note) if text)
    return Certificate("none", False, False, False, notes)


def fit_doubts(problem: Problem, learner: Learner, trials: int) -> list[str]:
    """For a fitted plant: the fit's own warnings, and whether the learned input stays within its data."""
    origin = problem.plant.origin
    if origin is None:
        return []
    doubts, (low, high) = [f"The fit warned: {text}" for text in origin.warnings], origin.input_range
    u = np.asarray(plant_input(problem, simulate(problem, learner, trials).u))
    if u.min() < low - _PAST_THE_DATA * (high - low) or u.max() > high + _PAST_THE_DATA * (high - low):
        doubts.append(
            f"The learned input spans {u.min():.4g} to {u.max():.4g}, outside the range of the data, "
            f"whose inputs span {low:.4g} to {high:.4g}. The model is a guess there. Log a run that covers "
            "it, or set limits."
        )
    return doubts


def with_doubts(certificate: Certificate, doubts: list[str]) -> Certificate:
    """Warn of each, and keep it among the notes."""
    for doubt in doubts:
        warn(doubt)
    return dataclasses.replace(certificate, notes=(*certificate.notes, *doubts))
