"""The convergence test of Algorithm 1: condition (19), and the assumptions of the paper's theorem."""

import dataclasses

import numpy as np

from jilc.certificate.assumptions import Gap, Loop, broken, overridden, shared_gaps, unbounded, unproven
from jilc.certificate.continuity import finds_a_jump
from jilc.certificate.convergence import Condition, ConvergenceTest, Observation
from jilc.certificate.proof import Proof
from jilc.certificate.rehearser import Setting, kept_trials
from jilc.certificate.result import Certificate, verdict_on
from jilc.certificate.slopes import Slopes, beta_f_of, proved_beta_f, refutation, with_trials
from jilc.certificate.slow_limit import floating_point_gaps
from jilc.checks import Value
from jilc.errors import InputError
from jilc.learners.annealing import least_factor
from jilc.learners.condition_19 import times, weight_sides
from jilc.learners.laws.adaptive import AdaptiveILC
from jilc.plants.narx import NARX
from jilc.simulation.disturbance import is_random
from jilc.simulation.problem import Problem

LIMIT_ONLY = (
    "(19) concerns the limit only. The error can grow hugely on the way: simulate before you run a machine."
)
_ANNEALED = "The learner anneals, so λ is taken at its least over all trials."
_IN_A_BOX = "The proof holds only within its ranges. Nothing shows that learning stays there: it is evidence."
_LOOSER = "The proof gives only wider ones."
_STILL_LEARNING = 2.0
_ENDS = "The theorem does not apply:"


class Condition19Test(Condition):
    def certify(self, loop: Loop, observation: Observation) -> Certificate:
        law, asked = loop.learner.law, observation.estimate_bound
        loop, capped = _with_own_trials(loop), np.isfinite(law.theta_max).all()
        if asked == "cap" and not capped:
            raise InputError("The learner has no cap. Set theta_max, or choose another estimate_bound.")
        if asked == "formula":
            return _verdict(loop, law, _formula_bound(loop.problem, law, loop.slopes), "formula")
        if observation.seen is not None:
            return _verdict(loop, law, observation.seen, "observed")
        if capped and asked != "observed":
            return _verdict(loop, law, law.theta_max, "enforced")
        seen, note = _observe(loop, observation)
        found = _verdict(loop, law, seen, "observed")
        return dataclasses.replace(found, notes=(note, *found.notes))

    def headroom(self, law: AdaptiveILC, beta_f: Value, max_estimate: Value) -> Value:
        return law.headroom(beta_f, max_estimate)

    def margin(self, law: AdaptiveILC, beta_f: float, max_estimate: np.ndarray) -> float:
        return float(law.margin(beta_f, law.theta_max if np.isfinite(law.theta_max).all() else max_estimate))


class SeveralAxesTest(ConvergenceTest):
    """Algorithm 1 on several axes has none."""

    def certify(self, loop: Loop, observation: Observation) -> Certificate:
        note = (
            "The paper's theorem covers one input and one output, and this plant has "
            f"{loop.problem.channels}. Only a study can speak for this learner. "
            "A fixed linear law, such as NormOptimalILC, has a test."
        )
        return Certificate(
            "none",
            False,
            False,
            False,
            tuple(filter(None, (loop.slopes.breach, loop.slopes.integration, note))),
        )


def _with_own_trials(loop: Loop) -> Loop:
    """`loop`, with the slopes along the learner's own trials too, for as long as those are learning."""
    calm = loop.rehearsal.calm
    sane = np.logical_and.accumulate(calm.rms_error[0] <= _STILL_LEARNING * calm.rms_error[0, 0])
    trials = np.asarray(calm.inputs[0], float)[: max(1, sane[kept_trials(loop.rehearsal.trials)].sum())]
    return loop._replace(slopes=with_trials(loop.slopes, loop.problem, loop.disturbance, trials))


