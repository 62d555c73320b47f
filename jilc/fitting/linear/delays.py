"""Which inputs move an output, and after how long. One matrix product rates all the delays of an input."""

from collections.abc import Iterable, Sequence

import numpy as np
import scipy
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

from jilc.fitting.data.paths import Path, Paths, latest
from jilc.fitting.data.records import Record, firsts
from jilc.fitting.linear.estimate import lagged
from jilc.fitting.shapes import Matrix, Polynomial, Series, Vector
from jilc.fitting.validation.residuals import ROUND_OFF, misfit

LONGEST_DELAY = 64


def longest_delay(records: Sequence[Record]) -> int:
    return min(LONGEST_DELAY, min(len(record.u) for record in records) // 3)


class DelayScan:
    """ARX regressions of one order, on signals that pass a filter, from the sample `first` on.

    Behind a good model's own poles, their error is that of a free run.
    """

    def __init__(
        self,
        records: Sequence[Record],
        order: int,
        first: int,
        longest: int,
        prefilter: tuple[Polynomial, Polynomial],
    ) -> None:
        self.order, self.longest, reach = order, longest, max(first, longest) + order
        scored = [Record(u[first:], y[first:]) for u, y in records]
        self.first = firsts(scored)
        # [T, channels, lags], of a constant, the inputs and the output.
        self.windows = []
        for u, y in records:
            signals = np.column_stack([np.ones(len(y)), np.vstack([u, u[-1]]), y])
            filtered = scipy.signal.lfilter(*prefilter, np.pad(signals, [(reach, 0), (0, 0)], "edge"), axis=0)
            self.windows.append(sliding_window_view(filtered, reach + 1, axis=0)[first:, :, ::-1])
        sizes = set(map(len, self.windows))
        pulse = scipy.signal.lfilter([1.0], prefilter[1], np.eye(1, max(sizes))[0])
        transients = lagged(pulse, 0, max(order + len(prefilter[0]), len(prefilter[1])) - 1)
        self.bases = {size: np.linalg.qr(transients[:size])[0] for size in sizes}
        self.y, self.own = (
            self._lags(-1, 0, 1)[:, 0],
            np.hstack([self._lags(0, 0, 1), self._lags(-1, 1, order)]),
        )

    def _lags(self, channel: int, first: int, count: int) -> Matrix:
        """Without what each record's start explains."""
        blocks = (np.ascontiguousarray(x[:, channel, first : first + count]) for x in self.windows)
        return np.vstack([_without(self.bases[len(x)], x) for x in blocks])

    def proposals(self, paths: Paths, inputs: Iterable[int], count: int) -> list[Paths]:
        """Each input in turn takes its best delay, or loses its path. Runners-up move the strongest."""
        n, delays, evidence = self.order, dict(paths), {}
        columns = {j: self._lags(1 + j, 1 + delay, n) for j, delay in paths}
        basis, spanned = self.own, None
        for j in inputs:
            columns.pop(j, None)
            if spanned != set(columns):
                basis, spanned = np.linalg.qr(np.hstack([self.own, *columns.values()]))[0], set(columns)
            lags = self._lags(1 + j, 1, self.longest + n)
            evidence[j] = self._evidence(_without(basis, lags), _without(basis, self.y), basis.shape[1])
            delays[j] = best = int(evidence[j].argmax())
            if evidence[j][best] > 0 or not columns:
                columns[j] = lags[:, best : best + n]
        main = max(evidence, key=lambda j: (j in columns, evidence[j].max()))
        return [
            tuple(Path(j, int(delay) if j == main else delays[j]) for j in sorted(columns))
            for delay in np.argsort(-evidence[main], kind="stable")[:count]
        ]

    def _evidence(self, lags: Matrix, y: Series, others: int) -> Vector:
        """The log of the odds for each delay, against no path."""
        n, size, floor = self.order, len(y), len(y) * ROUND_OFF**2 + 1e-13 * (y @ y)
        windows = np.arange(self.longest + 1)[:, None] + np.arange(n)[None]
        normal, common = (lags.T @ lags)[windows[..., None], windows[:, None]], (y @ lags)[windows]
        ridge = (1e-14 * normal.max() + size * ROUND_OFF**2) * np.eye(n)[None]
        found = np.linalg.solve(normal + ridge, common[..., None])[..., 0]
        left = np.maximum(y @ y - np.sum(found * common, axis=1), 0)
        gained = max(size - others - n, 1) * (np.log((y @ y + floor) / (left + floor)) / 2 - 0.002)
        price = np.log(size) * (n / 2 + 0.5 + 0.75 * (windows[:, 0] > 0))
        best = left.argmin()
        quality = misfit(y - lags[:, windows[best]] @ found[best], self.first, 0, 0)
        return gained / quality.memory * (1 - quality.colour) / (1 + quality.colour) - price


def _without(basis: Matrix, columns: Float[np.ndarray, "T *n"]) -> Float[np.ndarray, "T *n"]:
    return columns - basis @ (basis.T @ columns)


def best_for_arx(records: Sequence[Record], order: int, paths: Paths, longest: int) -> Paths:
    scan = DelayScan(records, order, latest(paths), longest, (np.ones(1), np.ones(1)))
    return scan.proposals(paths, dict(paths), 1)[0]
