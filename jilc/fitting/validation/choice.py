"""Choose among built-in models on held-out data: the simplest that no other clearly beats."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jilc.errors import InputError
from jilc.fitting.data.records import Record, rms
from jilc.fitting.findings import error_of
from jilc.fitting.linear import arx
from jilc.fitting.linear.estimate import Estimate
from jilc.fitting.linear.search import longest_delay
from jilc.fitting.nonlinear.general import Extras, GeneralObjective
from jilc.fitting.nonlinear.mass import fit_mass
from jilc.fitting.nonlinear.search import Candidate, Progress, Search, flaws_of
from jilc.fitting.nonlinear.simulated import Data
from jilc.fitting.nonlinear.solver import Solution, rated_at
from jilc.fitting.validation.split import Split

CLEARLY, SLIGHTLY = 0.85, 0.97
"""The share of the held-out error that a more complex model must reach, and that a plain ARX model must."""
_LOW_ORDER, _LUCK = 4, 0.9
"""Among many ARX models of higher orders, one gets down to this share of a sound model's error by chance."""
WHITE = 0.15
"""The correlation of neighbouring residuals below which they are the sensor's noise."""
_PRICES = {"wild": 3.0, "restless": 3.0, "contrary": 1.3}
"""By what factor a model with a flaw must beat one without."""


class Option(NamedTuple):
    """`solutions` is a fit and then its rivals. `error` is on the held-out data or, without any, its own."""

    solutions: list[Solution]
    flaws: frozenset[str]
    error: float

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
    """

    option: Option
    others: Sequence[tuple[float, float]] = ()
    arx_error: float = np.inf
    closest: float = np.inf
    refitted: bool = False


def choose(
    data: Data,
    split: Split,
    kind: str,
    order: int | None,
    delay: int | None,
    rng: np.random.Generator,
    tell: Progress,
    searched: int,
) -> Choice:
    def option(solutions: list[Solution], flaws: frozenset[str]) -> Option:
        own = solutions[0].misfit.rms * solutions[0].objective.scale
        return Option(solutions, flaws, error_of(split.held_out(solutions[0])) if split.checks else own)

    search, best, closest = Search(data, kind, order, delay, rng, tell, searched), None, np.inf
    for found in _options(search, option):
        closest = min(closest, found.solutions[0].misfit.rms * float(data.units.y_scale))
        if best is None or found.price < (CLEARLY * best.price if split.checks else best.price):
            best = found
        if found.solutions[0].exact and best is found:
            return Choice(best)
    assert best is not None
    tell(0.75, "comparing with ARX models")
    plain = _as_good_as_arx(search, split, best.error) if split.checks else None
    arx_error = np.inf
    if plain is not None:
        # Its own fit by the simulation error is the better model, unless the held-out data say otherwise.
        pair = [option([s], flaws_of(s)) for s in _as_solutions(data, plain, rng)]
        arx_error = pair[0].error
        other = pair[1] if SLIGHTLY * pair[1].error <= pair[0].error else pair[0]
        if kind in ("auto", "linear") and other.error < SLIGHTLY * best.error:
            best = other
    return Choice(best, search.other_gains(best.solutions[0]), arx_error, closest)


def _options(search: Search, option: Callable[[list[Solution], frozenset[str]], Option]) -> Iterator[Option]:
    """From the simplest on."""

    def finished(found: Candidate) -> Option:
        rivals = search.finished(found)
        return option([each.solution for each in rivals], rivals[0].flaws)

    kind, data = search.kind, search.whole
    if kind in ("auto", "linear"):
        yield from map(finished, search.linear())
    if kind == "mass" or (kind == "auto" and search.order in (None, 2) and search.may_integrate):
        search.tell(0.1, "trying a mass with friction")
        delays = range(min(longest_delay(data.records), 12) + 1) if search.delay is None else [search.delay]
        if (mass := fit_mass(data, delays, search.rng, insist=kind == "mass")) is not None:
            yield option([mass], frozenset())
            if mass.misfit.colour < WHITE:  # Any force that it lacked would have made the position drift.
                return
        elif kind == "mass":
            raise InputError('The output shows no acceleration, so no mass can be fitted. Use model="auto".')
    if kind in ("auto", "nonlinear"):
        for found in search.nonlinear():
            yield (done := finished(found))
            if not done.flaws & {"wild", "restless"}:
                break


def _as_good_as_arx(search: Search, split: Split, error: float) -> Estimate | None:
    """If an ARX model beats `error` on the held-out data, the simplest linear model that is about as good."""
    data, order, delay = search.whole, search.order, search.delay
    delays = range(longest_delay(data.records) + 1) if delay is None else [delay]
    models = arx.arx_estimates(data.records, [order] if order else arx.ORDERS, delays, data.controller)
    checks, scale = data.units.normalised(split.checks), float(data.units.y_scale)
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
    theta, errors = np.concatenate([model.den[1:], model.num, [model.offset]]), []
    for record, known in zip(checks, seen, strict=True):
        known = max(known - model.delay, 5, model.order)
        if known + model.delay >= len(record.y):
            return np.inf
        errors.append(
            arx.Equation([record], model.order, model.delay, data.controller).run(theta, known)[known:]
        )
    return rms(np.concatenate(errors))


def _as_solutions(data: Data, plain: Estimate, rng: np.random.Generator) -> Iterator[Solution]:
    for model in (plain, arx.polished(plain, data.records, data.controller)):
        objective = GeneralObjective(data, model, Extras())
        yield rated_at(objective, objective.initial(rng))
