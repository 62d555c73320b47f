"""The data that a fit is made on, and the data that judge it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jilc.errors import InputError
from jilc.fitting.data.closed_loop import of_output
from jilc.fitting.data.records import SHORTEST, Record, are_trials, outputs, size_of
from jilc.fitting.data.selection import MOST_FITTED, kept_lengths, shortened
from jilc.fitting.findings import Runs, Trace, is_runaway, step_noise
from jilc.fitting.nonlinear.solver import Solution
from jilc.fitting.shapes import PerChannel, Signals
from jilc.fitting.validation.prediction import Start, free_run, warm_up
from jilc.plants.base import Plant
from jilc.plants.linear.systems import Matrices

_SETTLING = 5000
"""The most samples from which a run's start is estimated."""
_MOST_RUNS = 8


class Split(NamedTuple):
    """`kept` is fitted. Each of `checks` is scored past the samples that are `seen`.

    If those were cut from the records, `uncut` holds the records whole.
    """

    kept: list[Record]
    checks: list[Record]
    seen: list[int]
    controller: Matrices | None
    uncut: Sequence[Record] = ()

    @classmethod
    def of(
        cls,
        records: list[Record],
        share: float,
        separate: list[Record],
        delay: int,
        controller: Matrices | None,
    ) -> "Split":
        plan = kept_lengths(records, share, delay + SHORTEST - 2) if share else None
        if plan is None:
            return cls(records, separate, [0] * len(separate), controller)
        left = [(record, seen) for record, seen in zip(records, plan, strict=True) if seen < len(record.y)]
        return cls(shortened(records, plan), [x for x, _ in left], [n for _, n in left], controller, records)

    def of_output(self, i: int) -> "Split":
        """Its own loop stays closed. The controller sees the other outputs as they were measured."""
        kept, checks, uncut = (
            [Record(u, y[:, [i]]) for u, y in part] for part in (self.kept, self.checks, self.uncut)
        )
        return Split(kept, checks, self.seen, self.controller and of_output(self.controller, i), uncut)

    def with_records(self, uncut: list[Record]) -> "Split":
        """Others of the same lengths, cut at the same places."""
        plan = [len(y) for _, y in self.kept] + [0] * (len(uncut) - len(self.kept))
        checks = [record for record, seen in zip(uncut, plan, strict=True) if seen < len(record.y)]
        return self._replace(kept=shortened(uncut, plan), checks=checks, uncut=uncut)

    def runaways(self, plant: Plant) -> list[bool]:
        """For each output, whether it runs away under a logged input, from the plant's own start.

        An unstable model can follow a record from a start that was fitted to it, and from no other.
        """
        records = self.uncut or self.kept + self.checks
        extents, found = np.ptp(outputs(records), axis=0), []
        for u, y in records[:: -(-len(records) // _MOST_RUNS)]:
            errors = free_run(plant, u, self.controller and (y, self.controller)) - y
            found.append(list(map(is_runaway, errors.T, extents)))
        return np.any(found, axis=0).tolist()

    @property
    def whole(self) -> "Split | None":
        return Split(list(self.uncut), [], [], self.controller) if self.uncut else None

    @property
    def typical(self) -> list[Record]:
        """Those whose start a model takes. The mean of unrelated starts is no state of the plant."""
        return self.kept if are_trials(self.kept) else self.kept[:1]

    def held_out(self, plant: Plant, noise: PerChannel) -> list[Runs]:
        """Free runs, for each output."""
        for _, y in (x for x, seen in zip(self.checks, self.seen, strict=True) if not seen):
            if warm_up(plant) >= len(y):
                raise InputError(
                    f"A held-out record has {len(y)} samples, and {warm_up(plant)} are needed to set its "
                    "initial state. Give a longer one, or validation=0."
                )
        known = [seen or warm_up(plant) for seen in self.seen]
        return self._traces(self.checks, self._runs(plant, self.checks, known, noise), known)

    def scored(self, solution: Solution) -> list[Runs]:
        """`held_out` for the very model that `solution` stands for."""
        return self.held_out(solution.plant, step_noise(solution.errors))

    def fitted(self, solution: Solution) -> list[Runs]:
        """The fit on its own records. A general model has no output of its own during its dead time."""
        if size_of(self.kept) > MOST_FITTED:  # It was fitted to parts, and is run on the whole.
            known = [len(y) - 1 for _, y in self.kept]
            runs = self._runs(solution.plant, self.kept, known, step_noise(solution.errors))
            return self._traces(self.kept, runs, [0] * len(runs))
        errors = np.split(solution.errors, np.flatnonzero(solution.firsts)[1:])
        waits = [len(y) - len(error) for (_, y), error in zip(self.kept, errors, strict=True)]
        runs = [
            y - np.pad(e, [(n, 0), (0, 0)]) for (_, y), e, n in zip(self.kept, errors, waits, strict=True)
        ]
        return self._traces(self.kept, runs, waits)

    def start(self, plant: Plant, record: Record, known: int, noise: PerChannel) -> Start:
        loop, first = self.controller and (record.y, self.controller), record.y[: min(known, _SETTLING)]
        return Start(plant, record.u, first, outputs(self.kept).std(axis=0), noise, loop)

    def _runs(
        self, plant: Plant, records: Sequence[Record], known: Sequence[int], noise: PerChannel
    ) -> list[Signals]:
        return [self.start(plant, *pair, noise).run() for pair in zip(records, known, strict=True)]

    def _traces(
        self, records: Sequence[Record], runs: Sequence[Signals], scored: Sequence[int]
    ) -> list[Runs]:
        each = list(zip(records, runs, scored, strict=True))
        return [
            tuple(Trace(y[:, i], run[:, i], first) for (_, y), run, first in each)
            for i in range(self.kept[0].y.shape[1])
        ]
