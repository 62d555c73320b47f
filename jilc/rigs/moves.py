"""Check a reference that a rig is to follow, and find its first input."""

import contextlib
import dataclasses
from typing import Any

import numpy as np

from jilc import resources
from jilc.errors import InputError
from jilc.learners.alignment import state_size
from jilc.learners.base import Learner
from jilc.learners.task import Axes
from jilc.plants.channels import Channels, Names, as_names, size_of
from jilc.rigs.guards import allowed
from jilc.rigs.journal import Journal, Move
from jilc.rigs.learning import brings_feedforward, first_input_of, starting_input
from jilc.signals.lengths import as_input
from jilc.simulation.arguments import first_input
from jilc.simulation.periods import require_a_seam
from jilc.simulation.reference import as_target
from jilc.simulation.scoring import require_a_sample


def axes_for(
    learner: Learner, reference: Any, u0: Any, inputs: Names | None, outputs: Names | None
) -> Axes | None:
    """From the arguments or else the learner; and failing both, as many inputs as outputs."""
    if learner.axes is not None:
        own = learner.axes.channels
        return Axes(inputs or own.inputs, outputs or own.outputs)
    columns = size_of(as_names("outputs", outputs)) if outputs else _columns(reference) or 1
    axes = Axes(inputs or learner.implied_inputs(columns) or _columns(u0) or columns, outputs or columns)
    return axes if axes.channels.several else None


def _columns(signal: Any) -> int | None:
    # A list may be ragged, which a later check explains.
    shape = signal.shape if hasattr(signal, "shape") else np.array(signal, object).shape
    return shape[1] if len(shape) == 2 and shape[0] > 1 else None


def as_move(channels: Channels, reference: Any, weights: Any, u0: Any) -> Move:
    with contextlib.suppress(TypeError, ValueError):
        if not channels.several and sum(size != 1 for size in np.shape(reference)) == 1:
            reference = np.ravel(np.ma.filled(reference, np.nan) if np.ma.isMA(reference) else reference)
    target, weights, _ = as_target(reference, weights, channels.y_shape)
    if u0 is not None and np.size(u0) > 1 and np.shape(u0) != channels.u_shape:
        u0 = as_input(u0, len(target) - 1, "u0", channels.u_shape)
    return Move(target, weights, first_input(u0, len(target) - 1, channels.u_shape))


def opened(journal: Journal) -> Journal:
    """With the first input of its last move, which is checked."""
    learner, horizon = journal.learner_for(-1), journal.horizon
    require_a_sample(journal.scoring())
    if journal.periodic:
        require_a_seam(journal.reference, journal.moves[-1].weights)
    resources.require_memory(6 * state_size(learner, horizon), f"A rig with T = {horizon}")
    if not np.isfinite(first := starting_input(journal)).all():
        raise InputError(
            "The learner's first input for this reference is not finite. Check its basis functions."
        )
    return dataclasses.replace(journal, next_input=allowed(journal, first))


def moved(journal: Journal, waiting: np.ndarray, reference: Any, weights: Any, u0: Any) -> Journal:
    """On another reference. `waiting` is the input that was next on the old one."""
    earlier = [dataclasses.replace(old, u0=first_input_of(journal, i)) for i, old in enumerate(journal.moves)]
    earlier[-1] = dataclasses.replace(earlier[-1], left=waiting)
    move = as_move(journal.channels, reference, weights, u0)
    if u0 is None:
        move = dataclasses.replace(move, u0=_usual_start(journal, earlier, move))
    return opened(dataclasses.replace(journal, moves=(*earlier, move)))


def _usual_start(journal: Journal, earlier: list[Move], move: Move) -> np.ndarray | None:
    known = [old for old in earlier if np.array_equal(old.reference, move.reference)]
    if known and not brings_feedforward(journal.learner):
        return known[-1].left
    first = first_input_of(journal, 0)
    if len(first) != move.horizon and np.any(first != first[:1]):
        raise InputError("The rig's first input varies in time, and does not fit this length. Give u0.")
    return first[np.minimum(np.arange(move.horizon), len(first) - 1)]
