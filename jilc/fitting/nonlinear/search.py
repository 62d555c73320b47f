"""Choose the general model's structure by its evidence, and fit it from several starts."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jilc.fitting.data.records import liveliest, rms
from jilc.fitting.linear.arx import in_closed_loop, polished
from jilc.fitting.linear.estimate import Estimate, estimate, refitted
from jilc.fitting.linear.search import best_first, linear_estimates, longest_delay, loop_estimates
from jilc.fitting.nonlinear.general import Extras, GeneralObjective
from jilc.fitting.nonlinear.simulated import Data, Simulated
from jilc.fitting.nonlinear.solver import Solution, begin, grown, solve
from jilc.fitting.validation.probes import is_contrary, is_restless, runs_away
from jilc.fitting.validation.residuals import Misfit, ranked, scores

Progress = Callable[[float, str], None]

_NEURONS, _MORE_NEURONS = 6, 12
_SEARCHED = 4000
"""The samples on which a structure is chosen. The chosen one is fitted to all."""
_TEMPER = 3.0
"""Evidence counts for this much less than in theory, which takes one of the structures for the truth."""
_FLAWS = {"wild": 16, "restless": 16, "turning": 8, "contrary": 3}
"""What each adds to a model's size: it runs away under a nearby input; it never comes to rest; its input gain
changes sign; it starts against its own step response."""


class Candidate(NamedTuple):
    linear: Estimate
    extras: Extras
    solution: Solution
    flaws: frozenset[str]

    @property
    def key(self) -> tuple[int, int, bool, Extras]:
        return self.linear.order, self.linear.delay, self.linear.lags_only, self.extras

    @property
    def size(self) -> float:
        neurons, varying, affine, sensor = self.extras
        network = 3 + (neurons > _NEURONS) + (not affine) + 8 * sensor if neurons else 0
        return self.linear.order + (self.linear.delay > 0) + network + 3 * varying + self.blemish

    @property
    def blemish(self) -> int:
        return sum(_FLAWS[flaw] for flaw in self.flaws)


def candidate(
    data: Data, linear: Estimate, extras: Extras, rng: np.random.Generator, rounds: int
) -> Candidate:
    objective = GeneralObjective(data, linear, extras)
    return _judged(linear, extras, solve(begin(objective, objective.initial(rng)), rounds))


def _judged(linear: Estimate, extras: Extras, solution: Solution, thorough: bool = False) -> Candidate:
    return Candidate(linear, extras, solution, flaws_of(solution, thorough))


def flaws_of(solution: Solution, thorough: bool = True) -> frozenset[str]:
    objective, z = solution.objective, solution.z
    assert isinstance(objective, GeneralObjective)
    gains, bent = objective.gains(z), objective.extras.neurons > 0
    # An integrator drifts far under any other input, and rightly so.
    ceiling = 10 if objective.linear.slowest < 0.999 else 1e6
    found = {
        "wild": bent and runs_away(objective, z, ceiling),
        "restless": thorough and is_restless(objective, z, 10 * ceiling if bent else 1e9),
        "turning": min(np.mean(gains > 0), np.mean(gains < 0)) > 0.01,
        "contrary": is_contrary(objective, z, float(np.median(gains))),
    }
    return frozenset(flaw for flaw, present in found.items() if present)


def _typical_gain(solution: Solution) -> float:
    return float(np.median(solution.objective.gains(solution.z)))


def _best_first(candidates: list[Candidate]) -> list[Candidate]:
    return ranked(candidates, lambda found: found.solution.misfit, lambda found: found.size)


class Search:
    """One search. `kind` is as for `fit`; `order` and `delay` are None if unknown."""

    def __init__(
        self,
        data: Data,
        kind: str,
        order: int | None,
        delay: int | None,
        rng: np.random.Generator,
        tell: Progress,
        searched: int = 0,
    ) -> None:
        self.whole, self.kind, self.order, self.delay = data, kind, order, delay
        self.rng, self.tell = rng, tell
        part = liveliest(data.records, max(_SEARCHED, searched))
        self.data = data
        if sum(len(y) for _, y in part) < sum(len(y) for _, y in data.records):
            frame = (len(part), max(len(u) for u, _ in part))
            whole_trials = data.trials and frame[1] == data.frame[1]
            self.data = data._replace(records=part, frame=frame, trials=whole_trials)
        self.may_vary = kind != "linear" and self.data.trials and len(part) >= 3 and data.frame[1] >= 20
        self.found: list[Candidate] = []

    @functools.cached_property
    def estimates(self) -> list[Estimate]:
        self.tell(0.0, "searching linear models")
        records, controller = self.data.records, self.data.controller
        if controller is not None:
            return loop_estimates(records, controller, self.order, self.delay)
        return linear_estimates(records, self.data.trials, self.order, self.delay)

    @property
    def may_integrate(self) -> bool:
        return self.estimates[0].slowest > 0.97 or self.estimates[0].misfit.rms > 0.2

    def linear(self) -> Iterator[Candidate]:
        """The best linear model. If it starts the wrong way, the best that does not comes before it."""
        agreeing = [model for model in self.estimates if not model.contrary][:1]
        for model in [*agreeing, self.estimates[0]] if self.estimates[0].contrary else agreeing:
            self._try(model, Extras())
            yield self.found[-1]

    def nonlinear(self) -> Iterator[Candidate]:
        """The two best structures with a network or a variation in time, if they beat the linear ones."""
        self._orders()
        if self.best.extras != Extras():
            self._neighbours()
        if not self.best.extras.neurons and self.best.solution.misfit.colour > 0.5:
            self._insist(self.best)
        leading = itertools.takewhile(lambda found: found.extras != Extras(), _best_first(self.found))
        distinct: dict[Any, Candidate] = {}
        for found in leading:
            distinct.setdefault((found.linear.order, found.extras), found)
        yield from list(distinct.values())[:2]

    def other_gains(self, chosen: Solution) -> list[tuple[float, float]]:
        """The input gain of each structure that was tried, and its share of the evidence."""
        objective, units = chosen.objective, self.data.units
        assert isinstance(objective, Simulated)
        if objective.layout.mass:
            return []
        tried: list[tuple[Misfit, Callable[[], float]]]
        if objective.layout.neurons or objective.layout.terms:
            others = [each for each in self.found if not each.linear.also_waits(objective.delay)]
            tried = [(f.solution.misfit, functools.partial(_typical_gain, f.solution)) for f in others]
        else:
            models = [model for model in self.estimates if not model.also_waits(objective.delay)]
            ratio = units.y_scale / units.u_scale
            tried = [(model.misfit, functools.partial(float, model.num[0] * ratio)) for model in models]
        if not tried:
            return []
        marks = scores([quality for quality, _ in tried], [0] * len(tried))
        weights = np.exp((marks.min() - marks) / _TEMPER)
        shares = weights / weights.sum()
        return [
            (gain(), float(share)) for (_, gain), share in zip(tried, shares, strict=True) if share > 1e-3
        ]

    @property
    def best(self) -> Candidate:
        return _best_first(self.found)[0]

    def _try(self, linear: Estimate, extras: Extras) -> None:
        if (linear.order, linear.delay, linear.lags_only, extras) in {found.key for found in self.found}:
            return
        self.tell(0.6 - 0.5 * 0.93 ** len(self.found), f"trying order {linear.order}, delay {linear.delay}")
        starts = 2 if extras.neurons else 1
        self.found += [candidate(self.data, linear, extras, self.rng, 6) for _ in range(starts)]

    def _insist(self, plain: Candidate) -> None:
        """What a model misses can pass for correlated noise, and the prior then prunes a young network."""
        extras = plain.extras._replace(neurons=_NEURONS)
        objective = GeneralObjective(self.data, plain.linear, extras)
        for _ in range(2):
            self.found.append(
                _judged(plain.linear, extras, solve(grown(objective, objective.initial(self.rng)), 6))
            )
        if self.best.extras.neurons:
            self._neighbours()

    def _estimate(self, order: int, delay: int | None = None, lags_only: bool | None = None) -> Estimate:
        matches = [
            model
            for model in self.estimates
            if model.order == order and delay in (None, model.delay) and lags_only in (None, model.lags_only)
        ]
        if matches:
            return best_first(matches)[0]
        data, delay = self.data, delay or self.delay or 0
        if data.controller is not None:
            return in_closed_loop(data.records, order, delay, data.controller)
        return estimate(data.records, order, delay, data.trials)

    def _orders(self) -> None:
        """A linear model spends poles and delay on a nonlinearity, so both are searched again."""
        linear = self.estimates[0].order
        highest = max(model.order for model in self.estimates)
        for order in [self.order] if self.order else range(1, max(highest, 2) + 1):
            if self.found and order > self.best.linear.order + 1 and order not in (2, linear):
                continue
            for delay in {None, 0} if self.delay is None else {self.delay}:
                for varying in {False, self.may_vary}:
                    self._try(self._estimate(order, delay), Extras(_NEURONS, varying))

    def _neighbours(self) -> None:
        """Change one thing at a time, for as long as that helps."""
        for _ in range(4):
            before = self.best.key
            for change in ("affine", "lags", "earlier", "later", "sensor", "varying", "network"):
                if (other := self._changed(self.best, change)) is not None:
                    self._try(*other)
            if self.best.key == before:
                break

    def _changed(self, found: Candidate, change: str) -> tuple[Estimate, Extras] | None:
        linear, extras = found.linear, found.extras
        if change in ("earlier", "later"):
            delay = linear.delay + (1 if change == "later" else -1)
            allowed = self.delay is None and 0 <= delay <= longest_delay(self.data.records)
            return (self._estimate(linear.order, delay), extras) if allowed else None
        if change == "lags":
            return self._estimate(linear.order, linear.delay, not linear.lags_only), extras
        if change == "varying" and self.may_vary:
            return linear, extras._replace(varying=not extras.varying)
        if change == "network" and self.kind == "auto":
            return linear, Extras(0 if extras.neurons else _NEURONS, extras.varying)
        if change == "affine" and extras.neurons:
            return linear, extras._replace(affine=not extras.affine)
        if change == "sensor" and extras.neurons and self.data.saturation is not None:
            return linear, extras._replace(sensor=not extras.sensor)
        return None

    def finished(self, chosen: Candidate) -> list[Candidate]:
        """Its best fit, then its rivals: fits of the same structure from other starts."""
        linear, extras = chosen.linear, chosen.extras
        done = 0.05 if extras == Extras() else 0.6
        self.tell(done, "fitting the best structure")
        known = [found for found in self.found if found.key == chosen.key]
        rivals = restarted(self.data, linear, extras, self.rng, 10, known)
        left = rivals[0].solution.misfit
        if extras.neurons and left.rms < 0.01 and left.colour > 0.5 and not rivals[0].solution.exact:
            self.tell(done, "trying a larger network")
            larger = restarted(self.data, linear, extras._replace(neurons=_MORE_NEURONS), self.rng, 3)
            rivals = larger if _best_first([rivals[0], larger[0]])[0] is larger[0] else rivals
        if self.data is self.whole:
            return rivals
        self.tell(done, "fitting all the data")
        return [self._on_all(rivals[0])]

    def _on_all(self, found: Candidate) -> Candidate:
        assert isinstance(found.solution.objective, GeneralObjective)
        whole, linear = self.whole, found.linear
        if found.extras.neurons:
            objective, z = found.solution.objective.extended(whole, found.solution.z)
            return _judged(linear, found.extras, solve(begin(objective, z), 5), thorough=True)
        models = [refitted(linear, whole.records, whole.trials)] if whole.controller is None else []
        if whole.controller is not None or not linear.lags_only:
            models.insert(0, polished(linear, whole.records, whole.controller))
        linear = best_first(models)[0]
        return _judged(
            linear, found.extras, candidate(whole, linear, found.extras, self.rng, 4).solution, True
        )


def restarted(
    data: Data,
    linear: Estimate,
    extras: Extras,
    rng: np.random.Generator,
    starts: int,
    known: list[Candidate] | None = None,
) -> list[Candidate]:
    """Fit one structure from several starts. Returns the good fits, the most typical first."""
    found = list(known or [])
    missing = (starts if extras.neurons else 1) - len(found)
    found += [candidate(data, linear, extras, rng, 6) for _ in range(missing)]
    found = _best_first(found)[: max(2, 2 * starts // 3)]
    rounds = 25 if found[0].solution.misfit.rms < 0.01 else 4
    found = _best_first([_judged(linear, extras, solve(each.solution, rounds), True) for each in found])
    least = found[0]
    bar = 1.5 * least.solution.misfit.rms
    good = [f for f in found if f.blemish <= least.blemish and f.solution.misfit.rms <= bar]
    if len(good) < 3:
        return good
    # Fits that agree on the data differ away from it. The one in their midst is the safest there.
    away = np.clip([f.solution.objective.outputs(f.solution.z, shaken=True) for f in good], -1e3, 1e3)
    middle = np.median(away, axis=0)
    return [good[i] for i in np.argsort([rms(row - middle) for row in away], kind="stable")]
