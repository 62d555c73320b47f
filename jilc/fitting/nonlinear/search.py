"""Choose the general model's structure by its evidence, and fit it from several starts."""

import functools
import itertools
from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple

import numpy as np

from jilc.fitting.data.paths import Paths, inputs_of, later, retimed, soonest
from jilc.fitting.data.records import rms, size_of
from jilc.fitting.data.selection import SEARCHED, liveliest
from jilc.fitting.linear.arx import polished
from jilc.fitting.linear.estimate import Estimate, best_first
from jilc.fitting.linear.output_error import refitted
from jilc.fitting.linear.search import LinearSearch
from jilc.fitting.nonlinear.general import Extras, GeneralObjective
from jilc.fitting.nonlinear.simulated import Data, Simulated
from jilc.fitting.nonlinear.solver import Solution, begin, pretrained, solve
from jilc.fitting.patience import hurried
from jilc.fitting.polynomial.objective import PolynomialObjective
from jilc.fitting.polynomial.regression import Narx, Regression
from jilc.fitting.polynomial.search import PolynomialSearch
from jilc.fitting.polynomial.start import imitation
from jilc.fitting.validation.nonlinearity import WHITE, leaves_only_noise, missed_paths
from jilc.fitting.validation.probes import flaws_of
from jilc.fitting.validation.residuals import Misfit, ranked, scores

Progress = Callable[[float, str], None]

_NEURONS, _MORE_NEURONS = 6, 12
_PLENTY = 1e-5
"""No sensor is this fine, so no further network is tried once the error is this share of the spread."""
_TEMPER = 3.0
"""Evidence counts for this much less than in theory, which takes one of the structures for the truth."""
_FLAWS = {"wild": 16, "restless": 16, "unstable": 0, "turning": 8, "contrary": 3}
"""What each adds to a model's size."""
_BEHIND, _AHEAD, _EXPLAINED = 1.15, 0.9, 0.25
"""The share of a polynomial's error that a first network must reach, for the search to go on. It must be
ahead if the polynomial leaves so little of the linear model's error, or only white noise."""


class Candidate(NamedTuple):
    linear: Estimate
    extras: Extras
    solution: Solution
    flaws: frozenset[str]

    @property
    def key(self) -> Hashable:
        return _key(self.linear, self.extras)

    @property
    def size(self) -> float:
        neurons, varying, affine, sensor = self.extras
        network = 3 + (neurons > _NEURONS) + (not affine) + 8 * sensor if neurons else 0
        paths = len(self.linear.paths) / 4 + (soonest(self.linear.paths) > 0)
        return self.linear.order + paths + network + 3 * varying + self.blemish

    @property
    def blemish(self) -> int:
        return sum(_FLAWS[flaw] for flaw in self.flaws)


def _key(linear: Estimate, extras: Extras) -> Hashable:
    return linear.order, frozenset(linear.paths), linear.lags_only, extras


def candidate(
    data: Data, linear: Estimate, extras: Extras, rng: np.random.Generator, rounds: int
) -> Candidate:
    objective = GeneralObjective(data, linear, extras)
    return _judged(linear, extras, solve(begin(objective, objective.initial(rng)), rounds))


def _judged(linear: Estimate, extras: Extras, solution: Solution, thorough: bool = False) -> Candidate:
    return Candidate(linear, extras, solution, flaws_of(solution, thorough))


def _typical_gain(solution: Solution) -> float:
    return float(np.median(solution.objective.gains(solution.z)))


def _best_first(candidates: list[Candidate]) -> list[Candidate]:
    """A smooth error counts as few samples, and then no gain in accuracy would pay for a network."""
    least = min((found.solution.misfit.rms for found in candidates if not found.flaws), default=np.inf)
    order = ranked(candidates, lambda found: found.solution.misfit, lambda found: found.size)
    return sorted(order, key=lambda found: found.solution.misfit.rms > 10 * least)


class Wanted(NamedTuple):
    """As given to `fit`. `order` and `delays`, with an entry for each input, are None if unknown."""

    kind: str
    order: int | None
    delays: tuple[int, ...] | None
    drift: bool = True


