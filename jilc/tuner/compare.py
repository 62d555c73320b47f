"""`compare`: tune several laws on the same realizations and budget, and rank them."""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from jilc.errors import InputError, warn
from jilc.learners.base import Learner
from jilc.learners.hooks import space_for
from jilc.learners.registry import compared_laws, name_of
from jilc.learners.spaces.base import space_of
from jilc.simulation.fast.batch import Progress
from jilc.symbols import legible
from jilc.tuner.explain.diagnosis import causes
from jilc.tuner.family import Disturbances, HeldOut, Problems, request_for
from jilc.tuner.family_verdict import with_doubts_of_fits
from jilc.tuner.options import OF_ONE_LAW, Options, taking_options
from jilc.tuner.procedure import tune_law
from jilc.tuner.request import Request
from jilc.tuner.result import Tuning
from jilc.tuner.starts import Starts, given_starts


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Tuned laws, side by side.

    Attributes:
        ranking: each law's `Tuning`, by name. The feasible ones come first, and then the lower score.
        skipped: why each of the other laws was left out.
        runs: how many runs each law's search was given. A search to mend a broken limit is extra.
    """

    ranking: dict[str, Tuning]
    skipped: dict[str, str]
    runs: int

    @property
    def best(self) -> Tuning:
        """The tuning that ranks first. Check its `feasible` before you use it."""
        return next(iter(self.ranking.values()))

    def summary(self) -> dict[str, Any]:
        """The main results as plain numbers and text, ready for JSON."""
        rows = [
            {"law": name, "uses_model": tuning.learner.uses_model, "feasible": tuning.feasible}
            | tuning.validation.tuned.summary()
            | {"good_for": tuning.good_for, "certificate": tuning.certificate.summary()}
            | tuning.family_summary()
            for name, tuning in self.ranking.items()
        ]
        sizes = {"trials": self.best.trials, "runs": self.runs, "samples": self.best.validation.samples}
        return sizes | {"ranking": rows, "skipped": self.skipped}

    def plot(self, ax: Any = None) -> Any:
        """Draw each law's median learning curve, and return the axes."""
        from jilc.plots.comparison import draw_comparison

        return draw_comparison(self.ranking, ax)

    def __repr__(self) -> str:
        ranked = (
            f"{name}: {tuning.validation.tuned.score}"
            + (f", held out {tuning.held_out.score}" if tuning.held_out else "")
            + (f", worst on task {tuning.worst_task.name}" if tuning.worst_task else "")
            + (", with a model" if tuning.learner.uses_model else "")
            + ("" if tuning.feasible else ", not feasible")
            + (
                f", for {tuning.good_for:,} trials only"
                if tuning.feasible and tuning.good_for is not None
                else ""
            )
            for name, tuning in self.ranking.items()
        )
        skipped = (f"{name} was skipped. {why}" for name, why in self.skipped.items())
        return legible("\n".join([*ranked, *skipped]), sys.stdout)


@taking_options("problem laws trials disturbance seed", without=OF_ONE_LAW, method="evolution")
def compare(
    problem: Problems,
    laws: Sequence[Starts] | Mapping[str, Starts] | None = None,
    disturbance: Disturbances = None,
    *,
    held_out: HeldOut = None,
    options: Options,
    progress: Progress | None = None,
) -> Comparison:
    """Tune several laws on one problem or a family, and rank them, to see which suits the plant.

    Each gets the runs that `tune` would give the costliest of them. `ConstrainedILC` and `NonlinearILC`,
    which cost far more and have little to tune, may get fewer. The method is evolution by default, since
    that compiles no second program for gradients. Ctrl-C keeps the laws that have been started.

    Args:
        problem, disturbance, held_out: as for `tune`. The ranking leaves out the held-out scores.
        laws: names, classes or learners to start from, or a dictionary that names them. By default,
            every built-in law that suits the problem, and two of them with a Q filter as well.
        options

    Examples:
        >>> found = jilc.compare(jilc.examples.smooth(), ["PILC", "NormOptimalILC"], trials=10, budget=0.05)
        >>> list(found.ranking)
        ['NormOptimalILC', 'PILC']
    """
    request = request_for(problem, disturbance, options, held_out)
    usual, skipped = _usual_laws(request) if laws is None else (laws, {})
    entrants, tunings = _entrants(request, usual), {}
    request.warn_of_a_breach([starts[0] for starts in entrants.values()])
    for name, starts in list(entrants.items()):
        if request.breach and space_of(starts[0]).needs_one_sign:
            skipped[name] = f"Its estimator needs a gain of one sign. {request.breach}"
            del entrants[name]
    budgets = {name: request.budget_for(starts[0]) for name, starts in entrants.items()}
    ranks = {name: (space_of(entrants[name][0]).optimises, each.runs) for name, each in budgets.items()}
    allowed = budgets[min(ranks, key=ranks.__getitem__)] if ranks else None
    stopped = False
    for index, (name, starts) in enumerate(entrants.items()):

        def report(fraction: float, text: str, index: int = index, name: str = name) -> None:
            if progress is not None:
                progress((index + fraction) / len(entrants), f"{name}, {text}")

        if stopped or allowed is None:
            skipped[name] = "The comparison was interrupted."
            continue
        try:
            own = min(budgets[name], allowed, key=lambda each: each.runs)
            own = allowed if own.runs == allowed.runs else own._replace(validations=allowed.validations)
            tunings[name] = tune_law(request, starts, own, report)
            stopped = tunings[name].interrupted
        except InputError as error:
            skipped[name] = str(error)
    if not tunings or allowed is None:
        raise InputError("No law could be tuned. " + " ".join(f"{k}: {v}" for k, v in skipped.items()))
    ranking = dict(sorted(tunings.items(), key=lambda item: item[1].validation.tuned.rank))
    name, best = next(iter(ranking.items()))
    ranking[name] = with_doubts_of_fits(best)
    if not best.feasible:
        warn(
            " ".join(
                [
                    "No law keeps the limits and learns. Do not run any of them.",
                    *best.causes,
                    *causes(request, False),
                ]
            )
        )
    for caution in best.cautions:
        warn(f"{name}: {caution}")
    return Comparison(ranking, skipped, allowed.runs)


def _usual_laws(request: Request) -> tuple[list[str], dict[str, str]]:
    """The names of the laws that suit the problem, and why each of the others does not."""
    reasons = {
        name: request.problem.refusal(law)
        or space_for(law, False).left_out(request.problem, request.surveyed.facts)
        for name, law in compared_laws().items()
    }
    return [name for name, why in reasons.items() if not why], {
        name: why for name, why in reasons.items() if why
    }


def _entrants(request: Request, laws: Sequence[Starts] | Mapping[str, Starts]) -> dict[str, list[Learner]]:
    if not isinstance(laws, list | tuple | Mapping) or not laws:
        raise InputError("laws must be a list or dictionary of laws, such as ['AdaptiveILC', 'PDILC+Q'].")
    named = laws.items() if isinstance(laws, Mapping) else [(None, law) for law in laws]
    entrants: dict[str, list[Learner]] = {}
    for name, law in named:
        starts = given_starts(law, request.problem, request.surveyed.facts)
        name = name_of(starts[0]) if name is None else str(name)
        if name in entrants:
            raise InputError(f"{name} is listed twice. To compare two starts, name them in a dictionary.")
        entrants[name] = starts
    return entrants
