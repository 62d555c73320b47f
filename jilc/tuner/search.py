"""The plan of the search: scout the box, race a few local searches, and finish the winner."""

import numpy as np

from jilc.tuner.descent import Descent
from jilc.tuner.evolution import Evolution
from jilc.tuner.ledger import Candidate, Ledger
from jilc.tuner.probe import gradients_inform
from jilc.tuner.space import Space

METHODS = ("auto", "gradient", "evolution")


class Search:
    """Leaves its candidates in `ledger.finalists`. The shares below are of the budget."""

    def __init__(self, ledger: Ledger, method: str) -> None:
        self.ledger, self.method, self._probes = ledger, method, method == "auto"
        self.reason = (
            "it was asked for" if method != "auto" else "the search ended before a method was chosen"
        )

    def constants(self, spaces: list[Space]) -> None:
        ledger, total = self.ledger, self.ledger.budget.candidates
        racers = int(np.clip(total // 500, 1, 6))
        seeds = self._scout(spaces, 0 if self.method == "gradient" else 0.15 * total, racers)
        samples = min(ledger.budget.samples, 8)
        field = [
            Descent(ledger, seed, 0.03, samples) if descends else Evolution(ledger, seed, 0.12)
            for seed, descends in zip(seeds, self._descends(seeds), strict=True)
        ]
        while len(field) > 1:
            share = (total - ledger.spent) * 0.3 / len(field)
            ranked = self._ranked([racer.run(share) for racer in field])
            field = [field[i] for i in ranked[: len(field) // 2]]
        polish = 0.2 if self._probes and isinstance(field[0], Descent) else 0.0
        best = field[0].run((1 - polish) * total - ledger.spent, last=True)
        ledger.finalists.append(best)
        if polish:
            # A descent stalls on a kink or against a limit, where a population slides along.
            ledger.finalists.append(Evolution(ledger, best, 0.03).run(polish * total, last=True))

    def schedule(self, starts: list[Candidate]) -> None:
        """`starts` are constants that score much alike, best first.

        Hundreds of unknowns need gradients, so it takes the first from which it can descend.
        """
        start = starts[int(np.argmax(self._descends(starts)))]
        ledger, space = self.ledger, start.space.per_step(start.point)
        start, total = start._replace(space=space, point=space.origin), ledger.budget.candidates
        if self.method == "gradient":
            searcher: Descent | Evolution = Descent(ledger, start, 0.02, ledger.budget.samples)
        else:
            searcher = Evolution(ledger, start, 0.02)
        searcher.stage = "schedule"
        ledger.finalists.append(searcher.run(total, last=True))

    def repair(self, start: Candidate, spread: float) -> None:
        """Search again near `start`, after the ledger's limits were tightened."""
        ledger = self.ledger
        standing = ledger.standings(start.space, start.point[None], ledger.fresh_key())[0]
        searcher = Evolution(ledger, start._replace(standing=standing), spread)
        searcher.stage = "repair"
        ledger.planned += 0.5 * ledger.budget.candidates
        ledger.finalists.append(searcher.run(0.5 * ledger.budget.candidates))

    def _descends(self, starts: list[Candidate]) -> list[bool]:
        """Whether to follow gradients from each start. For "auto", this settles the method."""
        if not self._probes:
            return [self.method == "gradient"] * len(starts)
        self.ledger.report("measuring the gradients")
        informed, self.reason = gradients_inform(self.ledger, starts)
        self.method = "gradient" if any(informed) else "evolution"
        return informed

    def _scout(self, spaces: list[Space], candidates: float, wanted: int) -> list[Candidate]:
        """The best of the starts and of points strewn over their boxes, no two of them close together."""
        ledger, key, found = self.ledger, self.ledger.fresh_key(), []
        for space in spaces:
            origin, many = space.origin, int(candidates / len(spaces) / 2)
            # Half are a Latin hypercube, and half lie around the start.
            cells = ledger.rng.permuted(np.tile(np.arange(many), (len(origin), 1)), axis=1).T
            strewn = (cells + ledger.rng.uniform(size=cells.shape)) / max(many, 1)
            near = np.clip(origin + 0.15 * ledger.rng.normal(size=cells.shape), 0, 1)
            points = np.concatenate([origin[None], near, strewn])
            for batch in np.array_split(points, -(-len(points) // 64)):
                standings = ledger.standings(space, batch, key)
                found += [Candidate(s, space, p, "scouting") for s, p in zip(standings, batch, strict=True)]
                ledger.note(min(found, key=lambda candidate: candidate.standing))
        seeds: list[Candidate] = []
        for candidate in sorted(found, key=lambda candidate: candidate.standing):
            rivals = [seed for seed in seeds if seed.space is candidate.space]
            apart = all(np.abs(seed.point - candidate.point).max() > 0.25 for seed in rivals)
            if apart and len(rivals) < max(2, -(-wanted // len(spaces))) and len(seeds) < wanted:
                seeds.append(candidate)
        ledger.finalists.append(seeds[0])
        return seeds

    def _ranked(self, candidates: list[Candidate]) -> list[int]:
        """Their indices, best first, on the same fresh realizations."""
        ledger, key = self.ledger, self.ledger.fresh_key()
        standings = [ledger.standings(c.space, c.point[None], key, repeats=8)[0] for c in candidates]
        order = sorted(range(len(candidates)), key=standings.__getitem__)
        ledger.finalists += [candidates[i]._replace(standing=standings[i]) for i in order[:2]]
        return order