class Search:
    """For one output. The structure is chosen on `searched` samples or more, and then fitted to all."""

    def __init__(
        self, data: Data, wanted: Wanted, rng: np.random.Generator, report: Progress, searched: int = 0
    ) -> None:
        self.whole, (self.kind, self.order, self.delays, _), self.rng, self.report = data, wanted, rng, report
        part = data._replace(records=liveliest(data.records, max(SEARCHED, searched)))
        if size_of(part.records) < size_of(data.records):
            data = part._replace(trials=data.trials and part.steps == data.steps)
        self.data = data
        self.may_vary = self.kind != "linear" and data.trials and len(data.records) >= 3 and data.steps >= 20
        self.linears = LinearSearch(data.records, data.trials, data.controller, self.order, self.delays)
        self.polynomials = PolynomialSearch(self.linears)
        self.found: list[Candidate] = []

    @property
    def estimates(self) -> list[Estimate]:
        return self.linears.estimates

    @property
    def may_integrate(self) -> bool:
        return self.estimates[0].slowest > 0.97 or self.estimates[0].misfit.rms > 0.2

    def linear(self) -> Iterator[Candidate]:
        """The best linear model. If it starts the wrong way, the best that does not comes before it."""
        self.report(0.0, "searching linear models")
        agreeing = [model for model in self.estimates if not model.contrary][:1]
        for model in [*agreeing, self.estimates[0]] if self.estimates[0].contrary else agreeing:
            self._try(model, Extras())
            yield self.found[-1]

    def is_enough(self, solution: Solution) -> bool:
        """Whether no network could add to it."""
        return self.data.saturation is None and leaves_only_noise(solution, self.may_vary)

    def polynomial(self) -> Iterator[Solution]:
        """The likely ones, fitted to all the data."""
        self.report(0.1, "searching polynomial models")
        whole = self.whole
        for model in self.polynomials.likely:
            regression = Regression(whole.records, model.order, model.paths, whole.controller)
            if self.data is not whole:
                model = regression.refined(
                    regression.taken_over(model), 4, size_of(whole.records) < 5 * SEARCHED
                )
            if model.products and np.isfinite(model.misfit.rms):
                objective = PolynomialObjective(whole, regression, model)
                yield solve(begin(objective, objective.initial(self.rng)), 2)

    def nonlinear(self, bar: bool) -> Iterator[Candidate]:
        """The best structures with a network or a variation in time, if they beat the linear ones.

        If a sound polynomial is the `bar`, a first network must do well against one of its own structure.
        """
        if (guide := self.polynomials.guide) is not None:
            left = guide.misfit.rms / self.estimates[0].misfit.rms
            if bar or left < 0.8:
                self._imitate(guide)
            nearest = min((found.solution.misfit.rms for found in self.found), default=np.inf)
            needed = _AHEAD if left < _EXPLAINED or guide.misfit.colour < WHITE else _BEHIND
            if bar and self.data.saturation is None and nearest > needed * guide.misfit.rms:
                return
        self._orders()
        if (wider := self._changed(self.best, "paths")) is not None:
            self._try(wider[0], wider[1]._replace(neurons=_NEURONS))
        if self.best.extras != Extras():
            self._neighbours()
        if not self.best.extras.neurons and self.best.solution.misfit.colour > 0.5 and not hurried():
            self._insist(self.best)
        leading = itertools.takewhile(lambda found: found.extras != Extras(), _best_first(self.found))
        distinct: dict[Hashable, Candidate] = {}
        for found in leading:
            distinct.setdefault((found.linear.order, found.extras), found)
        best = list(distinct.values())[:2]
        yield from best
        # A spare state that lets one of them oscillate does the same in the other.
        yield from [x for x in distinct.values() if x.linear.order < min(y.linear.order for y in best)][:1]

    def other_gains(self, chosen: Solution) -> list[tuple[float, float]]:
        """The input gain of each structure that was tried, and its share of the evidence."""
        objective, units = chosen.objective, self.data.units
        assert isinstance(objective, Simulated)
        if objective.layout.mass:
            return []
        tried: list[tuple[Misfit, Callable[[], float]]]
        j, delay = objective.paths[0]

        def comparable(model: Estimate) -> bool:
            return model.paths[0].input == j and not model.also_waits(delay)

        ratio = units.y_scale / units.u_scale[j]
        if objective.layout.products:
            pairs = ((self.polynomials.regression(x.order, x.paths), x) for x in self.polynomials.models)
            tried = [
                (x.misfit, functools.partial(float, np.median(own.gains(x)) * ratio))
                for own, x in pairs
                if comparable(own.linear_part(x))
            ]
        elif objective.layout.neurons or objective.layout.terms:
            others = [each for each in self.found if comparable(each.linear)]
            tried = [(f.solution.misfit, functools.partial(_typical_gain, f.solution)) for f in others]
        else:
            models = filter(comparable, self.estimates)
            tried = [(model.misfit, functools.partial(float, model.num[0, 0] * ratio)) for model in models]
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
        if _key(linear, extras) in {found.key for found in self.found} or (self.found and hurried()):
            return
        text = f"trying order {linear.order}, delay {linear.paths[0].delay}"
        self.report(0.6 - 0.5 * 0.93 ** len(self.found), text)
        starts = 2 if extras.neurons else 1
        self.found += [candidate(self.data, linear, extras, self.rng, 6) for _ in range(starts)]

    def _imitate(self, guide: Narx) -> None:
        self.report(0.15, "starting a network from the best polynomial")
        regression = self.polynomials.regression(guide.order, guide.paths)
        linear = self._estimate(guide.order, guide.paths)
        for extras in {Extras(_NEURONS, varying) for varying in (False, self.may_vary)}:
            objective = GeneralObjective(self.data, regression.linear_part(guide), extras)
            start = begin(objective, imitation(objective, regression, guide, self.rng))
            self._try(linear, extras)
            if np.isfinite(start.misfit.rms):
                self.found.append(_judged(linear, extras, solve(start, 6)))

    def _insist(self, plain: Candidate) -> None:
        """What a model misses can pass for correlated noise, and the prior then prunes a young network."""
        extras = plain.extras._replace(neurons=_NEURONS)
        objective = GeneralObjective(self.data, plain.linear, extras)
        for _ in range(2):
            self.found.append(
                _judged(plain.linear, extras, solve(pretrained(objective, objective.initial(self.rng)), 6))
            )
        if self.best.extras.neurons:
            self._neighbours()

    def _estimate(self, order: int, paths: Paths | None = None, lags_only: bool | None = None) -> Estimate:
        matches = [
            model
            for model in self.estimates
            if model.order == order
            and set(paths or model.paths) == set(model.paths)
            and lags_only in (None, model.lags_only)
        ]
        return (
            best_first(matches)[0]
            if matches
            else self.linears.estimate(order, paths or self.estimates[0].paths)
        )

    def _orders(self) -> None:
        """A linear model spends poles and delay on a nonlinearity, so both are searched again.

        If the best polynomial shows none, two orders do: its own, and the two states that friction needs.
        """
        linear = self.estimates[0].order
        highest = max(model.order for model in self.estimates)
        bent = any(x.products for x in self.polynomials.models[:1]) or self.may_vary
        for order in [self.order] if self.order else range(1, max(highest, 2) + 1):
            likely = not self.found or (
                (bent or bool(self.best.extras.neurons)) and order <= self.best.linear.order + 1
            )
            if not likely and order not in (2, linear):
                continue
            model = self._estimate(order)
            if self.found and model.misfit.rms > 10:  # Too few states to be stable in the loop.
                continue
            at_once = later(model.paths, 0 if self.delays else -soonest(model.paths))
            for each, varying in itertools.product(
                (self._estimate(order, at_once), model), {False, self.may_vary}
            ):
                self._try(each, Extras(_NEURONS, varying))

    def _neighbours(self) -> None:
        """Change one thing at a time, for as long as that helps."""
        for _ in range(4):
            before = self.best.key
            for change in ("affine", "lags", "lower", "sensor", "varying", "network", "paths"):
                if (other := self._changed(self.best, change)) is not None:
                    self._try(*other)
                timings = retimed(self.best.linear.paths, self.estimates[0].paths, self.linears.longest)
                for paths in timings if change == "lags" and not self.delays else ():
                    self._try(self._estimate(self.best.linear.order, paths), self.best.extras)
            if self.best.key == before or hurried():
                break

    def _changed(self, found: Candidate, change: str) -> tuple[Estimate, Extras] | None:
        linear, extras = found.linear, found.extras
        if change == "paths" and not self.delays:
            # An input that acts only through a square or a product has no linear path.
            kept = linear.paths if found.solution.misfit.rms < 0.9 else ()
            objective, z, _, quality = found.solution
            missed = missed_paths(self.data.records, linear.paths, objective.residual(z), quality.colour)
            new = [path for path in missed if path.input not in inputs_of(kept)]
            return (self._estimate(linear.order, (*kept, *new)), extras) if new else None
        if change == "lower" and linear.order > 2 and not self.order:
            return self._estimate(linear.order - 1, linear.paths), extras
        if change == "lags":
            return self._estimate(linear.order, linear.paths, not linear.lags_only), extras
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
        self.report(done, "fitting the best structure")
        known = [found for found in self.found if found.key == chosen.key]
        rivals = restarted(self.data, linear, extras, self.rng, 10, known)
        left = rivals[0].solution.misfit
        if (
            extras.neurons
            and _PLENTY < left.rms < 0.01
            and left.colour > 0.5
            and not (rivals[0].solution.exact or hurried())
        ):
            self.report(done, "trying a larger network")
            larger = restarted(self.data, linear, extras._replace(neurons=_MORE_NEURONS), self.rng, 3)
            rivals = larger if _best_first([rivals[0], larger[0]])[0] is larger[0] else rivals
        if self.data is self.whole:
            return rivals
        self.report(done, "fitting all the data")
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
    for _ in range(missing):
        if found and (min(each.solution.misfit.rms for each in found) < _PLENTY or hurried()):
            break
        found.append(candidate(data, linear, extras, rng, 6))
    found = _best_first(found)[: 1 if found[1:] and hurried() else max(2, 2 * starts // 3)]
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
