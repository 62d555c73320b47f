"""`tune`: from a problem to a validated, certified learner."""

import contextlib
import dataclasses

from jilc.certificate.certify import with_doubts
from jilc.errors import warn
from jilc.simulation.disturbance import Uncertainty
from jilc.simulation.fast.batch import Progress
from jilc.simulation.problem import Problem
from jilc.tuner.explain.advice import explained
from jilc.tuner.options import Options, taking_options
from jilc.tuner.procedure import tune_law
from jilc.tuner.request import Request
from jilc.tuner.result import Tuning
from jilc.tuner.starts import Starts, given_starts


@taking_options("problem learner trials disturbance free method schedule seed")
def tune(
    problem: Problem,
    learner: Starts = None,
    disturbance: Uncertainty = None,
    *,
    options: Options,
    progress: Progress | None = None,
) -> Tuning:
    """Find the parameters of a law that track best after `trials` trials, within the limits.

    The winner must also pass its law's convergence test, and a rehearsal of up to 2,000 disturbed trials.
    Ctrl-C ends the search, and the best so far is validated. If nothing both learns and passes all that,
    it warns, and the result's `feasible` is False. The result then has `causes` and `advice`, as it does
    when keeping (19) more than doubles the error. `objective` may also be a JAX function from a `Run` to a
    number; the runs are then averaged by their mean.

    Args:
        learner: the learner to start from, or a list of them. Given a class, or a name such as "PDILC+Q",
            the tuner derives starts from the plant. None means the class `AdaptiveILC`.
        disturbance: what varies from run to run, such as noise. The score is an average over it.
        options
        progress: a function that is called with the fraction done and a line of text.

    Examples:
        >>> result = jilc.tune(jilc.examples.smooth(), jilc.PILC, trials=10, budget=0.05)
        >>> result.feasible, result.validation.tuned.score.value < result.validation.start.score.value
        (True, True)
    """
    request = Request.of(problem, disturbance, options)
    starts = given_starts(learner, problem, request.surveyed.facts)
    request.warn_of_a_breach(starts)
    result = tune_law(request, starts, request.budget_for(starts[0]), progress)
    certificate = with_doubts(result.certificate, request.problem, result.learner, request.trials)
    result = dataclasses.replace(result, certificate=certificate)
    if options.advise and not result.interrupted:
        with contextlib.suppress(KeyboardInterrupt):
            result = explained(result, request, learner, progress)
    if not result.feasible:
        nearest = f"the nearest {' and '.join(result.validation.tuned.faults)}"
        warn(" ".join([f"No feasible learner was found: {nearest}. Do not run it.", *result.explanation]))
    for caution in result.cautions:
        warn(caution)
    return result
