"""Choose among one output's built-in models on held-out data: the simplest that none clearly beats."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jilc.errors import InputError
from jilc.fitting.data.paths import Paths, later, latest
from jilc.fitting.data.preparation import slowness
from jilc.fitting.data.records import Record, Units, alone, are_trials, rms, saturation, size_of
from jilc.fitting.data.selection import MOST_FITTED, segments
from jilc.fitting.drift import without_drift
from jilc.fitting.findings import Runs, error_of
from jilc.fitting.linear.arx import Equation, from_arx, polished
from jilc.fitting.linear.delays import best_for_arx
from jilc.fitting.linear.estimate import Estimate
from jilc.fitting.models.general import WARM_UP
from jilc.fitting.nonlinear.general import Extras, GeneralObjective, StableObjective
from jilc.fitting.nonlinear.mass import fit_mass
from jilc.fitting.nonlinear.search import Candidate, Progress, Search, Wanted
from jilc.fitting.nonlinear.simulated import Data, Simulated
from jilc.fitting.nonlinear.solver import Solution, begin, rated_at, solve
from jilc.fitting.patience import hurried
from jilc.fitting.validation.nonlinearity import WHITE
from jilc.fitting.validation.probes import flaws_of
from jilc.fitting.validation.split import Split

CLEARLY, SLIGHTLY = 0.85, 0.97
"""The share of the held-out error that a more complex model must reach, and that a plain ARX model must."""
_LOW_ORDER, _LUCK = 4, 0.9
"""Among many ARX models of higher orders, one gets down to this share of a sound model's error by chance."""
_ARX_ORDERS, _MOST_ARX_TERMS = (1, 2, 3, 4, 5, 6, 8, 10, 14, 20), 160
_PRICES = {
    "runaway": 1e6,
    "wild": 3.0,
    "restless": 3.0,
    "unstable": 3.0,
    "contrary": 1.3,
    "narrow": 1.3,
    "vague": 1.3,
}
"""By what factor a model with a flaw must beat one without."""
_WITH_LINEAR = ("auto", "linear", "polynomial")
_UNSOUND = {"runaway", "wild", "restless"}


class Option(NamedTuple):
    """`solutions` is a fit and then its rivals. `error` is on the held-out data or, without any, its own."""

    solutions: list[Solution]
    flaws: frozenset[str]
    error: float
    held_out: list[Runs]

    @property
    def price(self) -> float:
        return self.error * max((_PRICES.get(flaw, 1.0) for flaw in self.flaws), default=1.0)


class Choice(NamedTuple):
    """The model that is returned.

    Attributes:
        others: the input gain of other structures, each with its weight as an explanation of the data.
        arx_error: the held-out error of a plain ARX model, if that is a rival.
        closest: the least error of any candidate on the fitted records.
        refitted: whether it was fitted to the held-out data too.
        drift: how far the output drifted. The `split` holds the data without that.
    """

    option: Option
    split: Split
    others: Sequence[tuple[float, float]] = ()
    arx_error: float = np.inf
    closest: float = np.inf
    refitted: bool = False
    drift: float = 0.0


