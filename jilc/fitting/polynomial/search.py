"""Rank polynomial models of one output, over the plausible orders, paths and delays."""

import functools
import itertools
from collections.abc import Iterator

import numpy as np

from jilc.fitting.data.paths import Paths, inputs_of, later, latest, retimed, soonest
from jilc.fitting.data.records import size_of
from jilc.fitting.linear.estimate import Estimate, best_first
from jilc.fitting.linear.search import LinearSearch
from jilc.fitting.patience import hurried
from jilc.fitting.polynomial.regression import Narx, Regression, simplest_first
from jilc.fitting.validation.nonlinearity import WHITE, missed_paths
from jilc.fitting.validation.residuals import ROUND_OFF

_MOST_LAGS = 6
"""Unless a linear model needs more."""


def _plainest(models: list[Narx]) -> Narx | None:
    """Of those near the first, the one with the fewest lags. It is the safest away from the data."""
    near = [x for x in models if x.misfit.rms < 1.25 * models[0].misfit.rms]
    return min(near, key=lambda x: x.order, default=None)


class PolynomialSearch:
    """A linear model spends poles and delay on a nonlinearity, so both are searched again."""

    def __init__(self, linears: LinearSearch) -> None:
        self.linears = linears
        self._found: dict[tuple[int, Paths], Narx] = {}

    def regression(self, order: int, paths: Paths) -> Regression:
        return Regression(self.linears.records, order, paths, self.linears.controller)

    @functools.cached_property
    def models(self) -> list[Narx]:
        """Best first. None of them diverges on the records."""
        linears, linear = self.linears, self.linears.estimates[0]
        shortest = min(len(y) for _, y in linears.records)
        supported = min(size_of(linears.records) // (10 * (len(linear.paths) + 1)), shortest // 3)
        orders = range(1, max(min(max(_MOST_LAGS, linear.order), supported), 1) + 1)
        for order in [linears.order] if linears.order else orders:
            if self._found and order > self._best.order + self._reach and order not in (2, linear.order):
                continue
            for paths in self._timings(order):
                self._try(order, paths)
            if order <= 2 or linears.order:
                self._widen()
        for _ in range(0 if linears.fixed else 4):
            best = self._best
            for paths in retimed(best.paths, linear.paths, linears.longest):
                # A late start and a spare lag can stand in for each other.
                for order in {best.order, linears.order or max(best.order - 1, 1)}:
                    self._try(order, paths)
            if self._best is best:
                break
        return [x for x in simplest_first(list(self._found.values())) if np.isfinite(x.misfit.rms)]

    @property
    def guide(self) -> Narx | None:
        """The one to start a network from. A network needs fewer lags, and each costs it much more."""
        most = max(self.linears.estimates[0].order, 2)
        return _plainest([x for x in self.models if x.products and x.order <= most])

    @property
    def likely(self) -> list[Narx]:
        """The two best, unless they are linear. One with fewer lags that is nearly as good comes first."""
        best = list(itertools.takewhile(lambda x: x.products, self.models[:2]))
        plain = _plainest([x for x in self.models if x.products and x.early <= best[0].early] if best else [])
        return [plain, *(x for x in best if x is not plain)] if plain else []

    @property
    def _best(self) -> Narx:
        return simplest_first(list(self._found.values()))[0]

    @property
    def _reach(self) -> int:
        """How many more lags are worth a try. Poles come in pairs."""
        return 1 if self._best.misfit.colour < WHITE else 2

    def _linear(self, order: int, paths: Paths | None = None) -> Estimate | None:
        alike = [
            x for x in self.linears.estimates if x.order == order and set(paths or x.paths) == set(x.paths)
        ]
        return best_first(alike)[0] if alike else None

    def _timings(self, order: int) -> Iterator[Paths]:
        if self._found and order > 2:
            yield self._best.paths
        paths = (self._linear(order) or self.linears.estimates[0]).paths
        yield paths
        if order <= 2 and not self.linears.fixed:
            yield later(paths, -soonest(paths))

    def _widen(self) -> None:
        """An input that acts only through a square or a product has no linear path."""
        best = self._best
        if self.linears.fixed or not ROUND_OFF < best.misfit.rms < np.inf:
            return
        error = self.regression(best.order, best.paths).error(best)
        kept = best.paths if best.misfit.rms < 0.9 else ()
        missed = missed_paths(self.linears.records, best.paths, error, best.misfit.colour)
        if new := [path for path in missed if path.input not in inputs_of(kept)]:
            self._try(best.order, (*kept, *new))

    def _try(self, order: int, paths: Paths) -> None:
        known = any(order == other and set(paths) == set(own) for other, own in self._found)
        fits = latest(paths) + order < min(len(y) for _, y in self.linears.records)
        if not self._found or (fits and not known and self._best.misfit.rms > ROUND_OFF and not hurried()):
            below = [x for x in self._found.values() if x.order < order and x.paths == paths and x.products]
            lower = simplest_first(below)[0] if below else None
            self._found[order, paths] = self.regression(order, paths).fitted(
                self._linear(order, paths), lower
            )
