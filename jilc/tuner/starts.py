"""Turn what the user asked to tune into starts, and the spaces around them."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from jilc.checks import is_traced
from jilc.errors import InputError, unknown
from jilc.learners.adaptive import AdaptiveILC
from jilc.learners.alignment import fitted_to
from jilc.learners.base import Learner
from jilc.learners.estimator import EstimatingLearner
from jilc.learners.q_filter import QFilter
from jilc.learners.registry import law_named
from jilc.learners.tunable import PlantFacts
from jilc.simulation.problem import Problem
from jilc.simulation.single import simulate
from jilc.simulation.survey import survey
from jilc.tuner.space import Space, field_of, only

CONSTRAINTS = ("cap", "observed", "none")
Starts = Learner | type[Learner] | str | Sequence[Learner] | None


def given_starts(learner: Starts, problem: Problem, facts: PlantFacts) -> list[Learner]:
    chosen: Any = AdaptiveILC if learner is None else learner
    if is_traced(chosen):
        raise InputError("The tuner needs concrete values. Inside jit or grad, use jilc.simulate.")
    chosen, filtered = law_named(chosen) if isinstance(chosen, str) else (chosen, False)
    if isinstance(chosen, type) and issubclass(chosen, Learner):
        chosen = chosen.starts(facts)
    if filtered:
        chosen = [QFilter(start, cutoff) for start in chosen for cutoff in (0.2, 0.9)]
    starts = [
        fitted_to(start, problem.horizon, problem.delay)
        for start in (chosen if isinstance(chosen, list | tuple) else [chosen])
    ]
    if len({(type(start), type(start.law)) for start in starts}) != 1:
        raise InputError("A list of starts needs at least one learner, and all of one law. See jilc.compare.")
    if len(starts) > 1:  # One shape, so that they share a compiled program.
        starts = [start.with_room_for(["theta0"], problem.horizon - problem.delay) for start in starts]
    return starts


def derived_start(problem: Problem, law: type[Learner] | str | None, trials: int) -> Learner:
    """An untuned learner in the plant's units: of the law's starts, the best in an undisturbed run."""

    def merit(start: Learner) -> tuple[bool, float]:
        errors = np.asarray(simulate(problem, start, trials).rms_error)
        return bool(errors.max() > 2 * errors[0]), float(errors[-1])

    return min(given_starts(law, problem, survey(problem).facts), key=merit)


def free_fields(free: Collection[str] | None, start: Learner, facts: PlantFacts, constraint: str) -> set[str]:
    law = start.law
    if isinstance(law, AdaptiveILC) and constraint != "none":
        start = start.replace(theta_max=np.inf if constraint == "observed" else np.max(law.epsilon))
    fields = list(dict.fromkeys(field_of(key) for key in start.tunable(facts, None)))
    if not fields:
        raise InputError(f"{type(law).__name__} declares nothing to tune. Give it a `tunable` method.")
    if free is None:
        return set(fields) - set(law.not_free_by_default)
    names = [free] if isinstance(free, str) else list(free)
    for name in names:
        if name == "theta_max" and name not in fields and isinstance(law, EstimatingLearner):
            raise InputError("theta_max cannot be tuned without a cap. Leave it out of free, or set a cap.")
        if name not in fields:
            raise unknown(f"tunable field of {type(law).__name__}", name, fields)
    return set(names)


def space_around(
    start: Learner, free: set[str], facts: PlantFacts, constraint: str, beta_f: float, steps: int | None
) -> Space:
    """The space in which, with the cap, every point meets (19)."""
    law, enforced = start.law, None
    if isinstance(law, EstimatingLearner) and np.sign(law.theta0.flat[0]) != np.sign(facts.gain):
        raise InputError(
            f"The plant's input gain is about {facts.gain:.3g}, but theta0 has the other sign. Negate "
            "theta0, or give no learner, so that the start is derived from the plant."
        )
    start = start.with_room_for(free, facts.horizon)
    if isinstance(law, AdaptiveILC) and constraint == "cap":
        start, enforced = start.made_feasible(beta_f, free), beta_f
    elif isinstance(law, AdaptiveILC) and constraint == "observed":
        start = start.replace(theta_max=np.inf, gamma=law.balanced_gamma(free))
    ranges = only(start.tunable(facts, enforced), free)
    if not ranges:
        raise InputError("free leaves nothing to tune. Name at least one field that has a range.")
    if steps is not None and not any(span.per_step for span in ranges.values()):
        raise InputError("None of the free fields can vary in time. Leave out schedule, or free another.")
    return Space.of(start, ranges, enforced, steps)
