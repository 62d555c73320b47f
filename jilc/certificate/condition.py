"""Condition (19) of the paper, for Algorithm 1."""

import numpy as np

from jilc.certificate.result import Certificate
from jilc.certificate.slopes import Slopes, beta_f_of
from jilc.checks import Value
from jilc.errors import InputError
from jilc.learners.adaptive import AdaptiveILC
from jilc.learners.base import Learner, lifted
from jilc.plants.narx import NARX
from jilc.simulation.disturbance import Disturbance, Uncertainty
from jilc.simulation.problem import Problem

LIMIT_ONLY = (
    "(19) concerns the limit only. The error can grow hugely on the way: simulate before you run a machine."
)


def condition_19(
    problem: Problem,
    learner: Learner,
    disturbance: Uncertainty,
    slopes: Slopes,
    beta_theta: Value,
    source: str,
) -> Certificate:
    """The verdict, given a bound on the diagonal estimate: one number, or one for each step."""
    law = learner.law
    assert isinstance(law, AdaptiveILC)
    beta_f, beta_f_source = beta_f_of(problem, slopes)
    steps = problem.horizon - (law.delay or 0)
    lam, beta_theta = _per_step(law.lam, steps), _per_step(beta_theta, steps)
    lam_margins = lam - _per_step(law.lam_bound(beta_f, beta_theta), steps)
    gamma_margin = float(np.min(_per_step(law.gamma[:2].sum(0) - law.gamma[2:].sum(0), steps)))
    tightest = int(np.argmin(lam_margins))

    faults = [fault for fault in (slopes.breach, _sign_fault(law, slopes)) if fault]
    holds = bool(gamma_margin > 0 and lam_margins[tightest] > 0 and not faults)
    outside = _outside_the_theorem(problem, learner, law, disturbance)
    notes = [*faults, *outside]
    if not holds and not faults:
        notes.append("(19) is sufficient, not necessary: a learner that fails it may still converge.")
    if holds and beta_f_source == "sampled":
        notes.append("For a guarantee, declare the plant's bounds.")
    if holds and source != "enforced":
        notes.append("For a guarantee, cap the estimate with theta_max.")
    applies = not (faults or outside)
    return Certificate(
        test="condition 19",
        holds=holds,
        applies=applies,
        guaranteed=holds and applies and (beta_f_source, source) == ("declared", "enforced"),
        notes=(*notes, LIMIT_ONLY),
        gamma_margin=gamma_margin,
        lam_margin=float(lam_margins[tightest]),
        lam=float(lam[tightest]),
        beta_f=beta_f,
        beta_f_source=beta_f_source,
        beta_theta=float(beta_theta[tightest]),
        beta_theta_source=source,
    )


def formula_bound(problem: Problem, law: AdaptiveILC, slopes: Slopes) -> float:
    """β_θ̂ as the proofs of Lemma 1 and Theorem 1 construct it. It grows exponentially with T."""
    if not isinstance(problem.plant, NARX) or problem.feedback is not None:
        raise InputError("The paper's formula needs a NARX plant without feedback. Use the cap or a run.")
    declared = None if problem.bounds is None else problem.bounds.slope_max
    slope = np.float64(slopes.slope_max if declared is None else declared)
    steps, bound = problem.horizon - (law.delay or 0), slope
    with np.errstate(over="ignore", divide="ignore"):
        for _ in range(problem.horizon - 1):
            bound = (problem.plant.output_lags + 1) * slope * bound + slope
        first = np.linalg.norm(np.tril(lifted(law.theta0, steps)), axis=1).max()
        forgetting = np.max(1 + _per_step(law.mu1, steps) / _per_step(law.mu2, steps))
        return float(first + forgetting * np.sqrt(problem.horizon) * bound)


def _per_step(value: Value, steps: int) -> np.ndarray:
    value = np.asarray(value, float)
    return value[:steps] if value.ndim else np.full(steps, value)


def _sign_fault(law: AdaptiveILC, slopes: Slopes) -> str | None:
    if slopes.breach or np.sign(law.theta0.flat[0]) == np.sign(slopes.gain_max):
        return None
    return "The diagonal of theta0 and the plant's input gain have opposite signs. Negate theta0."


def _outside_the_theorem(
    problem: Problem, learner: Learner, law: AdaptiveILC, disturbance: Uncertainty
) -> list[str]:
    unbounded = (
        isinstance(disturbance, Disturbance) and disturbance.kind == "gaussian" and disturbance.is_random
    )
    reasons = {
        "the learner has a filter": learner is not law,
        "the input saturates at its limits": problem.limits is not None,
        "with μ₂ = 0 the estimate need not stay bounded": np.any(law.mu2 == 0),
        "a Gaussian disturbance has no bound, which (A2) asks for": unbounded,
        f"the learner's delay is {law.delay} and the plant's {problem.delay}": law.delay != problem.delay,
    }
    return [f"The theorem does not apply: {reason}." for reason, present in reasons.items() if present]
