"""Rank linear estimates of one output, over the plausible orders, paths and delays."""

import functools
from collections.abc import Sequence

import numpy as np

from jilc.fitting.data.paths import Path, Paths, later, latest, soonest
from jilc.fitting.data.records import Record, inputs, size_of, varies
from jilc.fitting.linear.arx import Equation, from_arx
from jilc.fitting.linear.delays import DelayScan, longest_delay
from jilc.fitting.linear.estimate import Estimate, best_first, stable
from jilc.fitting.linear.output_error import estimate, lags_estimate
from jilc.fitting.patience import hurried
from jilc.fitting.validation.residuals import ROUND_OFF
from jilc.plants.linear.systems import Matrices

MOST_STATES = 10
_ORDER_OF_A_PATH, _LONGEST_IN_A_LOOP = 6, 24
_CLOSE = 1.1
"""A delay is searched further while its error is within this factor of the least."""


class LinearSearch:
    """`order` and `delays`, which has an entry for each input, are searched where they are None."""

    def __init__(
        self,
        records: Sequence[Record],
        trials: bool = False,
        controller: Matrices | None = None,
        order: int | None = None,
        delays: Sequence[int] | None = None,
    ) -> None:
        self.records, self.trials, self.controller = records, trials, controller
        self.order, self.fixed = order, delays is not None
        self.inputs = np.flatnonzero(varies(inputs(records))).tolist() or [0]
        self.direct = tuple(Path(j, delays[j] if delays else 0) for j in self.inputs)
        self.longest = longest_delay(records)
        if controller is not None:  # A loop cannot have had a long delay.
            self.longest = min(self.longest, _LONGEST_IN_A_LOOP)
        self._found: dict[tuple[int, frozenset[Path]], Estimate] = {}
        self._quick = functools.cache(functools.partial(self._fitted, shared=False, lower=None, steps=2))

    def _fitted(self, order: int, paths: Paths, shared: bool, lower: Estimate | None, steps: int) -> Estimate:
        if self.controller is not None:
            return from_arx(self.records, order, paths, self.controller, steps)
        return estimate(self.records, order, paths, shared, lower, steps)

    def estimate(self, order: int, paths: Paths) -> Estimate:
        if (key := (order, frozenset(paths))) not in self._found:
            below = [model for model in self._found.values() if model.order == order - 1]
            lower = self._found.get((order - 1, key[1])) or (best_first(below)[0] if below else None)
            starts = {self.trials and self.controller is None, False}
            self._found[key] = best_first([self._fitted(order, paths, x, lower, 12) for x in starts])[0]
        return self._found[key]

    def located(self, order: int, paths: Paths) -> list[Paths]:
        """The likeliest paths, from a guess. The delays and the poles improve each other in turn."""
        seen = [self._quick(order, tuple(sorted(paths)))]
        for _ in range(5):
            model = seen[0]
            equation = Equation(self.records, order, model.paths, self.controller)
            whitening = np.convolve(equation.memory, [1, -model.misfit.colour])
            prefilter = (whitening, stable(equation.poles(model.coefficients)))
            scan = DelayScan(self.records, order, latest(model.paths), self.longest, prefilter)
            others = [self._quick(order, x) for x in scan.proposals(model.paths, self.inputs, _tries(model))]
            seen = best_first(list({frozenset(x.paths): x for x in (*seen, *others)}.values()))
            if seen[0] is model:
                break
        return [model.paths for model in seen]

    @functools.cached_property
    def estimates(self) -> list[Estimate]:
        """Best first."""
        self._climb()
        if not self.fixed and not hurried():
            self._trade_zeros_for_delay()
            self._drop_leading_zeros()
        found = best_first([model for model in self._found.values() if self.order in (None, model.order)])
        if found[0].misfit.rms > ROUND_OFF and self.controller is None and not hurried():
            found += self._chains_of_lags(found[0])
        return best_first(found)

    @property
    def _best(self) -> Estimate:
        found = list(self._found.values())
        return best_first([model for model in found if model.order == self.order] or found)[0]

    def _climb(self) -> None:
        """Through the orders, for as long as they help."""
        shortest, paths = min(len(y) for _, y in self.records), self.direct
        for order in range(1, (self.order or MOST_STATES) + 1):
            likely = [paths] if self.fixed else self.located(order, paths)
            for each in likely[: (_tries(self._quick(order, paths)) + 1) // 2]:
                self.estimate(order, each)
            best = self._best
            paths, count = best.paths, len(best.paths)
            supported = min(size_of(self.records) // (6 * (count + 1)), shortest // 3)
            highest = min(_ORDER_OF_A_PATH + 2 * (count - 1), best.order + 3, supported)
            if not self.order and (
                order >= highest or best.misfit.rms < ROUND_OFF or (order > 1 and hurried())
            ):
                break

    def _trade_zeros_for_delay(self) -> None:
        """A model can spend its spare zeros on a delay that it lacks, or on lag in place of a delay."""
        best, highest = self._best, max(order for order, _ in self._found)
        orders = [self.order] if self.order else range(1, min(best.order + 1, highest) + 1)
        for order in orders if not self.order and best.misfit.rms < 0.9 else ():
            self.estimate(order, self.located(order, best.paths)[0])
        best = self._best
        for shifts in ([-soonest(best.paths)], range(-1, -_tries(best), -1), range(_tries(best) + 1)):
            for paths in (later(best.paths, shift) for shift in shifts):
                if latest(paths) > self.longest:
                    break
                errors = [self.estimate(order, paths).misfit.white for order in orders]
                if min(errors) > _CLOSE * best.misfit.white:
                    break

    def _drop_leading_zeros(self) -> None:
        """Beside a path that needs the whole order, another can start early with a coefficient of zero."""
        for _ in range(3):
            best = self._best
            idle = np.abs(best.num[:, 0]) < 0.1 * np.abs(best.num[:, 1:2]).sum(axis=1)
            if len(best.paths) == 1 or not idle.any() or latest(best.paths) >= self.longest:
                return
            paths = tuple(
                Path(j, delay + int(late)) for (j, delay), late in zip(best.paths, idle, strict=True)
            )
            equation = Equation(self.records, best.order, paths, self.controller)
            num = np.where(idle[:, None], np.pad(best.num[:, 1:], [(0, 0), (0, 1)]), best.num)
            other = equation.estimate(best._replace(num=num).coefficients, 6)
            quality = best.misfit
            if (
                quality.samples / quality.memory * np.log(other.misfit.white / quality.white)
                > 2 + 2 * idle.sum()
            ):
                return
            # It takes the place and the rating of the model that it matches.
            del self._found[best.order, frozenset(best.paths)]
            self._found[best.order, frozenset(paths)] = other._replace(misfit=quality)

    def _chains_of_lags(self, best: Estimate) -> list[Estimate]:
        shifts = [0] if self.fixed else [0, -1, -2, -3, -soonest(best.paths)]
        found = []
        for order in (n for n in (2, 3) if self.order in (None, n)):
            for paths in dict.fromkeys(later(best.paths, shift) for shift in shifts):
                found.append(lags_estimate(self.records, order, paths, self.trials, best))
                if found[-1].misfit.white > _CLOSE**3 * best.misfit.white:
                    break
        return found


def _tries(model: Estimate) -> int:
    """How many delays are fitted in full. A fit of many paths takes long."""
    return max(4 // len(model.paths), 2 if len(model.paths) < 8 else 1)
