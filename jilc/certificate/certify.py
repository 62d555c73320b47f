"""`certify`: choose the test that fits a learner, and gather its bounds."""

import dataclasses

import numpy as np

from jilc.certificate.assumptions import Loop, rehearsal_gaps
from jilc.certificate.choice import convergence_test
from jilc.certificate.convergence import Observation
from jilc.certificate.rehearser import Rehearser
from jilc.certificate.result import Certificate
from jilc.certificate.slopes import sample_slopes
from jilc.checks import choice, count, is_traced
from jilc.errors import InputError, warn
from jilc.learners.base import UNSOLVED, Learner
from jilc.simulation.analysis.lifted import plant_input, warn_of_a_drift
from jilc.simulation.analysis.survey import survey
from jilc.simulation.disturbance import Uncertainty, as_key, with_alternatives
from jilc.simulation.problem import Problem
from jilc.simulation.trials import checked, simulate

ESTIMATE_BOUNDS = ("auto", "cap", "observed", "formula")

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
    test: str = "auto",
    trust_model: bool = False,
) -> Certificate:
    """Check whether a learner converges: by (19) for Algorithm 1, or by a test for linear laws.

    The learner is also rehearsed: run under `disturbance` for up to 2,000 trials. No verdict is
    favourable unless that goes well.

    For (19) it tries to prove the plant's bounds from its code, as `prove_bounds` does.

    A declared bound that sampling refutes near the trials raises `InputError`. For a fitted plant, it
    repeats the fit's warnings, and warns if the learned input leaves the range of the data.

    Args:
        trials, samples, seed: the runs that find the largest estimate, when no cap bounds it.
        disturbance: the uncertainty in all runs. Its plant parameters widen the plant's bounds too.
        estimate_bound: where β_θ̂ comes from: "cap", "observed" or "formula". "auto" takes the cap
            if the learner has one, and otherwise observes.
        test: for a linear law, "lifted" or "frequency". "auto" takes the second above 1,000 samples.
        trust_model: take a fitted plant as it is, without its plausible models or a margin for its warnings.

    Examples:
        >>> table_1 = jilc.certify(jilc.examples.paper(), jilc.AdaptiveILC())
        >>> table_1.holds, round(table_1.beta_theta, 2), table_1.beta_theta_source
        (False, 3.11, 'observed')
    """
    if is_traced(problem, learner, disturbance):
        raise InputError("certify needs concrete values. Call it outside jit, vmap and grad.")
    learner, trials = checked(problem, learner, trials, disturbance)
    problem = taken_as_it_is(problem) if trust_model else problem
    disturbance = with_alternatives(disturbance, problem, plausible=True)
    samples = count("samples", samples, 1)
    as_key(seed)
    choice("estimate_bound", estimate_bound, ESTIMATE_BOUNDS)
    choice("test", test, ("auto", "lifted", "frequency"))
    surveyed, rehearser = survey(problem), Rehearser(problem, learner, disturbance, seed, trials)
    warn_of_a_drift(problem)
    slopes = sample_slopes(problem, surveyed, disturbance)
    loop = Loop(
        problem,
        learner,
        disturbance,
        surveyed,
        slopes,
        rehearser,
        rehearser.rehearsal(surveyed.tracking_input),
    )
    found = judge(loop, Observation(trials, samples, seed, estimate_bound, test=test))
    return with_doubts(found, problem, learner, trials)


def judge(loop: Loop, observation: Observation) -> Certificate:
    """The law's own test, and then the rehearsal. `certify`, `tune` and `compare` all come through here."""
    found, rehearsal = convergence_test(loop.learner).certify(loop, observation), loop.rehearsal
    if np.any(rehearsal.runs.unsolved):
        warn(UNSOLVED)
        found = dataclasses.replace(found, notes=(*found.notes, UNSOLVED))
    if found.holds and found.applies and (gaps := rehearsal_gaps(rehearsal)):
        notes, unmet = (
            (gaps[0].reason, *found.notes),
            (*(n for n in found.unmet if n != gaps[0].name), gaps[0].name),
        )
        found = dataclasses.replace(
            found, applies=False, guaranteed=False, proved=False, notes=notes, unmet=unmet
        )
    return dataclasses.replace(found, rehearsal=rehearsal)


def taken_as_it_is(problem: Problem) -> Problem:
    """With a fitted plant that brings neither its plausible models nor its doubts."""
    origin = problem.plant.origin
    return (
        problem if origin is None else problem.with_plant(problem.plant.with_origin(origin.taken_as_it_is()))
    )


def with_doubts(certificate: Certificate, problem: Problem, learner: Learner, trials: int) -> Certificate:
    """For a fitted plant, warn again of what the fit warned of, and of an input that leaves its data."""
    origin = problem.plant.origin
    if origin is None:
        return certificate
    doubts = [f"The fit warned: {text}" for text in origin.warnings]
    bounded = np.isfinite(origin.input_range).all()  # A frequency response tells no range.
    u = np.asarray(plant_input(problem, simulate(problem, learner, trials).u)) if bounded else problem.u0
    columns = u.reshape(len(u), -1).T
    for j, (low, high) in enumerate(
        np.column_stack([np.resize(x, len(columns)) for x in origin.input_range])
    ):
        u = columns[j]
        if u.min() < low - _PAST_THE_DATA * (high - low) or u.max() > high + _PAST_THE_DATA * (high - low):
            doubts.append(
                f"The learned {problem.channels.input_named(j)} spans {u.min():.4g} to {u.max():.4g}, "
                f"outside the range of the data, whose inputs span {low:.4g} to {high:.4g}. "
                "The model is a guess there. "
                "Log a run that covers it, or set limits."
            )
    for doubt in doubts:
        warn(doubt)
    return dataclasses.replace(certificate, notes=(*certificate.notes, *doubts))
