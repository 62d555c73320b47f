"""The stages that propose candidates. Each adds its best ones to the finalists."""

from collections.abc import Generator
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jilc.tuner.stages.box import Box
from jilc.tuner.stages.descent import Descent
from jilc.tuner.stages.evaluate import Evaluator
from jilc.tuner.stages.evolution import Evolution
from jilc.tuner.stages.probe import choose_method
from jilc.tuner.stages.racing import race
from jilc.tuner.stages.select import leaders, ranked, score, tightened
from jilc.tuner.stages.state import Candidate, Stage, State, record

_REPAIRS = 3
HOPELESS = 1e3
"""On a long trial, a law is given up if the best that was scouted passes a limit by this factor."""


def first_state(evaluator: Evaluator) -> State:
    key, options = evaluator.search_key, evaluator.request.options
    # The worst of a few realizations understates the worst of many, so the search keeps off the limits.
    growth = min(0.1, np.log(evaluator.goal.growth_limit) / 4)
    undecided = options.method == "auto"
    return State(
        key=key,
        rng=np.random.default_rng(np.asarray(jax.random.key_data(key))),
        planned=evaluator.budget.candidates * (2 if options.schedule else 1),
        margins=np.array([growth, 0.02, 0.1, 0.1]) if evaluator.random else np.full(4, growth / 10),
        last_trial=evaluator.trials,
        method="evolution" if undecided else options.method,
        reason="the search ended before a method was chosen" if undecided else "it was asked for",
    )


def search(evaluator: Evaluator, state: State, boxes: list[Box]) -> Stage:
    yield state, "compiling"
    state, seeds = yield from _scout(evaluator, state, boxes)
    if evaluator.request.surveyed.facts.is_long and seeds[0].fitness.excess > np.log(HOPELESS):
        state = state._replace(finalists=(), reason="the search was given up: all that it scouted blew up")
        yield state, "validating"
        return state
    state = yield from _optimise(evaluator, state, seeds)
    state = yield from _repair(evaluator, state)
    if evaluator.request.options.schedule:
        state = yield from _schedule(evaluator, state)
        state = yield from _repair(evaluator, state)
    yield state, "validating"
    return state


