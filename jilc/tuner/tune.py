"""`tune`: from a problem to a validated, certified learner."""

import warnings
from collections.abc import Collection

import jax
import numpy as np

from jilc.certificate.certify import certificate_for, certify
from jilc.certificate.slopes import beta_f_of, sample_slopes
from jilc.checks import choice, count, is_traced, real
from jilc.errors import InputError
from jilc.learners.adaptive import AdaptiveILC
from jilc.learners.base import Learner
from jilc.simulation.batch import Progress
from jilc.simulation.disturbance import Uncertainty, as_key, check_uncertainty, is_random
from jilc.simulation.problem import Problem, check_problem
from jilc.simulation.survey import survey
from jilc.tuner.bench import Bench
from jilc.tuner.budget import plan
from jilc.tuner.goal import OBJECTIVES, OVER, Goal, Objective
from jilc.tuner.ledger import Ledger
from jilc.tuner.result import Outcome, Tuning, Validation
from jilc.tuner.search import METHODS, Search
from jilc.tuner.selection import Jury
from jilc.tuner.space import Space
from jilc.tuner.starts import CONSTRAINTS, Starts, free_fields, given_starts, space_around

# A study folds in indices from zero, so with these the tuner never meets a study's realizations.
_SEARCH, _JURY = 2**32 - 1, 2**32 - 2


def tune(
    problem: Problem,
    learner: Starts = None,
    trials: int = 50,
    disturbance: Uncertainty = None,
    free: Collection[str] | None = None,
    method: str = "auto",
    schedule: bool = False,
    seed: int = 0,
    *,
    objective: Objective = "final_rms",
    over: str | None = None,
    constraint: str = "cap",
    growth_limit: float | None = 2.0,
    peak_input: float | None = None,
    look_ahead: int = 4,
    budget: float = 1.0,
    progress: Progress | None = None,
) -> Tuning:
    """Find the parameters that track best after `trials` trials, within the limits.

    The same seed gives the same result. Ctrl-C ends the search, and the best so far is validated.
    If nothing keeps the limits, it warns, and the result's `feasible` is False.

    Args:
        learner: the start, or a list of starts. For a class, they are derived from the plant; None
            means the class `AdaptiveILC`.
        free: the fields to tune. For Algorithm 1, None means lam, gamma, mu1, mu2 and theta_max.
        method: "gradient", "evolution", or "auto", which measures whether gradients are informative.
        schedule: tune a value for every time step.
        objective: "final_rms", "final_max", "average_rms", "average_max", or a JAX function from a
            `Run` to a number.
        over: the statistic over realizations: "geometric", "mean" or "tail" (the worst tenth).
            The default is "geometric", or "mean" for a function.
        constraint: how Algorithm 1 keeps (19). "cap": by construction. "observed": with no cap, on the
            estimates that occur. "none": not at all.
        growth_limit: no trial's RMS error may pass this multiple of the first trial's.
        peak_input: a limit on the size of the plant's input.
        look_ahead: the limits hold for this many times `trials`.
        budget: how much to simulate, as a multiple of the default.
        progress: a function (fraction, text).

    Example:
        >>> result = jilc.tune(jilc.examples.smooth(), jilc.PILC, trials=10, budget=0.05)
        >>> result.feasible, result.validation.tuned.score.value < result.validation.start.score.value
        (True, True)
    """
    check_problem(problem)
    check_uncertainty(disturbance)
    if is_traced(problem, learner, disturbance):
        raise InputError("tune needs concrete values. Inside jit or grad, differentiate jilc.simulate.")
    trials, look_ahead, key = count("trials", trials, 1), count("look_ahead", look_ahead, 1), as_key(seed)
    budget = float(real("budget", budget, sign="positive"))
    choice("method", method, METHODS)
    choice("constraint", constraint, CONSTRAINTS)
    goal = _goal(problem, objective, over, growth_limit, peak_input)

    surveyed = survey(problem)
    given = given_starts(learner, problem, surveyed.facts)
    slopes = sample_slopes(problem, surveyed, disturbance)
    if slopes.breach:
        warnings.warn(f"{slopes.breach} The tuned learner will have no certificate.", stacklevel=2)
    beta_f, _ = beta_f_of(problem, slopes)
    if constraint == "observed" and isinstance(given[0].law, AdaptiveILC):
        goal = Goal(
            goal.objective, goal.over, goal.scale, goal.growth_limit, goal.peak_input, np.float64(beta_f)
        )
    fields, steps = (
        free_fields(free, given[0], surveyed.facts, constraint),
        problem.horizon if schedule else None,
    )
    spaces = [space_around(start, fields, surveyed.facts, constraint, beta_f, steps) for start in given]

    allowed = plan(problem, given[0], trials, is_random(disturbance), budget)
    bench = Bench(problem, disturbance, goal, spaces[0], trials, allowed.samples)
    bench.lanes(look_ahead * trials)
    ledger = Ledger(bench, allowed, jax.random.fold_in(key, _SEARCH), progress)
    ledger.planned *= 2 if schedule else 1
    search, jury = Search(ledger, method), Jury(ledger, jax.random.fold_in(key, _JURY), look_ahead)

    def conclude(interrupted: bool) -> Tuning:
        start, before = _best_start(jury, spaces)
        tuned, found_by, after = _best_validated(jury, start, before)
        changed = isinstance(learner, Learner) and not _same(
            given[0].with_room_for(fields, surveyed.facts.horizon), start
        )
        validation = Validation(
            allowed.validations, after[0], before[0], jury.validate(given[0])[0] if changed else None
        )
        law = tuned.law
        if isinstance(law, AdaptiveILC) and after[1] is None and not np.isfinite(law.theta_max).all():
            certificate = certify(problem, tuned, look_ahead * trials, disturbance, allowed.checks, seed)
        else:
            certificate = certificate_for(problem, tuned, disturbance, surveyed, slopes, after[1])
        used = "evolution" if search.method == "auto" else search.method
        story = (used, search.reason, found_by, tuple(ledger.history), interrupted)
        return Tuning(problem, trials, tuned, start, certificate, validation, *story)

    try:
        ledger.report("compiling")
        search.constants(spaces)
        jury.insist(search)
        if schedule:
            search.schedule(jury.best().candidate)
            jury.insist(search)
        ledger.report("validating")
        result = conclude(interrupted=False)
    except KeyboardInterrupt:
        ledger.progress = None
        ledger.finalists += [] if ledger.latest is None else [ledger.latest]
        result = conclude(interrupted=True)
    if not result.feasible:
        faults = " and ".join(result.validation.tuned.faults)
        warnings.warn(f"No feasible learner was found: the nearest {faults}. Do not run it.", stacklevel=2)
    return result


