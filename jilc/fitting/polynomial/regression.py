"""Fit y(t) = Σ weight·term(past y, past u) by its free run, with nothing to compile.

Around a run, the equations of all the samples are one banded triangular system. Solving it corrects the run,
as by Newton, and turns each term into its effect on the run, which leaves a linear regression. Around the
measured output and with no weights yet, that regression is plain least squares, one step ahead.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from jilc.fitting.data.paths import Paths
from jilc.fitting.data.records import Record, firsts, outputs, rms
from jilc.fitting.least_squares import least_squares
from jilc.fitting.linear.arx import Equation
from jilc.fitting.linear.estimate import Estimate, starts_of
from jilc.fitting.patience import hurried
from jilc.fitting.polynomial.terms import ONE, Term, linear_terms, possible_products, selected
from jilc.fitting.shapes import Matrix, Series, Vector
from jilc.fitting.validation.residuals import ROUND_OFF, Misfit, misfit, ranked, whitened
from jilc.plants.linear.systems import Matrices

Rows = Float[np.ndarray, "rows T"]

_UNRATED = Misfit(np.inf, 0.0, np.inf, 1.0, 1, 0.0)
_STEPS = ((0.0, 1.0), (3e-3, 1.0), (3e-3, 0.3), (0.1, 0.3))
"""The damping and the length of each step that is tried. A spare lag needs the damping."""


class Narx(NamedTuple):
    """A polynomial model of one output, on some records.

    Attributes:
        weights: of the linear terms, and then of the `products`.
        starts: the state of each record, as in an `Estimate`. Signals are zero before it.
        drift: the weights of any trends, which add to the run.
        run: its output on the aligned records, end to end. It is only a guess until there is a `misfit`.
        early: whether its input gain is tiny or changes sign, as it does if it starts before the plant.
    """

    order: int
    paths: Paths
    products: tuple[Term, ...]
    weights: Vector
    starts: Matrix
    drift: Vector
    run: Series
    misfit: Misfit = _UNRATED
    early: bool = False

    @property
    def terms(self) -> tuple[Term, ...]:
        return (*linear_terms(self.order, len(self.paths)), *self.products)

    @property
    def size(self) -> float:
        parts = (len(self.paths) + len(self.products)) / 4
        return self.order + parts + (self.paths[0].delay > 0) + 8 * self.early


def as_narx(linear: Estimate, paths: Paths | None = None) -> Narx:
    """To be taken over by a `Regression`. `paths` are its own, in another order."""
    num = linear.num[[linear.paths.index(path) for path in paths or linear.paths]]
    weights = np.concatenate([-linear.den[1:], num.ravel(), [linear.offset]])
    return Narx(linear.order, paths or linear.paths, (), weights, linear.starts, np.zeros(0), np.zeros(0))


def turns(gains: Series, share: float = 0.01) -> bool:
    """Whether more than this share of the gains has the other sign."""
    return bool(min(np.mean(gains > 0), np.mean(gains < 0)) > share)


def simplest_first(models: Sequence[Narx]) -> list[Narx]:
    return ranked(models, lambda model: model.misfit, lambda model: model.size)


def values_of(terms: Sequence[Term], signals: Rows) -> Rows:
    found = np.empty((len(terms), signals.shape[1]))
    for row, (first, second, third) in zip(found, terms, strict=True):
        np.multiply(signals[first] * signals[second], signals[third], out=row)
    return found


def slopes_of(model: Narx, signals: Rows) -> Rows:
    """Of the next output, by each signal."""
    count = len(signals)
    slopes = np.repeat(model.weights[:count, None], signals.shape[1], axis=1)
    for (a, b, c), weight in zip(model.products, model.weights[count:], strict=True):
        for own, one, other in ((a, b, c), (b, a, c), (c, a, b))[: 2 + (c != ONE)]:
            slopes[own] += weight * signals[one] * signals[other]
    return slopes[:-1]


class Regression:
    """One order and set of paths on some records. `trends` has a row for each shape that a drift may take."""

    def __init__(
        self,
        records: Sequence[Record],
        order: int,
        paths: Paths,
        controller: Matrices | None = None,
        trends: Rows | None = None,
    ) -> None:
        self.order, self.paths, self._closed = order, paths, controller is not None
        self._loop = Equation(records, order, paths, controller)
        self.records = records = self._loop.records
        self.y, self.first = outputs(records), firsts(records)
        self.trends = np.zeros((0, len(self.y))) if trends is None else trends
        self._step = np.concatenate([np.arange(len(y)) for _, y in records])
        self._edges, self._record = np.flatnonzero(self.first)[1:], np.cumsum(self.first) - 1
        self._u = np.vstack([np.vstack([u, u[-1]]) for u, _ in records]).T
        self._pulses = (self._step[None] == np.arange(order)[:, None]).astype(float)

    def _lagged(self, rows: Rows, lag: int) -> Rows:
        return np.roll(rows, lag, axis=-1) * (self._step >= lag)

    def inputs(self, run: Series) -> Rows:
        """A controller pulls the run towards the measured output."""
        if not self._closed:
            return self._u
        errors, loop = np.split(self.y - run, self._edges), self._loop
        return self._u + np.hstack(
            [[scipy.signal.lfilter(x, loop.memory, error) for x in loop.actions] for error in errors]
        )

    def signals(self, run: Series) -> Rows:
        """With the constant last."""
        channels = np.vstack([run, self.inputs(run)])
        lags = np.stack([self._lagged(channels, 1 + lag) for lag in range(self.order)], axis=1)
        return np.vstack([lags.reshape(-1, len(run)), ~self.first])

    def effects(self, model: Narx, signals: Rows, pushes: Rows) -> tuple[Rows, Rows]:
        """How the run moves if these are added to its equations, and how it moves with a record's start."""
        n, memory = self.order, self._loop.memory
        slopes = slopes_of(model, signals).reshape(-1, n, len(self.y))
        parts = [(np.vstack([np.ones(len(self.y)), -slopes[0]]), memory, 0)]
        if self._closed:
            parts += [(*pair, 1) for pair in zip(slopes[1:], self._loop.actions, strict=True)]
        # The unknown is the run's change over the controller's denominator, which keeps the system banded.
        band = np.zeros((n + max(len(taps) for _, taps, _ in parts), len(self.y)))
        for rows, taps, late in parts:
            for lag in np.flatnonzero(taps):
                band[late + lag : late + lag + len(rows)] += taps[lag] * rows
        band *= self._step[None] >= np.arange(len(band))[:, None]
        sides = np.vstack([pushes, self._pulses]).T
        found = scipy.linalg.lapack.dtbtrs(band[::-1], sides, trans="T", overwrite_b=True)[0].T
        if self._closed:
            found = sum(tap * self._lagged(found, lag) for lag, tap in enumerate(memory))
        return found[:-n], found[-n:]

    def _defect(self, model: Narx, signals: Rows) -> Series:
        """By how much the run falls short of its own equations."""
        count = len(signals)
        total = model.weights[:count] @ signals + model.weights[count:] @ values_of(model.products, signals)
        return total + self._from_starts(self._pulses, model.starts) - model.run

    def _from_starts(self, free: Rows, starts: Matrix) -> Series:
        return np.einsum("kt,tk->t", free, starts[self._record])

    def _beside_starts(self, free: Rows, rows: Rows, colour: float) -> tuple[Matrix, list[Matrix]]:
        """Whitened columns without what each record's start explains, and those starts."""
        frees, blocks = (np.split(whitened(x.T, self.first, colour), self._edges) for x in (free, rows))
        starts = [starts_of(x, [block])[0] for x, block in zip(frees, blocks, strict=True)]
        return np.vstack([b - x @ s for b, x, s in zip(blocks, frees, starts, strict=True)]), starts

    def error(self, model: Narx) -> Series:
        return self.y - model.run - model.drift @ self.trends

    def rated(self, model: Narx) -> Narx:
        """With its true free run, from the guess that it holds. One that does not settle stays unrated."""
        model = model._replace(misfit=_UNRATED)
        for _ in range(20):
            signals = self.signals(model.run)
            (change,), _ = self.effects(model, signals, self._defect(model, signals)[None])
            # Behind a stretch that is sensitive, the correction is wild until that stretch has settled.
            if not np.median(np.abs(change)) < 1e3:
                break
            model, size = model._replace(run=model.run + np.clip(change, -1, 1)), rms(change)
            if size < 1e-3 * min(rms(self.error(model)), 1) + ROUND_OFF / 10:
                free = len(model.weights) + model.starts.size + len(model.drift)
                price = (free + 2 * len(model.products)) / 2 * np.log(len(self.y))
                return model._replace(misfit=misfit(self.error(model), self.first, free, price))
        return model

    def _stepped(self, model: Narx, others: Sequence[Term] = (), frozen: bool = False) -> Iterator[Narx]:
        """A step by Gauss and Newton, and shorter ones. With `others`, it chooses the products anew.

        If the weights are `frozen`, only the starts and the drift move.
        """
        signals, quality = self.signals(model.run), model.misfit
        terms = [] if frozen else list(dict.fromkeys([*model.terms, *others]))
        pushes = np.vstack([values_of(terms, signals), self._defect(model, signals)])
        effects, free = self.effects(model, signals, pushes)
        if not max(np.abs(effects).max(), np.abs(free).max()) < 1e30:
            return
        rows, count = np.vstack([self.trends, effects[:-1]]), len(self.trends)
        old = np.concatenate([model.drift, model.weights, np.zeros(len(others))])[: len(rows)]
        missed = self.error(model) - effects[-1]
        columns, starts = self._beside_starts(free, np.vstack([rows, missed]), quality.colour)
        columns, missed, used = columns[:, :-1], columns[:, -1], np.arange(len(rows))
        if others:
            fixed = count + len(signals)
            chosen = _chosen(terms[len(signals) :], columns, missed + columns @ old, fixed, model)
            used = np.append(np.arange(fixed), fixed + np.array(chosen, int))
        dropped = np.where(np.isin(np.arange(len(old)), used), 0, -old)
        sizes = np.sqrt(np.einsum("ij,ij->j", columns, columns))[used]
        square = np.asarray(
            np.linalg.qr(np.column_stack([columns[:, used], missed - columns @ dropped]), "r")
        )
        for damping, share in _STEPS:
            change, damped = dropped.copy(), np.vstack([square[:, :-1], damping * np.diag(sizes)])
            if len(used):
                change[used] = least_squares(damped, np.pad(square[:, -1], (0, len(used))))
            moved = share * np.array([each[:, -1] - each[:, :-1] @ change for each in starts])
            run = (
                model.run
                + effects[-1]
                + share * change[count:] @ effects[:-1]
                + self._from_starts(free, moved)
            )
            new = old + share * change
            step = model._replace(starts=model.starts + moved, drift=new[:count], run=run)
            if not frozen:
                kept = [k for k in range(len(terms)) if k < len(signals) or new[count + k]]
                products = tuple(terms[k] for k in kept[len(signals) :])
                step = step._replace(products=products, weights=new[count:][kept])
            yield step

    def refined(self, model: Narx, steps: int, grow: bool = False, frozen: bool = False) -> Narx:
        """Of a rated model. If it is to `grow`, its products are chosen anew at each step."""
        others = possible_products(self.order, len(self.paths)) if grow else []
        with np.errstate(all="ignore"):
            for _ in range(steps if ROUND_OFF < model.misfit.rms < np.inf else 0):
                tried = map(self.rated, self._stepped(model, others, frozen))
                better = next((x for x in tried if simplest_first([model, x])[0] is x), model)
                gain = model.misfit.white / better.misfit.white
                model, alike = better, set(better.products) == set(model.products)
                if (alike and gain < 1.005) or model.misfit.rms < ROUND_OFF or (grow and hurried()):
                    break
        return model

    def _blank(self) -> Narx:
        weights = np.zeros(self.order * (1 + len(self.paths)) + 1)
        starts = np.zeros((len(self.records), self.order))
        return Narx(self.order, self.paths, (), weights, starts, np.zeros(len(self.trends)), self.y)

    def fitted(self, linear: Estimate | None, lower: Narx | None = None, grow: bool = True) -> Narx:
        """From least squares, a `linear` estimate of this structure or a `lower` order, whichever runs best.

        Noise biases least squares, and a spare pole can make its free run unstable. A linear start is far
        from a plant that is very bent.
        """
        others = possible_products(self.order, len(self.paths)) if grow else []
        seen, model = [self._blank()], self._blank()
        with np.errstate(all="ignore"):
            for _ in range(3):
                model = next(self._stepped(model, others), model)
                seen.append(self.rated(model))
        if linear is not None:
            seen.append(self.taken_over(as_narx(linear, self.paths)))
        if lower is not None:
            seen.append(self.taken_over(_with_lags(lower, self.order)))
        model = self.refined(simplest_first(seen)[0], 8, grow)
        if not np.isfinite(model.misfit.rms):
            return model
        slopes = slopes_of(model, self.signals(model.run))[self.order : 2 * self.order]
        return model._replace(early=turns(slopes[0]) or rms(slopes[0]) < 0.03 * max(map(rms, slopes)))

    def taken_over(self, model: Narx) -> Narx:
        """A model from other records, with its weights as they are."""
        model = self._blank()._replace(products=model.products, weights=model.weights)
        with np.errstate(all="ignore"):
            # As if each record began with its measured outputs.
            defect = self._defect(model, self.signals(self.y))
            model = model._replace(starts=-np.array([x[: self.order] for x in np.split(defect, self._edges)]))
            for _ in range(2):
                model = next(self._stepped(model, frozen=True), model)
            return self.rated(model)

    def linear_part(self, model: Narx) -> Estimate:
        """With the whole model's runs."""
        n, count = self.order, self.order * (1 + len(self.paths))
        each = (np.split(x, self._edges) for x in (self.inputs(model.run).T, model.run))
        runs = [Record(u[:-1], y) for u, y in zip(*each, strict=True)]
        den, num = np.append(1.0, -model.weights[:n]), model.weights[n:count].reshape(-1, n)
        offset = float(model.weights[count])
        return Estimate(den, num, offset, model.starts, self.paths, runs=runs, misfit=model.misfit)

    def gains(self, model: Narx, stretch: float = 1.0) -> Series:
        """The first path's input gain at each sample, or where the signals are `stretch` times as large."""
        signals = self.signals(model.run)
        signals[:-1] *= stretch
        return slopes_of(model, signals)[self.order]


def _with_lags(model: Narx, order: int) -> Narx:
    n, count = model.order, model.order * (1 + len(model.paths))
    linear = np.pad(model.weights[:count].reshape(-1, n), [(0, 0), (0, order - n)])
    products = tuple(
        tuple(x if x == ONE else x // n * order + x % n for x in term) for term in model.products
    )
    return model._replace(order=order, products=products, weights=np.append(linear, model.weights[count:]))


def _chosen(products: Sequence[Term], columns: Matrix, target: Series, fixed: int, model: Narx) -> list[int]:
    """Among the products, whose columns follow those that are `fixed`."""
    basis = np.linalg.qr(columns[:, :fixed])[0]
    rest = np.column_stack([columns[:, fixed:], target])
    rest /= np.sqrt(np.einsum("ij,ij->j", rest, rest))[None] + 1e-300
    rest -= basis @ (basis.T @ rest)
    independent = len(target) / min(model.misfit.memory, 10)
    return selected(products, rest[:, :-1].T, rest[:, -1], len(model.products), independent)
