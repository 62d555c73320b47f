"""`tune`: from a problem to a validated, certified learner."""

import contextlib
import dataclasses
from collections.abc import Collection

from jilc.certificate.certify import fit_doubts, with_doubts
from jilc.checks import choice
from jilc.errors import warn
from jilc.simulation.batch import Progress
from jilc.simulation.disturbance import Uncertainty
from jilc.simulation.problem import Problem
from jilc.tuner.advice import explained
from jilc.tuner.goal import Objective
from jilc.tuner.procedure import tune_law
from jilc.tuner.result import Tuning
from jilc.tuner.search import METHODS
from jilc.tuner.starts import Starts, given_starts
from jilc.tuner.task import Task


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
    advise: bool = True,
    progress: Progress | None = None,
) -> Tuning:
    """Find the parameters that track best after `trials` trials, within the limits.

    The same seed gives the same result. Ctrl-C ends the search, and the best so far is validated.
    If nothing both learns and keeps the limits, it warns, and the result's `feasible` is False. Then, and
    when (19) costs more than a factor of two, the result has `causes` and `advice`.

    Args:
        learner: the start, or a list of starts. For a class, or a name such as "PDILC+Q", they are
            derived from the plant. None means the class `AdaptiveILC`.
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
        advise: look for `advice`, by short tunings of other laws and options. False saves that time.
        progress: a function (fraction, text).

    Example:
        >>> result = jilc.tune(jilc.examples.smooth(), jilc.PILC, trials=10, budget=0.05)
        >>> result.feasible, result.validation.tuned.score.value < result.validation.start.score.value
        (True, True)
    """
    choice("method", method, METHODS)
    limits = (constraint, growth_limit, peak_input, look_ahead, budget)
    task = Task.of(problem, trials, disturbance, seed, objective, over, *limits)
    starts = given_starts(learner, problem, task.surveyed.facts)
    result = tune_law(task, starts, free, method, bool(schedule), task.budget_for(starts[0]), progress)
    doubts = fit_doubts(problem, result.learner, task.trials)
    result = dataclasses.replace(result, certificate=with_doubts(result.certificate, doubts))
    if advise and not result.interrupted:
        with contextlib.suppress(KeyboardInterrupt):
            result = explained(result, task, learner, free, method, progress)
    if not result.feasible:
        faults = " and ".join(result.validation.tuned.faults)
        warn(
            " ".join(
                [f"No feasible learner was found: the nearest {faults}. Do not run it.", *result.explanation]
            )
        )
    return result
