"""`certify`: choose the test that fits a learner, and gather its bounds."""

import dataclasses

import numpy as np

from jilc.certificate.condition import condition_19, formula_bound
from jilc.certificate.lifted_test import lifted_test
from jilc.certificate.result import Certificate
from jilc.certificate.slopes import Slopes, sample_slopes
from jilc.checks import choice, count, is_traced
from jilc.errors import InputError
from jilc.learners.adaptive import AdaptiveILC
from jilc.learners.base import Learner
from jilc.simulation.batch import Job, choose_lanes, evaluate
from jilc.simulation.disturbance import Uncertainty, as_key, is_random
from jilc.simulation.problem import Problem
from jilc.simulation.single import checked
from jilc.simulation.survey import Survey, survey

ESTIMATE_BOUNDS = ("auto", "cap", "observed", "formula")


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

    A declared bound that sampling refutes raises `InputError`.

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
    samples, key = count("samples", samples, 1), as_key(seed)
    choice("estimate_bound", estimate_bound, ESTIMATE_BOUNDS)
    surveyed, law = survey(problem), learner.law
    slopes = sample_slopes(problem, surveyed, disturbance)
    if isinstance(law, AdaptiveILC):
        capped = np.isfinite(law.theta_max).all()
        if estimate_bound == "cap" and not capped:
            raise InputError("The learner has no cap. Set theta_max, or choose another estimate_bound.")
        if estimate_bound == "formula":
            bound = formula_bound(problem, law, slopes)
            return condition_19(problem, learner, disturbance, slopes, bound, "formula")
        if estimate_bound == "observed" or not capped:
            job, samples = Job(problem, learner, disturbance), samples if is_random(disturbance) else 1
            lanes = choose_lanes(job, trials, samples)
            runs = evaluate(job, np.zeros((1, 0)), key, samples, trials=trials, lanes=lanes)
            observed = runs.max_estimate[0].max(axis=0)
            found = certificate_for(problem, learner, disturbance, surveyed, slopes, observed)
            seen = f"The estimate was observed over {trials} trials of {samples} realization(s)."
            if runs.status.diverged.any():
                seen += f" {runs.status.diverged.sum()} diverged, and were observed until then."
            return dataclasses.replace(found, notes=(seen, *found.notes))
    return certificate_for(problem, learner, disturbance, surveyed, slopes)


def certificate_for(
    problem: Problem,
    learner: Learner,
    disturbance: Uncertainty,
    surveyed: Survey,
    slopes: Slopes,
    observed: np.ndarray | None = None,
) -> Certificate:
    """The certificate from what is already measured. Without `observed`, β_θ̂ is the cap."""
    law = learner.law
    if isinstance(law, AdaptiveILC):
        bound = (law.theta_max, "enforced") if observed is None else (observed, "observed")
        return condition_19(problem, learner, disturbance, slopes, *bound)
    if law.linear:
        return lifted_test(problem, learner, disturbance, surveyed, slopes)
    note = (
        f"The paper's theorem does not apply: {type(law).__name__} is another law. It is not a fixed linear "
        "one either, so only a study can speak for it."
    )
    return Certificate("none", False, False, False, (slopes.breach, note) if slopes.breach else (note,))
