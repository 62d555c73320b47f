"""Condition (19) of the paper, for Algorithm 1."""

import numpy as np

from jilc.certificate.assumptions import Gap, Loop, gaps, overridden, shared_gaps, unbounded
from jilc.certificate.continuity import continuity
from jilc.certificate.reach import Linearised, astronomical, exact_change, never_tracks, rehearse, tracks_late
from jilc.certificate.result import Certificate, verdict_on
from jilc.certificate.slopes import Slopes, beta_f_of, far_away, refutation
from jilc.checks import Value
from jilc.errors import InputError
from jilc.learners.adaptive import AdaptiveILC
from jilc.learners.base import lifted
from jilc.plants.narx import NARX
from jilc.simulation.problem import Problem

LIMIT_ONLY = (
    "(19) concerns the limit only. The error can grow hugely on the way: simulate before you run a machine."
)
_ENDS = "The theorem does not apply:"


def condition_19(loop: Loop, beta_theta: Value, source: str) -> Certificate:
    """The verdict, given a bound on the diagonal estimate: one number, or one for each step."""
    problem, law, slopes = loop.problem, loop.learner.law, loop.slopes
    assert isinstance(law, AdaptiveILC)
    beta_f, beta_f_source = beta_f_of(problem, slopes)
    steps = problem.horizon - (law.delay or 0)
    lam, beta_theta = _per_step(law.lam, steps), _per_step(beta_theta, steps)
    lam_margins = lam - _per_step(law.lam_bound(beta_f, beta_theta), steps)
    gamma_margin = float(np.min(_per_step(law.gamma[:2].sum(0) - law.gamma[2:].sum(0), steps)))
    tightest = int(np.argmin(lam_margins))

    found = gaps(
        ("a gain of one sign", slopes.breach, True), ("theta0's sign", _sign_fault(law, slopes), True)
    )
    holds = bool(gamma_margin > 0 and lam_margins[tightest] > 0 and not found)
    notes = (
        []
        if holds or found
        else ["(19) is sufficient, not necessary: a learner that fails it may still converge."]
    )
    found += _of_the_learner(loop, law) + shared_gaps(loop, "theorem") + _of_the_plant(loop)
    if holds and not any(gap.broken for gap in found):
        found += _of_the_bounds(loop, source) + _of_floating_point(loop, law)
    return verdict_on(
        "condition 19",
        holds,
        found,
        loop,
        (*notes, LIMIT_ONLY),
        gamma_margin=gamma_margin,
        lam_margin=float(lam_margins[tightest]),
        lam=float(lam[tightest]),
        beta_f=beta_f,
        beta_f_source=beta_f_source,
        beta_theta=float(beta_theta[tightest]),
        beta_theta_source=source,
        region=slopes.region,
    )


def _of_the_learner(loop: Loop, law: AdaptiveILC) -> list[Gap]:
    changed = ", ".join(overridden(law, AdaptiveILC))
    return gaps(
        ("no filter", loop.learner is not law and f"{_ENDS} the learner has a filter.", True),
        ("the paper's update", changed and f"{_ENDS} {type(law).__name__} overrides {changed}.", True),
        (
            "mu2 above zero",
            np.any(law.mu2 == 0) and f"{_ENDS} with μ₂ = 0 the estimate need not stay bounded.",
            True,
        ),
    )


def _of_the_plant(loop: Loop) -> list[Gap]:
    """Assumptions (A1) and (A2)."""
    jumps, doubts = continuity(loop.problem, loop.disturbance, loop.slopes.inputs)
    if jumps or loop.slopes.infinite:
        rough = f"{_ENDS} the plant is not differentiable, as (A1) asks. It jumps, or has an infinite slope"
        rough += f" (it uses {', '.join(doubts)})." if doubts else "."
    else:
        rough = ", ".join(doubts) and (
            f"The plant uses {', '.join(doubts)}, so it may not be differentiable, though no jump was found. "
            "If it has only kinks, write them with maximum, minimum, clip or abs."
        )
    wild, refuted = unbounded(loop.disturbance), refutation(loop.problem, loop.slopes)
    return gaps(
        ("a differentiable plant", rough, jumps or loop.slopes.infinite),
        ("bounded disturbances", wild and f"{_ENDS} {wild}, which (A2) asks for.", True),
        ("the bounds on its trials", refuted and f"{refuted} That was on this learner's own trials.", True),
    )


def _of_the_bounds(loop: Loop, source: str) -> list[Gap]:
    declared = loop.problem.bounds is not None
    far = declared and far_away(loop.problem, loop.surveyed, loop.disturbance)
    return gaps(
        ("declared bounds", not declared and "For a guarantee, declare the plant's bounds.", False),
        (
            "the bounds everywhere",
            far and f"The theorem needs the bounds everywhere. Far from the trials, {far}",
            False,
        ),
        ("a cap", source != "enforced" and "For a guarantee, cap the estimate with theta_max.", False),
    )


def _of_floating_point(loop: Loop, law: AdaptiveILC) -> list[Gap]:
    for plant in loop.plants():
        linear = Linearised.of(loop.problem, plant, loop.surveyed.tracking_input)
        if huge := astronomical(linear, exact_change(linear)):
            return [Gap("a moderate input", huge, True)]
        run = rehearse(loop.problem, law, plant)
        if lost := never_tracks(linear, law, run):
            return [Gap("a limit within reach", lost, True)]
        if late := tracks_late(linear, law, run):
            return [Gap("a limit in good time", late, False)]
    return []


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
