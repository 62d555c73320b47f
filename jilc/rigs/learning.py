"""The learner's side of a rig: its state, from the journal."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PyTree

from jilc.checks import in_working_precision
from jilc.learners.alignment import Aligned
from jilc.learners.base import Learner
from jilc.rigs.guards import allowed, in_step
from jilc.rigs.journal import Journal, Trial


def replayed(journal: Journal, stored: list[Any] | None = None) -> PyTree:
    """The state after the last trial: the `stored` leaves if they fit, or else from the trials."""
    if stored is not None:
        arguments = (
            aligned_for(journal, -1),
            np.zeros((journal.horizon, *journal.channels.u_shape)),
            whole_length(journal, -1),
        )
        shapes, structure = jax.tree.flatten(jax.eval_shape(_init, *arguments))
        if [(x.shape, x.dtype) for x in shapes] == [(x.shape, x.dtype) for x in stored]:
            return jax.tree.unflatten(structure, stored)
    moves, state = range(len(journal.moves)), None
    for move in moves if _has_own(journal.learner, "carried") else moves[-1:]:
        learner = aligned_for(journal, move)
        trials = [trial for trial in journal.trials if trial.move == move]
        fresh = _init(learner, first_input_of(journal, move), whole_length(journal, move))
        state = fresh if state is None else _carried(learner, state, fresh)
        for trial in trials if jax.tree.leaves(state) else ():  # Or the law remembers nothing.
            state = learned(journal, state, trial, learner)[0]
    return state


def learned(
    journal: Journal, state: PyTree, trial: Trial, learner: Aligned | None = None
) -> tuple[PyTree, np.ndarray | None]:
    """The state after one more trial, and the next input if that is finite."""
    length = np.int32(trial.length) if trial.length else whole_length(journal, trial.move)
    state, wanted = compiled_update(
        learner or aligned_for(journal, trial.move), state, trial.u, journal.error(trial), length
    )
    if not np.isfinite(wanted).all():
        return state, None
    # Both ends of the step are within the limits, unless the logged input was not.
    step = in_step(journal.guards.max_step, trial.u, allowed(journal, wanted, trial))
    return state, allowed(journal, step, trial)


def starting_input(journal: Journal) -> np.ndarray:
    """That of the current reference's first trial."""
    u0 = first_input_of(journal, len(journal.moves) - 1)
    if brings_feedforward(journal.learner):
        u0 = np.asarray(_first_input(aligned_for(journal, -1), replayed(journal), u0), float)
    return u0


def brings_feedforward(learner: Learner) -> bool:
    return _has_own(learner, "first_input")


def looks_ahead(learner: Learner) -> bool:
    return _has_own(learner, "outlook")


def first_input_of(journal: Journal, move: int) -> Any:
    if journal.moves[move].u0 is not None:
        return journal.moves[move].u0
    return journal.trials[0].asked if journal.trials else journal.next_input


def _has_own(learner: Learner, method: str) -> bool:
    return getattr(type(learner.law), method) is not getattr(Learner, method)


def aligned_for(journal: Journal, move: int) -> Aligned:
    """The learner as it runs on one of the rig's references."""
    own = journal.moves[move]
    return Aligned.of(
        journal.learner_for(move),
        own.reference,
        own.weights,
        None,
        journal.limits,
        journal.periodic,
        journal.settle,
    ).fingerprinted()


def whole_length(journal: Journal, move: int) -> Any:
    """That of a whole trial. A regular rig gives none, and so runs the law's quicker form."""
    return None if journal.is_regular else np.int32(journal.moves[move].horizon)


@jax.jit
def _init(learner: Aligned, u0: Array, length: Array | None) -> PyTree:
    return Aligned.init(*in_working_precision((learner, u0, length)))


@jax.jit
def _carried(learner: Aligned, old: PyTree, new: PyTree) -> PyTree:
    return in_working_precision(learner).carried(old, new)


@jax.jit
def _first_input(learner: Aligned, state: PyTree, u0: Array) -> Array:
    return Aligned.first_input(*in_working_precision((learner, state, u0)))


@jax.jit
def compiled_update(
    learner: Aligned, state: PyTree, u: Array, e: Array, length: Array | None
) -> tuple[PyTree, Array]:
    return Aligned.update(*in_working_precision((learner, state, u, e, length)))
