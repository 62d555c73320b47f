"""Matrices by rows, without the zeros at either end. A row that is an earlier one moved along is shared."""

from collections.abc import Callable, Sequence

import numpy as np

from jilc.rigs.export.parts import Part, Target

_AT_ONCE = 128

Blocks = Callable[[np.ndarray], np.ndarray]
"""From the numbers of some rows to their coefficients, [rows, steps, sources]."""


class Rows:
    """What `c/rows.c` reads. A matrix has a row here for each sample of the input and each source channel."""

    def __init__(self, target: Target) -> None:
        self.target, self.size = target, 0
        self._rows: list[tuple[int, int, int]] = []
        self._coefficients: list[np.ndarray] = []

    def add(self, blocks: Blocks, steps: int, inputs: int) -> None:
        """One more matrix. It comes in pieces of one shape, so that a long trial never needs it whole."""
        stored: dict[tuple[int, int], tuple[int, int, np.ndarray]] = {}
        at_once = min(steps, -(-_AT_ONCE // inputs))
        for begin in range(0, steps, at_once):
            numbers = np.minimum(np.arange(at_once * inputs) + begin * inputs, steps * inputs - 1)
            piece = blocks(numbers)
            piece = piece.reshape(at_once, inputs, *piece.shape[1:])[: steps - begin]
            # Channels differ in their units, so each path has its own level of rounding.
            noise = self.target.negligible * np.abs(piece).max(axis=(0, 2))
            for t, i, source in np.ndindex(len(piece), *noise.shape):
                row, path = piece[t, i, :, source], (i, source)
                self._rows.append(self._placed(row, begin + t, noise[path], stored, path))
            self.target.require_room(self.size, 3 * len(self._rows))

    def _placed(
        self, row: np.ndarray, t: int, noise: float, stored: dict, path: tuple
    ) -> tuple[int, int, int]:
        kept = np.flatnonzero(np.abs(row) > noise)
        if not len(kept):
            return 0, 0, 0
        first, values = int(kept[0]), row[kept[0] : kept[-1] + 1]
        if path in stored:
            lag, place, old = stored[path]
            skipped = first - t - lag
            fits = 0 <= skipped <= len(old) - len(values)
            if fits and np.abs(old[skipped : skipped + len(values)] - values).max() <= noise:
                return first, len(values), place + skipped
        self._coefficients.append(values := values.copy())
        stored[path] = (first - t, self.size, values)
        self.size += len(values)
        return first, len(values), self.size - len(values)

    def times(self, signals: Sequence[np.ndarray], steps: int, inputs: int) -> np.ndarray:
        """The last matrix times each source, [steps, inputs, sources], as the C computes it."""
        pool, count = self._pool(), len(signals)
        sums = [
            pool[place : place + size] @ signals[k % count][first : first + size]
            for k, (first, size, place) in enumerate(self._rows[-steps * inputs * count :])
        ]
        return np.reshape(sums, (steps, inputs, count))

    def part(self, matrices: int = 1) -> Part:
        rows = np.array(self._rows)
        constants = {"rows": rows, "coefficients": self._pool()}
        return Part(("rows.c",), constants=constants, products=int(rows[:, 1].sum()) // matrices)

    def _pool(self) -> np.ndarray:
        self._coefficients = [np.concatenate(self._coefficients)] if self._coefficients else []
        return self._coefficients[0] if self.size else np.zeros(1)  # C has no empty array.
