"""Which inputs move an output, and after how long. One factorisation rates all the delays of an input."""

from collections.abc import Iterable, Sequence

import numpy as np
import scipy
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
        self.y, self.own = self._lags(-1, 0, 1), np.hstack([self._lags(0, 0, 1), self._lags(-1, 1, order)])

    def _lags(self, channel: int, first: int, count: int) -> Matrix:
        """Without what each record's start explains."""
        blocks = (np.ascontiguousarray(x[:, channel, first : first + count]) for x in self.windows)
        return np.vstack([x - self.bases[len(x)] @ (self.bases[len(x)].T @ x) for x in blocks])

    def proposals(self, paths: Paths, inputs: Iterable[int], count: int) -> list[Paths]:
        """Each input in turn takes its best delay, or loses its path. Runners-up move the strongest."""
        n, delays, evidence = self.order, dict(paths), {}
        columns = {j: self._lags(1 + j, 1 + delay, n) for j, delay in paths}
        for j in inputs:
            columns.pop(j, None)
            basis = np.linalg.qr(np.hstack([self.own, *columns.values()]))[0]
            lags = self._lags(1 + j, 1, self.longest + n)
            both = np.hstack([lags, self.y])
            evidence[j] = self._evidence(both - basis @ (basis.T @ both), basis.shape[1])
            delays[j] = best = int(evidence[j].argmax())
            if evidence[j][best] > 0 or not columns:
                columns[j] = lags[:, best : best + n]
        main = max(evidence, key=lambda j: (j in columns, evidence[j].max()))
        return [
            tuple(Path(j, int(delay) if j == main else delays[j]) for j in sorted(columns))
            for delay in np.argsort(-evidence[main], kind="stable")[:count]
        ]

    def _evidence(self, both: Matrix, others: int) -> Vector:
        """The log of the odds for each delay, against no path. `both` holds the lags and then the output."""
        n, size, triangle = self.order, len(both), np.linalg.qr(both, mode="r")
        windows, y = sliding_window_view(triangle[:, :-1], n, axis=1).swapaxes(0, 1), triangle[:, -1]
        bases = np.linalg.qr(windows)[0]
        left = np.sum((y - np.einsum("drn,dn->dr", bases, y @ bases)) ** 2, axis=1)
        best = np.linalg.qr(both[:, left.argmin() :][:, :n])[0]
        error: Series = both[:, -1] - best @ (best.T @ both[:, -1])
        quality, floor = misfit(error, self.first, 0, 0), size * ROUND_OFF**2
        memory = quality.memory * (1 + quality.colour) / (1 - quality.colour)
        independent = max(size - others - n, 1) / memory
        price = np.log(size) * (n / 2 + 0.5 + 0.75 * (np.arange(len(left)) > 0))
        return independent * (np.log((y @ y + floor) / (left + floor)) / 2 - 0.002) - price


def best_for_arx(records: Sequence[Record], order: int, paths: Paths, longest: int) -> Paths:
    scan = DelayScan(records, order, latest(paths), longest, (np.ones(1), np.ones(1)))
    return scan.proposals(paths, dict(paths), 1)[0]
