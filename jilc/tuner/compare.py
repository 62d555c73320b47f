"""`compare`: tune several laws on the same realizations and budget, and rank them."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from jilc.certificate.certify import fit_doubts, with_doubts
from jilc.checks import choice
from jilc.errors import InputError, warn
from jilc.learners.base import Learner
from jilc.learners.estimator import EstimatingLearner
from jilc.learners.registry import name_of
from jilc.simulation.batch import Progress
from jilc.simulation.disturbance import Uncertainty
from jilc.simulation.problem import Problem
from jilc.tuner.diagnosis import causes
from jilc.tuner.goal import Objective
from jilc.tuner.procedure import tune_law
from jilc.tuner.result import Tuning
from jilc.tuner.search import METHODS
from jilc.tuner.starts import Starts, given_starts
from jilc.tuner.task import Task

LAWS = (
    "AdaptiveILC",
    "AdaptiveNormOptimalILC",
    "PILC",
    "PDILC",
    "PDILC+Q",
    "GradientILC",
    "NormOptimalILC",
    "NormOptimalILC+Q",
)


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Tuned laws, side by side.

    Attributes:
        ranking: each law's `Tuning`, by name. The feasible ones come first, and then the lower score.
        skipped: why each of the other laws was left out.
        runs: how many runs each law's search was given. A repair, which seeks the limits, comes on top.
    """

    ranking: dict[str, Tuning]
    skipped: dict[str, str]
    runs: int

    @property
    def best(self) -> Tuning:
        return next(iter(self.ranking.values()))

    def summary(self) -> dict[str, Any]:
        rows = [
            {"law": name, "uses_model": tuning.learner.uses_model, "feasible": tuning.feasible}
            | tuning.validation.tuned.summary()
            | {"certificate": tuning.certificate.summary()}
            for name, tuning in self.ranking.items()
        ]
        sizes = {"trials": self.best.trials, "runs": self.runs, "samples": self.best.validation.samples}
        return sizes | {"ranking": rows, "skipped": self.skipped}

    def plot(self, ax: Any = None) -> Any:
        """Draw each law's median learning curve, and return the axes."""
        from jilc.plots.comparison import draw_comparison

        return draw_comparison(self, ax)

    def __repr__(self) -> str:
        return "\n".join(
            f"{name}: {tuning.validation.tuned.score}"
            + (", with a model" if tuning.learner.uses_model else "")
            + ("" if tuning.feasible else ", not feasible")
            for name, tuning in self.ranking.items()
        )


def compare(
    problem: Problem,
    laws: Sequence[Starts] | Mapping[str, Starts] | None = None,
    trials: int = 50,
    disturbance: Uncertainty = None,
    seed: int = 0,
    *,
    method: str = "evolution",
    objective: Objective = "final_rms",
    over: str | None = None,
    constraint: str = "cap",
    growth_limit: float | None = 2.0,
    peak_input: float | None = None,
    look_ahead: int = 4,
    budget: float = 1.0,
    progress: Progress | None = None,
) -> Comparison:
    """Tune every law that applies. Each gets the runs that `tune` would give the costliest of them.

    Ctrl-C keeps the laws that have been started. The other arguments are those of `tune`.

    Args:
        laws: names, classes or learners to start from, or a dictionary that names them. By default,
            every built-in law, and two of them with a Q filter as well.
        method: the same for every law. Evolution needs no second program compiled for gradients.

    Example:
        >>> found = jilc.compare(jilc.examples.smooth(), ["PILC", "NormOptimalILC"], trials=10, budget=0.05)
        >>> list(found.ranking)
        ['NormOptimalILC', 'PILC']
    """
    choice("method", method, METHODS)
    limits = (constraint, growth_limit, peak_input, look_ahead, budget)
    task = Task.of(problem, trials, disturbance, seed, objective, over, *limits)
    entrants, skipped, tunings = _entrants(task, LAWS if laws is None else laws), {}, {}
    for name, starts in list(entrants.items()):
        if task.slopes.breach and isinstance(starts[0].law, EstimatingLearner):
            skipped[name] = f"Its estimator needs a gain of one sign. {task.slopes.breach}"
            del entrants[name]
    budgets = [task.budget_for(starts[0]) for starts in entrants.values()]
    allowed = min(budgets, key=lambda each: each.runs, default=None)
    stopped = False
    for index, (name, starts) in enumerate(entrants.items()):

        def report(fraction: float, text: str, index: int = index, name: str = name) -> None:
            if progress is not None:
                progress((index + fraction) / len(entrants), f"{name}, {text}")

        if stopped or allowed is None:
            skipped[name] = "The comparison was interrupted."
            continue
        try:
            tunings[name] = tune_law(task, starts, None, method, False, allowed, report)
            stopped = tunings[name].interrupted
        except InputError as error:
            skipped[name] = str(error)
    if not tunings or allowed is None:
        raise InputError("No law could be tuned. " + " ".join(f"{k}: {v}" for k, v in skipped.items()))
    ranking = dict(sorted(tunings.items(), key=lambda item: item[1].validation.tuned.rank))
    name, best = next(iter(ranking.items()))
    certificate = with_doubts(best.certificate, fit_doubts(problem, best.learner, task.trials))
    ranking[name] = dataclasses.replace(best, certificate=certificate)
    if not best.feasible:
        warn(" ".join(["No law keeps the limits and learns. Do not run any of them.", *causes(task, False)]))
    return Comparison(ranking, skipped, allowed.runs)


def _entrants(task: Task, laws: Sequence[Starts] | Mapping[str, Starts]) -> dict[str, list[Learner]]:
    if not isinstance(laws, list | tuple | Mapping) or not laws:
        raise InputError(f"laws must be a list or dictionary of laws, such as {list(LAWS[:3])}.")
    named = laws.items() if isinstance(laws, Mapping) else [(None, law) for law in laws]
    entrants: dict[str, list[Learner]] = {}
    for name, law in named:
        starts = given_starts(law, task.problem, task.surveyed.facts)
        name = name_of(starts[0]) if name is None else str(name)
        if name in entrants:
            raise InputError(f"{name} is listed twice. To compare two starts, name them in a dictionary.")
        entrants[name] = starts
    return entrants
