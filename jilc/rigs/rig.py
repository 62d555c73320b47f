"""`Rig`: a learner that runs against the outside world."""

import dataclasses
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Array, PyTree
from numpy.typing import ArrayLike

from jilc import memory
from jilc.atomic import PathLike
from jilc.checks import in_working_precision, instance, is_traced
from jilc.errors import InputError
from jilc.files.learner_file import completed
from jilc.learners.alignment import advance, begin, fitted_to, state_size
from jilc.learners.base import Learner
from jilc.plants.base import Plant, as_sampling_time
from jilc.plants.limits import Limits
from jilc.rigs.guards import GROWTH_LIMIT, RigStopped, as_growth_limit, reason_to_stop, within
from jilc.rigs.journal import Journal, Trial
from jilc.rigs.rig_file import Stamp, read_rig, write_rig
from jilc.signals.lengths import as_input, as_output, as_vector
from jilc.simulation.problem import reference_and_input

_SAME_INPUT = 1e-6


class Rig:
    """Learn on a real machine: `ask` for an input, apply it, and `tell` what was measured.

    It runs the same learner code as `simulate`. A call that raises an error leaves the rig unchanged.

    Args:
        learner: any learner. Its `delay` must be the machine's; `tune` fills that in.
        reference: the wanted output y_d(0..T).
        u0: the first input. Zero by default.
        limits: they hold on every input that the rig hands out.
        growth_limit: the rig stops when a trial's RMS error passes this multiple of the first trial's.
            None never stops it.
        dt: the sampling time, against which `jilc rig` checks the time columns of logs.

    Examples:
        >>> rig = jilc.Rig(jilc.PILC(kp=0.5), reference=[0.0, 1.0, 1.0])
        >>> rig.tell(2 * rig.ask())  # A machine with y(t+1) = 2·u(t).
        >>> rig.ask().tolist()
        [0.5, 0.5]
    """

    def __init__(
        self,
        learner: Learner,
        reference: ArrayLike,
        u0: ArrayLike | None = None,
        *,
        limits: Limits | None = None,
        growth_limit: float | None = GROWTH_LIMIT,
        dt: float | None = None,
    ) -> None:
        if is_traced(learner, reference, u0, limits):
            raise InputError("A rig needs concrete values. Inside jit or grad, use jilc.simulate.")
        instance("limits", limits, (Limits, type(None)), "a jilc.Limits")
        target = as_vector(reference, "the reference")
        if u0 is not None and np.size(u0) > 1:
            u0 = as_input(u0, len(target) - 1, "u0")
        target, first = reference_and_input(target, u0)
        learner = fitted_to(learner, len(first), 0)
        memory.require(6 * state_size(learner, len(first)), f"A rig with T = {len(first)}")
        settings = (limits, as_growth_limit(growth_limit), as_sampling_time(dt))
        self._open(Journal(learner, target, *settings, within(limits, first)), None)

    def _open(self, journal: Journal, stamp: Stamp | None, leaves: list[Any] | None = None) -> None:
        self._journal, self._stamp, self._stored = journal, stamp, leaves
        self._learned: tuple[PyTree] | None = None

    @property
    def learner(self) -> Learner:
        return self._journal.learner

    @property
    def reference(self) -> np.ndarray:
        return self._journal.reference.copy()

    @property
    def dt(self) -> float | None:
        return self._journal.dt

    @property
    def trials(self) -> tuple[Trial, ...]:
        """The trials so far, from trial 0, without those that were undone."""
        return self._journal.trials

    @property
    def undone(self) -> tuple[Trial, ...]:
        """The trials that `undo` took back. They stay on file."""
        return tuple(trial for trial in self._journal.records if trial.undone)

    @property
    def rms_error(self) -> np.ndarray:
        """The RMS error of each trial so far."""
        return np.array([trial.rms_error for trial in self.trials])

    @property
    def stopped(self) -> str | None:
        """Why the rig hands out no input, or None while it does."""
        return reason_to_stop(self._journal)

    def ask(self) -> np.ndarray:
        """The input u(0..T-1) for the next trial. Asking changes nothing. It may raise `RigStopped`."""
        if self.stopped or self._journal.next_input is None:
            raise RigStopped(
                f"{self.stopped} The rig has stopped. best_input() is the best input so far; undo() takes "
                "the trial back, and resume() sets a higher limit.",
                self.best_input(),
            )
        return self._journal.next_input.copy()

    def best_input(self) -> np.ndarray:
        """The input of the trial with the least RMS error, within the limits."""
        if not self.trials:
            raise InputError("There is no best input before the first trial. Run one.")
        return within(self._journal.limits, self.trials[int(np.argmin(self.rms_error))].u)

    def tell(
        self, y: ArrayLike, u: ArrayLike | None = None, *, repeat: bool | None = None, note: str = ""
    ) -> None:
        """Hand in a trial, and learn from it. A trial that stops the rig is kept too.

        Args:
            y: the measured output: y(0..T), or y(1..T).
            u: the input that was really applied, if it differs from the one asked for.
            repeat: whether to accept a y that equals an earlier trial's in every digit. By default it
                is accepted only if the input has not changed either, as when a simulation has converged.
            note: any text, which is kept with the trial.
        """
        journal, asked = self._journal, self.ask()
        instance("note", note, str, "text")
        as_output(y, journal.horizon, "y")
        applied = asked if u is None else as_input(u, journal.horizon, "u")
        trial = journal.trial(asked, applied, as_vector(y, "y"), note)
        if not repeat:
            self._refuse_repeat(trial, lenient=repeat is None)
        state, wanted = _advance(self._told(), self._state(), trial.u, journal.error(trial.y))
        following = within(journal.limits, wanted) if np.isfinite(wanted).all() else None
        self._journal = dataclasses.replace(journal, records=(*journal.records, trial), next_input=following)
        self._learned = (state,)

    def undo(self) -> Trial:
        """Take back the last trial, and return it. Its input is the next one again."""
        if not self.trials:
            raise InputError("There is no trial to undo.")
        last, journal = self.trials[-1], self._journal
        records = tuple(r.taken_back() if r is last else r for r in journal.records)
        asked = within(journal.limits, last.asked)
        self._open(dataclasses.replace(journal, records=records, next_input=asked), self._stamp)
        return last

    def resume(self, growth_limit: float | None) -> None:
        """Go on under another growth limit, which the last trial must meet."""
        journal = dataclasses.replace(self._journal, growth_limit=as_growth_limit(growth_limit))
        if reason := reason_to_stop(journal):
            raise InputError(f"{reason} Undo that trial, or give a limit that it meets.")
        self._journal = journal

    def save(self, path: PathLike) -> None:
        """Write the rig as JSON, atomically. It refuses to overwrite what another process has added.

        Past 64 trials or 20,000 samples, the trials go in a folder beside it, named as it is plus `.trials`.
        """
        leaves = self._stored if self._learned is None else jax.tree.leaves(self._learned)
        numbers = not any(jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.extended) for leaf in leaves or ())
        self._stamp = write_rig(path, self._journal, self._stamp, leaves if numbers else None)

    @classmethod
    def load(cls, path: PathLike, plant: Plant | None = None) -> Self:
        """The rig in a file, or in a folder of `jilc rig`.

        Args:
            plant: the model of a `NonlinearILC`, whose code no file holds. Only `tell` needs it.
        """
        rig, (journal, *rest) = cls.__new__(cls), read_rig(path)
        if plant is not None:
            journal = dataclasses.replace(journal, learner=completed(journal.learner, plant))
        rig._open(journal, *rest)  # type: ignore[arg-type]
        return rig

    def summary(self) -> dict[str, Any]:
        """The main results as plain numbers and text, ready for JSON."""
        journal, errors = self._journal, self.rms_error
        return {
            "trials": len(errors),
            "undone": len(self.undone),
            "stopped": self.stopped,
            "best_trial": int(np.argmin(errors)) if len(errors) else None,
            "rms_error": errors.tolist(),
            "max_error": [trial.max_error for trial in self.trials],
            "notes": [trial.note for trial in self.trials],
            "horizon": journal.horizon,
            "delay": journal.learner.delay,
            "dt": journal.dt,
            "growth_limit": journal.growth_limit,
            "limits": None if journal.limits is None else dataclasses.asdict(journal.limits),
        }

    def plot(self, axes: Any = None) -> Any:
        """Draw the learning curve, the tracking and the coming input on three axes, and return them."""
        from jilc.plots.rig import draw_rig

        stopped = bool(self.stopped)
        return draw_rig(self._journal, stopped, self.best_input() if stopped else self.ask(), axes)

    def __repr__(self) -> str:
        last = f", RMS error {self.rms_error[-1]:.3g}" if self.trials else ""
        stopped = f". Stopped: {self.stopped}" if self.stopped else ""
        return f"Rig with {len(self.trials)} trials{last}{stopped}"

    def _rehearse(self) -> None:
        """Compile the update, so that a machine does not wait for that after its first trial."""
        first = self.ask()
        _advance(self._told(), self._state(), first, np.zeros_like(first))

    def _told(self) -> Learner:
        return self.learner.for_task(self._journal.reference, None, self._journal.limits)

    def _state(self) -> PyTree:
        """From memory, from the archive, or else by replaying the trials."""
        if self._learned is not None:
            return self._learned[0]
        journal, learner = self._journal, self._told()
        if self._stored is not None:
            shapes, structure = jax.tree.flatten(jax.eval_shape(_begin, learner, journal.reference[1:]))
            if [(x.shape, x.dtype) for x in shapes] == [(x.shape, x.dtype) for x in self._stored]:
                return jax.tree.unflatten(structure, self._stored)
        state = _begin(learner, self.trials[0].asked if self.trials else self.ask())
        for trial in self.trials:
            state, _ = _advance(learner, state, trial.u, journal.error(trial.y))
            if not jax.tree.leaves(state):  # The law remembers nothing.
                break
        return state

    def _refuse_repeat(self, new: Trial, lenient: bool) -> None:
        twins = {k: old for k, old in enumerate(self.trials) if old.output_digest == new.output_digest}
        slack = _SAME_INPUT * np.abs(new.asked).max()
        same_input = any(np.abs(old.asked - new.asked).max() <= slack for old in reversed(twins.values()))
        if twins and not (lenient and same_input):
            raise InputError(
                f"This log was already handed in, as trial {max(twins)}, so nothing has changed. Hand in the "
                "new log. If the machine really gave the same samples again, pass repeat=True (--repeat)."
            )


@jax.jit
def _begin(learner: Learner, u0: Array) -> PyTree:
    return begin(*in_working_precision((learner, u0)))


@jax.jit
def _advance(learner: Learner, state: PyTree, u: Array, e: Array) -> tuple[PyTree, Array]:
    return advance(*in_working_precision((learner, state, u, e)))