def _goal(
    problem: Problem,
    objective: Objective,
    over: str | None,
    growth_limit: float | None,
    peak_input: float | None,
) -> Goal:
    if not callable(objective):
        choice("objective", objective, OBJECTIVES)
    over = choice("over", ("mean" if callable(objective) else "geometric") if over is None else over, OVER)
    limits = [
        real(name, np.inf if limit is None else limit, sign="positive", infinite=True)
        for name, limit in (("growth_limit", growth_limit), ("peak_input", peak_input))
    ]
    if limits[0] < 1:
        raise InputError(
            f"growth_limit is a multiple of the first error, so at least 1, but is {growth_limit}."
        )
    return Goal(objective, over, np.sqrt(np.mean(problem.reference**2)), limits[0], limits[1], None)


Validated = tuple[Outcome, np.ndarray | None]


def _rank(outcome: Outcome) -> tuple[bool, float]:
    return bool(outcome.faults), outcome.score.value


def _best_start(jury: Jury, spaces: list[Space]) -> tuple[Learner, Validated]:
    """The start to beat: of several, the best on the tuned trials."""
    ledger, key = jury.ledger, jury.ledger.fresh_key()
    best = (
        min(spaces, key=lambda s: ledger.standings(s, s.origin[None], key, 4)[0]) if spaces[1:] else spaces[0]
    )
    return best.start, jury.validate(best.start)


def _best_validated(jury: Jury, start: Learner, before: Validated) -> tuple[Learner, str, Validated]:
    """The first finalist that keeps the limits in the validation too, unless the start does better there."""
    entries = [(start, "start", before)]
    passing = (jury.verdict(finalist) for finalist in jury.by_score())
    for verdict in (verdict for verdict in passing if verdict.standing.excess == 0):
        learner = verdict.candidate.space.learner_at(verdict.candidate.point)
        entries.insert(0, (learner, verdict.candidate.stage, jury.validate(learner)))
        if not entries[0][2][0].faults:
            break
    if len(entries) == 1 and before[0].faults and jury.ledger.finalists:
        nearest = jury.best().candidate
        learner = nearest.space.learner_at(nearest.point)
        return learner, nearest.stage, jury.validate(learner)
    return min(entries, key=lambda entry: _rank(entry[2][0]))


def _same(one: Learner, other: Learner) -> bool:
    pairs = zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True)
    return all(np.array_equal(*pair) for pair in pairs)