def choose(
    wanted: Wanted, dt: float | None, split: Split, rng: np.random.Generator, report: Progress
) -> Choice:
    def option(solutions: list[Solution], flaws: frozenset[str]) -> Option:
        runs = split.scored(solutions[0])
        flaws |= {"runaway"} if any(split.runaways(solutions[0].plant)) else set()
        return Option(solutions, flaws, error_of(runs[0]) if split.checks else rms(solutions[0].errors), runs)

    long = size_of(split.kept) > MOST_FITTED
    length = int(np.clip(10 * slowness(split.kept), 2000, MOST_FITTED // 4)) if long else 0
    data, best, closest = _data(split, length, dt), None, np.inf
    search = Search(data, wanted, rng, report, length)
    if wanted.drift and wanted.kind != "mass" and split.controller is None:
        report(0.0, "searching linear models")
        if (level := without_drift(split, search)) is not None:
            return choose(wanted._replace(drift=False), dt, level[0], rng, report)._replace(drift=level[1])
    for found in _options(search, option):
        closest = min(closest, rms(found.solutions[0].errors))
        if best is None or found.price < (CLEARLY * best.price if split.checks else best.price):
            best = found
        if found.solutions[0].exact and best is found:
            return Choice(best, split)
    assert best is not None
    report(0.75, "comparing with ARX models")
    plain = _as_good_as_arx(search, split, best) if split.checks and not hurried() else None
    arx_error = np.inf
    if plain is not None:
        # Its own fit by the simulation error is the better model, unless the held-out data say otherwise.
        pair = [option([s], flaws_of(s)) for s in _as_solutions(data, plain, rng)]
        *costs, bar = (x.price if x.flaws & {"unstable", "runaway"} else x.error for x in (*pair, best))
        arx_error, better = costs[0], int(SLIGHTLY * costs[1] <= costs[0])
        if wanted.kind in _WITH_LINEAR and costs[better] < SLIGHTLY * bar:
            best = pair[better]
    return Choice(best, split, search.other_gains(best.solutions[0]), arx_error, closest)


def _data(split: Split, length: int, dt: float | None) -> Data:
    """A long log gives segments of this `length`."""
    kept, controller = alone(split.kept), split.controller
    records, units = segments(kept, length), Units.of(kept)
    if controller is not None:
        ratio = units.y_scale / units.u_scale[:, None]
        controller = controller._replace(C=ratio * controller.C, D=ratio * controller.D)
    trials = are_trials(kept) and len(records[0].y) == len(kept[0].y)
    return Data(units.normalised(records), units, trials, saturation(records), dt, controller)


def _options(search: Search, option: Callable[[list[Solution], frozenset[str]], Option]) -> Iterator[Option]:
    """From the simplest on."""

    def finished(found: Candidate) -> Option:
        rivals = search.finished(found)
        return option([each.solution for each in rivals], rivals[0].flaws)

    kind, data = search.kind, search.whole
    if kind in _WITH_LINEAR:
        for done in map(finished, search.linear()):
            if done.flaws & {"unstable", "runaway"} and (
                stable := _stabilised(done.solutions[0], search.rng)
            ):
                yield option([stable], flaws_of(stable))
            yield done
    if kind == "mass" or (
        kind == "auto" and search.order in (None, 2) and search.may_integrate and not hurried()
    ):
        search.report(0.1, "trying a mass with friction")
        shifts = range(1 if search.delays else min(search.linears.longest, 12) + 1)
        timings = [later(search.linears.direct, shift) for shift in shifts]
        if (mass := fit_mass(data, timings, search.rng, insist=kind == "mass")) is not None:
            yield option([mass], frozenset())
            if mass.misfit.colour < WHITE:  # Any force that it lacked would have made the position drift.
                return
        elif kind == "mass":
            raise InputError('The output shows no acceleration, so no mass can be fitted. Use model="auto".')
    if kind in ("linear", "mass") or (
        kind == "auto" and (search.is_enough(search.best.solution) or hurried())
    ):
        return
    sound, least = False, min((x.misfit.rms for x in search.polynomials.models[:1]), default=0.0)
    for solution in search.polynomial() if kind != "nonlinear" else ():
        # A dead time that no linear model shows may stand for a first response that is merely small.
        late = kind == "auto" and _delay(solution) > _delay(search.best.solution)
        yield (done := option([solution], flaws_of(solution) | ({"vague"} if late else set())))
        if not done.flaws & _UNSOUND:
            sound |= (clear := not done.flaws & {"narrow", "vague"})
            if clear and search.is_enough(solution):
                return
            if solution.misfit.rms < 1.05 * least or hurried():
                break
    if kind == "polynomial" or (kind == "auto" and hurried()):
        return
    for found in search.nonlinear(bar=sound):
        yield (done := finished(found))
        if not done.flaws & _UNSOUND or hurried():
            break


def _delay(solution: Solution) -> int:
    assert isinstance(solution.objective, Simulated)
    return solution.objective.paths[0].delay


def _stabilised(unstable: Solution, rng: np.random.Generator) -> Solution | None:
    assert isinstance(unstable.objective, GeneralObjective)
    if unstable.objective.data.controller is not None:
        return None
    objective = StableObjective(unstable.objective.data, unstable.objective.linear, Extras())
    found = solve(begin(objective, objective.initial(rng)), 6)
    return found if np.isfinite(found.misfit.rms) else None


def _arx_models(search: Search, paths: Paths) -> Iterator[Estimate]:
    """Of each order: with every input acting at once, and with the delays of `paths` that predict best."""
    records, linears = search.whole.records, search.linears
    shortest = min(len(y) for _, y in records)
    for order in [search.order] if search.order else _ARX_ORDERS:
        skipped = order + (latest(linears.direct) if search.delays else linears.longest)
        terms = min((size_of(records) - skipped * len(records)) // 2, _MOST_ARX_TERMS) // order
        if order > shortest // 3 or skipped >= shortest or len(paths) >= terms:
            continue
        timed = [] if search.delays else [best_for_arx(linears.records, order, paths, linears.longest)]
        for each in dict.fromkeys([linears.direct, *timed]):
            if (
                len(each) < terms
                and (model := from_arx(records, order, each, search.whole.controller, 0)).misfit.rms < 1e3
            ):
                yield model


def _as_good_as_arx(search: Search, split: Split, best: Option) -> Estimate | None:
    """If an ARX model beats `best` on the held-out data, the simplest linear model that is about as good."""
    data, error, objective = search.whole, best.error, best.solutions[0].objective
    assert isinstance(objective, Simulated)
    models = list(_arx_models(search, objective.paths))
    checks, scale = data.units.normalised(alone(split.checks)), float(data.units.y_scale)
    errors = [scale * _held_out(model, checks, split.seen, data) for model in models]
    bars = [error * (SLIGHTLY if model.order <= _LOW_ORDER else _LUCK) for model in models]
    least = min((own for own, bar in zip(errors, bars, strict=True) if own < bar), default=None)
    if least is None:
        return None
    if search.data is data:
        models = [model for model in search.estimates if not model.lags_only] + models
    bar = min(least / SLIGHTLY, SLIGHTLY * error)
    return next(model for model in models if scale * _held_out(model, checks, split.seen, data) <= bar)


def _held_out(model: Estimate, checks: Sequence[Record], seen: Sequence[int], data: Data) -> float:
    """As `Split.held_out` would find it, but with nothing to compile."""
    errors, wait = [], latest(model.paths)
    for record, known in zip(checks, seen, strict=True):
        known = max(known - wait, WARM_UP, model.order)
        if known + wait >= len(record.y):
            return np.inf
        equation = Equation([record], model.order, model.paths, data.controller)
        errors.append(equation.run(model.coefficients, known)[0][0][known:])
    return rms(np.concatenate(errors))


def _as_solutions(data: Data, plain: Estimate, rng: np.random.Generator) -> Iterator[Solution]:
    for model in (plain, polished(plain, data.records, data.controller)):
        objective = GeneralObjective(data, model, Extras())
        yield rated_at(objective, objective.initial(rng))
