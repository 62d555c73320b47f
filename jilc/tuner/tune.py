"""`tune`: from a problem to a validated, certified learner."""

import contextlib

from jilc.errors import warn
from jilc.simulation.fast.batch import Progress
from jilc.tuner.explain.advice import explained
from jilc.tuner.family import Disturbances, HeldOut, Problems, request_for
from jilc.tuner.family_verdict import with_doubts_of_fits
from jilc.tuner.options import Options, taking_options
from jilc.tuner.procedure import tune_law
from jilc.tuner.result import Tuning
from jilc.tuner.starts import Starts, given_starts


@taking_options("problem learner trials disturbance free method schedule seed")
def tune(
    problem: Problems,
    learner: Starts = None,
    disturbance: Disturbances = None,
    *,
    held_out: HeldOut = None,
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
        problem: a problem; or a family of them, as a list or a dictionary, which one learner is to serve.
            They may differ in reference, plant and length. The limits and the tests then hold on each.
        learner: the learner to start from, or a list of them. Given a class, or a name such as "PDILC+Q",
            the tuner derives starts from the plant. None means the class `AdaptiveILC` or, on a periodic
            task, `FrequencyILC`.
        disturbance: what varies from run to run, such as noise. The score is an average over it.
            A family may have a list, with one for each task.
        held_out: of a family, the tasks to score but not to tune on: further problems, or places or names in
            it. By default, a random quarter. An empty list holds out none.
        options
        progress: a function that is called with the fraction done and a line of text.

    Examples:
        >>> result = jilc.tune(jilc.examples.smooth(), jilc.PILC, trials=10, budget=0.05)
        >>> result.feasible, result.validation.tuned.score.value < result.validation.start.score.value
        (True, True)
    """
    request = request_for(problem, disturbance, options, held_out)
    starts = given_starts(learner, request.problem, request.surveyed.facts)
    request.warn_of_a_breach(starts)
    result = with_doubts_of_fits(tune_law(request, starts, request.budget_for(starts[0]), progress))
    if options.advise and not result.interrupted:
        with contextlib.suppress(KeyboardInterrupt):
            result = explained(result, request, learner, progress)
    if not result.feasible:
        nearest = f"the nearest {' and '.join(result.validation.tuned.faults)}"
        warn(" ".join([f"No feasible learner was found: {nearest}. Do not run it.", *result.explanation]))
    for caution in result.cautions:
        warn(caution)
    return result
