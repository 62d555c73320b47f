"""Judge the finalists on many realizations and past the tuned trials, then validate the winner."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jilc.learners.base import Learner
from jilc.studies.statistics import estimate, quantiles, share
from jilc.tuner.goal import LIMITS, Marks
from jilc.tuner.ledger import RELAPSE, Candidate, Ledger, Standing
from jilc.tuner.result import Outcome
from jilc.tuner.search import Search

_REPAIRS = 3
_FAR = 2.0
_NEARLY = 0.1


class Verdict(NamedTuple):
    standing: Standing
    candidate: Candidate
    marks: Marks
    ahead: Marks


class Jury:
    """Its realizations are apart from the search's, and those of the validation are apart from both."""

    def __init__(self, ledger: Ledger, key: PRNGKeyArray, look_ahead: int) -> None:
        self.ledger, self.bench, self.horizon = ledger, ledger.bench, look_ahead * ledger.bench.trials
        self._checking, self._validating = jax.random.split(key)
        self._scores: dict[int, tuple[Candidate, Marks]] = {}
        self._verdicts: dict[int, Verdict] = {}

    def by_score(self) -> list[Candidate]:
        """The finalists, best first, by the tuned trials alone."""
        ledger = self.ledger
        for finalist in ledger.finalists:
            if id(finalist) not in self._scores:
                ledger.report("judging the finalists")
                self._scores[id(finalist)] = finalist, self._checked(finalist, self.bench.trials)
        pooled = self.bench.goal.pooled
        ranked = sorted(self._scores.values(), key=lambda pair: float(pooled(pair[1].cost)))
        return [finalist for finalist, _ in ranked]

    def verdict(self, finalist: Candidate) -> Verdict:
        if id(finalist) not in self._verdicts:
            self.ledger.report(f"looking ahead to trial {self.horizon}")
            marks, ahead = self._scores[id(finalist)][1], self._checked(finalist, self.horizon)
            excess = self.ledger.excess(ahead, self._reserve())
            standing = Standing(float(excess), float(self.bench.goal.pooled(marks.cost)))
            self._verdicts[id(finalist)] = Verdict(standing, finalist, marks, ahead)
        return self._verdicts[id(finalist)]

    def best(self) -> Verdict:
        """The best finalist within the limits or, failing that, the one that breaks them least."""
        verdicts = []
        for finalist in self.by_score():
            verdicts.append(self.verdict(finalist))
            if verdicts[-1].standing.excess == 0:
                break
        return min(verdicts, key=lambda verdict: verdict.standing)

    def leaders(self) -> list[Candidate]:
        """The best finalist, and then those within the limits that score nearly as well."""
        best, pooled = self.best(), self.bench.goal.pooled
        bar = best.standing.score + _NEARLY * abs(best.standing.score)
        near = [
            c
            for c in self.by_score()
            if c is not best.candidate and pooled(self._scores[id(c)][1].cost) <= bar
        ]
        return [best.candidate, *(c for c in near if self.verdict(c).standing.excess == 0)]

    def insist(self, search: Search) -> None:
        """While the search's favourite fails here, teach the search why, and let it try again."""
        ledger, rejected = self.ledger, self.verdict(self.by_score()[0])
        for _ in range(_REPAIRS):
            best = self.best()
            hardly_worse = best.standing.score - rejected.standing.score <= 0.01 * abs(best.standing.score)
            if rejected.standing.excess == 0 or (best.standing.excess == 0 and hardly_worse):
                return
            marks, was = rejected.marks, ledger.horizon
            # Looking ahead is costly, and pointless while the tuned trials are far outside the limits.
            excess = ledger.excess(marks, ledger.margins)
            if excess < _FAR and ledger.excess(rejected.ahead, ledger.margins) > excess + 1e-6:
                ledger.horizon = self.horizon
            if self.bench.random:
                seen = (marks if ledger.horizon > was else rejected.ahead).strain.max(
                    axis=0
                ) + self._reserve()
                ledger.margins = ledger.margins + np.where(seen > 0, np.minimum(seen, 0.2) + 0.02, 0)
            elif ledger.horizon == was:
                return
            search.repair(rejected.candidate, 0.1 if len(rejected.candidate.point) < 40 else 0.02)
            self.by_score()
            rejected = self.verdict(ledger.finalists[-1])

    def validate(self, learner: Learner) -> tuple[Outcome, np.ndarray | None]:
        """How a learner does on the validation's realizations, and the largest estimates seen there."""
        bench, samples = self.bench, self.ledger.budget.validations
        marks = bench.of(learner, self._validating, samples, bench.trials)
        ahead = bench.of(learner, self._validating, samples, self.horizon)
        diverged = np.isinf(ahead.rms_error[:, -1])
        strain = ahead.strain[~diverged].max(axis=0, initial=-np.inf)
        faults = [
            f"breaks the limit on {limit}" for limit, used in zip(LIMITS, strain, strict=True) if used > 0
        ]
        if diverged.any():
            faults.insert(0, f"diverges within {self.horizon} trials")
        elif self.ledger.relapse(ahead) > 0:
            faults.append(f"lets the error rise more than {RELAPSE:g}-fold after trial {bench.trials}")
        with np.errstate(all="ignore"):
            growth = np.fmax.reduce(ahead.rms_error.max(axis=1) / ahead.rms_error[:, 0], initial=1)
        median = np.argsort(marks.value)[samples // 2]
        outcome = Outcome(
            score=estimate(marks.value, bench.goal.over, random=bench.random),
            first_rms=estimate(marks.rms_error[:, 0]).value,
            final_rms=estimate(marks.rms_error[:, -1]).value,
            growth=float(growth),
            peak_input=float(ahead.peak_input.max()),
            diverged_share=share(diverged, random=bench.random),
            faults=tuple(faults),
            bands=quantiles(ahead.rms_error, (0.05, 0.5, 0.95)),
            y=marks.y[median],
            u=marks.u[median],
            within_limits=not faults,
        )
        return outcome, None if ahead.max_estimate is None else ahead.max_estimate.max(axis=0)

    def _checked(self, finalist: Candidate, trials: int) -> Marks:
        marks = self.bench.at(
            finalist.space, finalist.point[None], self._checking, self.ledger.budget.checks, trials
        )
        return jax.tree.map(lambda leaf: leaf[0], marks)

    def _reserve(self) -> np.ndarray:
        """A little room, so that the validation's own worst realization is within the limits too."""
        return np.array([0.02, 0.005, 0.02]) * self.bench.random