def _scout(
    evaluator: Evaluator, state: State, boxes: list[Box]
) -> Generator[Any, None, tuple[State, list[Candidate]]]:
    """The best of the starts and of points strewn over their boxes, no two of them close together."""
    total, found = evaluator.budget.candidates, []
    # What clears the hurdles may lie far from every start.
    share = 0.4 if evaluator.request.hurdles else 0.0 if state.method == "gradient" else 0.15
    many = 0 if evaluator.has_weights else int(share * total / len(boxes) / 2)
    state, key = state.next_key()
    for box in boxes:
        state, rng = state.next_rng()
        # Half are a Latin hypercube, and half lie around the start.
        cells = rng.permuted(np.tile(np.arange(many), (len(box.origin), 1)), axis=1).T
        strewn = (cells + rng.uniform(size=cells.shape)) / max(many, 1)
        near = np.clip(box.origin[None] + 0.15 * rng.normal(size=cells.shape), 0, 1)
        points = np.concatenate([box.origin[None], near, strewn])
        for batch in np.array_split(points, -(-len(points) // 64)):
            state, ranking = race(evaluator, state, box, batch, key, share=0.25)
            found += [Candidate(fitness, box, batch[i], "scouting") for i, fitness in ranking]
            state = yield from record(state, min(found, key=lambda candidate: candidate.fitness))
    seeds: list[Candidate] = []
    wanted = int(np.clip(total // 500, 1, 6))
    for candidate in sorted(found, key=lambda candidate: candidate.fitness):
        rivals = [seed for seed in seeds if seed.box is candidate.box]
        apart = all(np.abs(seed.point - candidate.point).max() > 0.25 for seed in rivals)
        if apart and len(rivals) < max(2, -(-wanted // len(boxes))) and len(seeds) < wanted:
            seeds.append(candidate)
    return state.with_finalists(seeds[0]), seeds


def _optimise(evaluator: Evaluator, state: State, seeds: list[Candidate]) -> Stage:
    """Run an optimiser from each seed, and drop the worse half in each round. The last gets what is left."""
    total, samples = evaluator.budget.candidates, min(evaluator.budget.samples, 8)
    yield state, "measuring the gradients" if evaluator.request.options.method == "auto" else "searching"
    state, descends = choose_method(evaluator, state, seeds)
    state, rng = state.next_rng()
    optimisers = [
        Descent(evaluator, seed, 0.03, samples, "gradient")
        if descend
        else Evolution(evaluator, seed, 0.12, rng, "evolution")
        for seed, descend in zip(seeds, descends, strict=True)
    ]
    rough = evaluator.random and not any(descends)
    while len(optimisers) > 1:
        share = (total - state.spent) * (0.2 if rough else 0.3) / len(optimisers)
        for optimiser in optimisers:
            state = yield from optimiser.run(state, share)
        state, bests = _evaluated_again(evaluator, state, [each.best for each in optimisers], repeats=8)
        order = sorted(range(len(bests)), key=lambda i: bests[i].fitness)
        state = state.with_finalists(*(bests[i] for i in order[:2]))
        optimisers = [optimisers[i] for i in order[: len(order) // 2]]
    winner, crowd = optimisers[0], min(int((total - state.spent) // 500), 3)
    if rough and crowd > 1:
        # Under noise a small population shrinks too soon, and stalls on a gentle slope. Begin a large one.
        state, rng = state.next_rng()
        kept = [each for each in state.finalists if each.fitness.excess == 0] or [winner.best]
        best = min(kept, key=lambda each: score(evaluator, each))
        winner = Evolution(evaluator, best, 0.08, rng, "evolution", crowd)
    free_to_choose = evaluator.request.options.method == "auto" and not evaluator.has_weights
    polish = 0.2 if free_to_choose and isinstance(winner, Descent) else 0.0
    state = yield from _finish(winner, state, (1 - polish) * total - state.spent)
    if polish:
        # A descent stalls on a kink or against a limit, where a population slides along.
        state, rng = state.next_rng()
        polisher = Evolution(evaluator, winner.best, 0.03, rng, "evolution")
        state = yield from _finish(polisher, state, polish * total)
    return state


def _repair(evaluator: Evaluator, state: State) -> Stage:
    """While the best-scoring finalist breaks a limit in the selection, search near it under tighter ones."""
    yield state, f"looking ahead to trial {evaluator.last_trial}"
    rejected, share = ranked(evaluator, state)[0], 0.5 * evaluator.budget.candidates
    for _ in range(_REPAIRS):
        if (tighter := tightened(evaluator, state, rejected)) is None:
            break
        state, (start,) = _evaluated_again(evaluator, tighter, [rejected])
        state, rng = state._replace(planned=state.planned + share).next_rng()
        optimiser = Evolution(evaluator, start, 0.1 if len(start.point) < 40 else 0.02, rng, "repair")
        state = yield from optimiser.run(state, share)
        state, rejected = state.with_finalists(optimiser.best), optimiser.best
    return state


def _schedule(evaluator: Evaluator, state: State) -> Stage:
    """Tune a value for each step. So many unknowns need gradients: take the best start that has them."""
    starts = leaders(evaluator, state)
    state, descends = choose_method(evaluator, state, starts)
    start = starts[int(np.argmax(descends))]
    box = start.box.per_step(start.point)
    start, (state, rng) = replace(start, box=box, point=box.origin), state.next_rng()
    if any(descends):
        optimiser: Descent | Evolution = Descent(evaluator, start, 0.02, evaluator.budget.samples, "schedule")
    else:
        optimiser = Evolution(evaluator, start, 0.02, rng, "schedule")
    return (yield from _finish(optimiser, state, evaluator.budget.candidates))


def _finish(optimiser: Descent | Evolution, state: State, candidates: float) -> Stage:
    state = yield from optimiser.run(state, candidates, last=True)
    return state.with_finalists(optimiser.best)


def _evaluated_again(
    evaluator: Evaluator, state: State, candidates: list[Candidate], repeats: int = 1
) -> tuple[State, list[Candidate]]:
    """The same candidates, with their fitness on the same fresh realizations."""
    (state, key), again = state.next_key(), []
    for candidate in candidates:
        state, (fitness,) = evaluator.fitness(state, candidate.box, candidate.point[None], key, repeats)
        again.append(replace(candidate, fitness=fitness))
    return state, again
