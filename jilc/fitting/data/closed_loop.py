"""A log that was taken under a controller: the plant's whole input, and the loop that each output sees."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from jilc.checks import instance, real
from jilc.errors import InputError
from jilc.fitting.data.records import Record, channels_of, rms
from jilc.fitting.least_squares import least_squares
from jilc.fitting.linear.estimate import lagged
from jilc.fitting.shapes import Matrix, Polynomial, Series, Signals
from jilc.plants.closed_loop import as_controller
from jilc.plants.linear.systems import Matrices, widened
from jilc.signals.lengths import as_columns
from jilc.simulation.feedback import Feedback

References = ArrayLike | Sequence[ArrayLike]


def of_output(controller: Matrices, output: int) -> Matrices:
    """How the controller answers the error of one output, with only the states that this error moves."""
    A, B, C, D = (np.asarray(part, float) for part in controller)
    basis, moved = np.zeros((len(A), 0)), B[:, output]
    while basis.shape[1] < len(A):
        new = moved - basis @ (basis.T @ moved)
        if np.linalg.norm(new) <= 1e-12 * np.linalg.norm(moved):
            break
        basis = np.linalg.qr(np.column_stack([basis, new]))[0]
        moved = A @ basis[:, -1]
    if basis.shape[1] in (0, len(A)):  # One that it moves not at all keeps an idle state.
        basis = np.eye(len(A)) if basis.size else np.zeros((len(A), 1))
    return Matrices._make((basis.T @ A @ basis, basis.T @ B[:, [output]], C @ basis, D[:, [output]]))


def transfer_functions(controller: Matrices, inputs: Sequence[int] | slice) -> tuple[Matrix, Polynomial]:
    """From one output's error to these inputs: their numerators, and the denominator."""
    return scipy.signal.ss2tf(controller.A, controller.B, controller.C[inputs], controller.D[inputs])


def with_controller(
    records: Sequence[Record],
    feedback: Feedback,
    reference: References | None,
    feedforward: bool,
    dt: float | None,
) -> tuple[list[Record], list[Record], Matrices, list[str]]:
    """The records with the plant's whole input; the same with the tracking error as y; and any doubts."""
    instance("feedback", feedback, Feedback, "a jilc.Feedback")
    if feedback.dt and dt and not math.isclose(feedback.dt, dt, rel_tol=1e-2):
        raise InputError(f"The controller is sampled at {feedback.dt:g} s, but the records at {dt:g} s.")
    if feedback.continuous and not feedback.dt:
        raise InputError("The controller is continuous. Give it the sampling time: Feedback(system, dt).")
    controller = as_controller(feedback.on(channels_of(records[0])))
    assert controller is not None
    controller, wanted = widened(controller), _references(reference, records)
    errors = [Record(u, r - y) for (u, y), r in zip(records, wanted, strict=True)]
    actions = [_action(controller, e)[:-1] for _, e in errors]
    if feedforward:
        whole = [Record(u + action, y) for (u, y), action in zip(records, actions, strict=True)]
        return whole, errors, controller, []
    # From sample to sample, the whole input follows the controller's action, whatever else is added to it.
    moves, logged = (
        np.concatenate([np.diff(x[2:], axis=0) for x in part]) for part in (actions, (u for u, _ in records))
    )
    doubt = (
        "The logged input does not hold this controller's action. Check the controller's gains and sign. If "
        "the input is only the feedforward, say so with feedforward=True (--feedforward)."
    )
    pairs = zip(logged.T, moves.T, strict=True)
    absent = any(rms(u - own) > 1.5 * rms(u) and not _accounts_for(u, own, wanted) for u, own in pairs)
    return list(records), errors, controller, [doubt] * absent


def _action(controller: Matrices, errors: Signals) -> Signals:
    total = np.zeros((len(errors), len(controller.D)))
    for i, error in enumerate(errors.T):
        rows, den = transfer_functions(of_output(controller, i), slice(None))
        total += np.column_stack([scipy.signal.lfilter(num, den, error) for num in rows])
    return total


def _accounts_for(logged: Series, moves: Series, references: Sequence[Signals]) -> bool:
    """Whether the action does, once terms in the reference are set aside. A D on the output leaves some."""
    terms = np.vstack([lagged(np.diff(r, axis=0), 0, 4)[3:] for r in references])
    with_it, without = (rms(x - terms @ least_squares(terms, x)) for x in (logged - moves, logged))
    return with_it < 0.5 * without


def _references(reference: Any, records: Sequence[Record]) -> list[Signals]:
    if reference is None:
        raise InputError(
            "A log in closed loop needs its reference too: one for all records, or one for each."
        )
    several = isinstance(reference, list | tuple) and len(reference) > 0 and np.ndim(reference[0]) > 0
    given = list(reference) if several else [reference] * len(records)
    if len(given) != len(records):
        raise InputError(f"There are {len(given)} references for {len(records)} records. Give one for each.")
    found = []
    for each, (_, y) in zip(given, records, strict=True):
        r = (
            np.full(y.shape, real("reference", each))
            if np.ndim(each) == 0
            else as_columns(each, "the reference", y.shape[1:])
        )
        if len(r) != len(y):
            raise InputError(f"A reference has {len(r)} samples, but its output {len(y)}. Log both together.")
        found.append(r)
    return found