def _observe(loop: Loop, observation: Observation) -> tuple[np.ndarray, str]:
    """The largest estimate at each step, and a note on the runs that showed it."""
    samples, trials = observation.samples if is_random(loop.disturbance) else 1, observation.trials
    blocks = [Setting(first) for first in range(0, samples, loop.rehearser.lanes)]
    runs = loop.rehearser.run(blocks, until=trials)
    note = f"The estimate was observed over {trials} trials of {samples} realization(s)."
    if diverged := np.isinf(runs.rms_error[:samples, trials]).sum():
        note += f" {diverged} diverged, and were observed until then."
    return runs.max_estimate[:samples].max(axis=0), note


def _verdict(loop: Loop, law: AdaptiveILC, beta_theta: Value, source: str) -> Certificate:
    """`beta_theta` bounds the diagonal estimate: it is one number, or one for each step."""
    problem, slopes = loop.problem, loop.slopes
    steps = problem.horizon - (law.delay or 0)
    lam, beta_theta = _per_step(times(law.lam, least_factor(law)), steps), _per_step(beta_theta, steps)
    # The largest β_f that this λ allows. If that rules out the proved one, the sampled one is still evidence.
    with np.errstate(all="ignore"):
        allowed = float(np.min(lam / _per_step(law.lam_bound(1.0, beta_theta), steps)))
    beta_f, beta_f_source = beta_f_of(problem, slopes)
    if beta_f < allowed and (size := proved_beta_f(problem, slopes)) < allowed:
        beta_f, beta_f_source = size, "proved"
    lam_margins = lam - _per_step(law.lam_bound(beta_f, beta_theta), steps)
    gamma_margin = float(np.min(_per_step(np.subtract(*weight_sides(law.gamma)), steps)))
    tightest = int(np.argmin(lam_margins))

    found = broken("a gain of one sign", slopes.breach) + broken("theta0's sign", _sign_fault(law, slopes))
    holds = bool(gamma_margin > 0 and lam_margins[tightest] > 0 and not found)
    sufficient = "(19) is sufficient, not necessary: a learner that fails it may still converge."
    notes = [] if holds or found else [sufficient]
    found += _of_the_learner(loop, law) + shared_gaps(loop, "theorem") + _of_the_plant(loop)
    proof, proves = None, False
    if holds and not any(gap.broken for gap in found):
        found += _of_the_bounds(loop, allowed, source) + floating_point_gaps(loop, law)
        proof, proves, note = _what_is_proved(loop, allowed)
        notes.append(note)
    return verdict_on(
        "condition 19",
        holds,
        found,
        loop,
        (*notes, *[_ANNEALED] * (law.anneal is not None), LIMIT_ONLY),
        proves=proves,
        proof=proof,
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
    unfading = np.any(law.mu2 == 0) and f"{_ENDS} with μ₂ = 0 the estimate need not stay bounded."
    return [
        *broken("no filter", loop.learner is not law and f"{_ENDS} the learner has a filter."),
        *broken("the paper's update", changed and f"{_ENDS} {type(law).__name__} overrides {changed}."),
        *broken("mu2 above zero", unfading),
        *broken("no weights", loop.problem.weights is not None and f"{_ENDS} the errors have weights."),
    ]


def _of_the_plant(loop: Loop) -> list[Gap]:
    """Assumptions (A1) and (A2)."""
    rough = loop.slopes.infinite or finds_a_jump(loop.problem, loop.disturbance, loop.slopes)
    jumps = f"{_ENDS} the plant is not differentiable, as (A1) asks. It jumps, or has an infinite slope."
    wild, refuted = unbounded(loop.disturbance), refutation(loop.problem.bounds, loop.slopes)
    return [
        *broken(
            "a direct input", loop.problem.on_setpoint and f"{_ENDS} the input passes through a controller."
        ),
        *broken("a differentiable plant", rough and jumps),
        *broken("bounded disturbances", wild and f"{_ENDS} {wild}, which (A2) asks for."),
        *broken("the bounds on its trials", refuted and f"{refuted} That was on this learner's own trials."),
    ]


def _shortfall(proof: Proof, allowed: float) -> str:
    factor = proof.gain_size / allowed
    return f" For its largest gain, λ would have to be over {factor:.4g} times as large." * (factor >= 1)


def _what_is_proved(loop: Loop, allowed: float) -> tuple[Proof, bool, str]:
    """The proof to show, whether it alone establishes a β_f below the `allowed` one, and any note."""
    prover, declared = loop.slopes.prover, loop.problem.bounds is not None
    proof = prover.everywhere
    if proof.gain_size < allowed and (proof.confirms or not declared):
        return proof, True, ""
    if declared and proof.finite and not proof.contradiction:
        return proof, False, f"The declared bounds are taken on trust. {proof.fault or _LOOSER}"
    if proof.bounds is None and prover.near_the_task.bounds is not None:
        return prover.near_the_task, False, _IN_A_BOX + _shortfall(prover.near_the_task, allowed)
    return proof, False, ""


def _of_the_bounds(loop: Loop, allowed: float, source: str) -> list[Gap]:
    proof = loop.slopes.prover.everywhere
    stepped = " These are the slopes of the ODE's Runge-Kutta substeps." * bool(loop.problem.plant.refined(2))
    steep = f"The theorem needs every slope of the plant to be bounded, everywhere. {proof.fault}"
    steep += stepped * bool(proof.point)
    refuted = proof.contradiction
    refuted = refuted and f"The theorem needs the bounds everywhere. {refuted}{stepped}"
    if refutation(proof.bounds, loop.slopes):
        refuted = "Autodiff gives slopes outside the proved bounds. Check the plant's own derivative rules."
    undeclared = ""
    if loop.problem.bounds is None and proof.finite and not refuted and proof.gain_size >= allowed:
        undeclared = f"{proof.fault} If you can vouch for the input gain's range, declare it with Bounds."
        if proof.point:
            undeclared = f"The theorem needs a gain of one sign everywhere. {proof.fault}"
        if proof.bounds is not None:
            undeclared = (
                f"The proof finds a larger gain than the samples.{_shortfall(proof, allowed)} To tune for "
                "that, declare Bounds({:.4g}, {:.4g}).".format(*proof.gains)
            )
    return [
        *unproven("bounded slopes", not proof.finite and steep),
        *unproven("declared bounds", undeclared),
        *unproven("the bounds everywhere", refuted),
        *unproven("a cap", source != "enforced" and "For a guarantee, cap the estimate with theta_max."),
    ]


def _formula_bound(problem: Problem, law: AdaptiveILC, slopes: Slopes) -> float:
    """β_θ̂ as the proofs of Lemma 1 and Theorem 1 construct it. It grows exponentially with T."""
    if not isinstance(problem.plant, NARX) or problem.feedback is not None:
        raise InputError("The paper's formula needs a NARX plant without feedback. Use the cap or a run.")
    declared = None if problem.bounds is None else problem.bounds.slope_max
    slope = np.float64(slopes.slope_max if declared is None else declared)
    steps, bound = problem.horizon - (law.delay or 0), slope
    with np.errstate(over="ignore", divide="ignore"):
        for _ in range(problem.horizon - 1):
            bound = (problem.plant.output_lags + 1) * slope * bound + slope
        rows = np.tril(law.theta0[:steps, :steps]) if law.theta0.ndim == 2 else _per_step(law.theta0, steps)
        first = np.linalg.norm(rows, axis=-1).max()
        forgetting = np.max(1 + _per_step(law.mu1, steps) / _per_step(law.mu2, steps))
        return float(first + forgetting * np.sqrt(problem.horizon) * bound)


def _per_step(value: Value, steps: int) -> np.ndarray:
    value = np.asarray(value, float)
    return value[:steps] if value.ndim else np.full(steps, value)


def _sign_fault(law: AdaptiveILC, slopes: Slopes) -> str | None:
    if slopes.breach or np.sign(law.theta0.flat[0]) == np.sign(slopes.gain_max):
        return None
    return "The diagonal of theta0 and the plant's input gain have opposite signs. Negate theta0."
