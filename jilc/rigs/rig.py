"""`Rig`: a learner that runs against the outside world."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import jax
import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from jilc.atomic import PathLike
from jilc.checks import instance, is_traced
from jilc.errors import InputError
from jilc.files.learner_file import completed
from jilc.learners.alignment import fitted_to
from jilc.learners.base import Learner
from jilc.learners.forecast import forecast_of
from jilc.learners.outlook import Outlook
from jilc.learners.released import own_state
from jilc.learners.task import ONE
from jilc.plants.base import Plant, as_sampling_time
from jilc.plants.channels import Channels, Names
from jilc.plants.limits import Limits
from jilc.rigs.bench import AnyMachine
from jilc.rigs.ending import Ending, Goal
from jilc.rigs.guards import RigStopped, allowed, reason_to_stop
from jilc.rigs.intake import as_trial, refuse_repeat, with_units
from jilc.rigs.journal import Journal, Trial
from jilc.rigs.learning import brings_feedforward, learned, looks_ahead, replayed
from jilc.rigs.moves import as_move, axes_for, moved, opened
from jilc.rigs.outlook import surprises
from jilc.rigs.recovery import resumed, without_last_trial
from jilc.rigs.rig_file import Stamp, read_rig, write_rig
from jilc.rigs.safeguards import GROWTH_LIMIT, Safeguards
from jilc.rigs.summary import summary_of
from jilc.rigs.teaching import taught
from jilc.rigs.unattended import Progress, run_saving
from jilc.simulation.periods import as_repetition

if TYPE_CHECKING:
    from jilc.fitting.result import Fit

Units = str | Sequence[str] | None


class Rig:
    """Learn on a real machine: `ask` for an input, apply it, and `tell` what was measured.

    It runs the same learner code as `simulate`. A call that raises an error leaves the rig unchanged.

    Args:
        learner: any learner. Its `delay` must be the machine's; `tune` fills that in.
        reference: the wanted output y_d(0..T). On several axes, every signal has a column for each channel.
        u0: the first input. Zero by default.
        limits: they hold on every input that the rig hands out.
        growth_limit: the rig stops when a trial's RMS error passes this multiple of the first trial's.
            It also stops when the error climbs back after learning. None switches both off.
        dt: the sampling time, against which `jilc rig` checks the time columns of logs.
        weights: on the squared errors, as for `Problem`.
        inputs, outputs: on several axes, their names or their number. A tuned learner brings them.
        max_step: the most by which any sample of the input may change from one trial to the next. A larger
            step is shortened as a whole. One number, or one for each input.
        y_min, y_max: the rig stops when the output passes one. One number, or one for each output.
        units: those of the outputs, such as "m". A log that is declared to be in another is refused.
        periodic: the machine never stops, and a trial is one period. The input then joins up at the seam.
            Any number of periods may pass between two that are handed in.
        settle: how many of those the learner sits out under each input, as for `Problem`. Give 0 if you let
            the machine settle yourself.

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
        weights: ArrayLike | None = None,
        inputs: Names | None = None,
        outputs: Names | None = None,
        max_step: ArrayLike | None = None,
        y_min: ArrayLike | None = None,
        y_max: ArrayLike | None = None,
        units: Units = None,
        periodic: bool = False,
        settle: int | None = None,
    ) -> None:
        if is_traced(learner, reference, u0, limits, weights):
            raise InputError("A rig needs concrete values. Inside jit or grad, use jilc.simulate.")
        instance("limits", limits, (Limits, type(None)), "a jilc.Limits")
        instance("learner", learner, Learner, "a learner such as jilc.AdaptiveILC()")
        axes = axes_for(learner, reference, u0, inputs, outputs)
        move = as_move(channels := (axes or ONE).channels, reference, weights, u0)
        if limits is not None:
            limits.check_inputs(channels.u_shape)
        periodic, settle, _ = as_repetition(periodic, settle)
        forecast, learner = forecast_of(learner), fitted_to(learner, move.horizon, 0, axes, periodic)
        guards = Safeguards.of(learner._axes.channels, growth_limit, max_step, y_min, y_max, units)
        journal = Journal(
            learner, (move,), limits, guards, as_sampling_time(dt), None, (), forecast, periodic, settle
        )
        self._open(opened(journal), None)

    def _open(self, journal: Journal, stamp: Stamp | None, leaves: list[Any] | None = None) -> None:
        self._journal, self._stamp, self._stored = journal, stamp, leaves
        self._learned: tuple[PyTree] | None = None

    @property
    def learner(self) -> Learner:
        return self._journal.learner

    @property
    def reference(self) -> np.ndarray:
        """The current one. Setting it is `change_reference`."""
        return self._journal.reference.copy()

    @reference.setter
    def reference(self, reference: ArrayLike) -> None:
        self.change_reference(reference)

    @property
    def references(self) -> tuple[np.ndarray, ...]:
        """Every reference so far. A trial's `move` is its place here."""
        return tuple(move.reference.copy() for move in self._journal.moves)

    @property
    def channels(self) -> Channels:
        """The names of the `inputs` and the `outputs`."""
        return self._journal.channels

    @property
    def coefficients(self) -> np.ndarray | None:
        """What a `BasisILC` has learned so far. None for other laws."""
        if not brings_feedforward(self.learner):
            return None
        found = self.learner.learned_coefficients(own_state(self._state()))
        return None if found is None else np.asarray(found)

    @property
    def outlook(self) -> Outlook | None:
        """What an `AutoILC` expects of the next trial. None for other laws, or until a trial has run."""
        if not (self._journal.current and looks_ahead(self.learner)):
            return None
        self._learned = (self._state(),)
        return jax.tree.map(np.asarray, self.learner.outlook(own_state(self._learned[0])))

    @property
    def dt(self) -> float | None:
        return self._journal.dt

    @property
    def periodic(self) -> bool:
        return self._journal.periodic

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
    def rms_by_output(self) -> np.ndarray:
        """Each output's RMS error in its own unit, [trials, outputs]."""
        return np.reshape(
            [self._journal.sizes(trial)[2] for trial in self.trials], (-1, len(self.channels.outputs))
        )

    @property
    def stopped(self) -> str | None:
        """Why the rig hands out no input, or None while it does."""
        return reason_to_stop(self._journal)

    @property
    def surprises(self) -> list[str]:
        """How the last trial and the next input differ from the tuner's forecast. `tell` warns of them."""
        return surprises(self._journal)

    def ask(self) -> np.ndarray:
        """The input u(0..T-1) for the next trial. Asking changes nothing. It may raise `RigStopped`."""
        if self.stopped or self._journal.next_input is None:
            raise RigStopped(
                f"{self.stopped} The rig has stopped. best_input() is the best input so far; undo() takes "
                "the trial back, and resume(growth_limit) goes on.",
                self.best_input(),
            )
        return self._journal.next_input.copy()

    def best_input(self) -> np.ndarray:
        """The input of the trial with the least RMS error on the current reference, within the limits."""
        if (best := self._journal.best) is None:
            raise InputError("There is no best input before the first trial on a reference. Run one.")
        return allowed(self._journal, self.trials[best].u)

    def tell(
        self,
        y: ArrayLike,
        u: ArrayLike | None = None,
        *,
        repeat: bool | None = None,
        note: str = "",
        short: bool | int = False,
        accept: bool = False,
        units: Units = None,
    ) -> None:
        """Hand in a trial, and learn from it. A trial that stops the rig is kept too.

        A suspect log raises `InputError`, and changes nothing: one with a spike, from a sensor that does not
        respond, out of proportion to the reference, or with an input far from the one asked for.

        Args:
            y: the measured output: y(0..T), or y(1..T).
            u: the input that was really applied, if it differs from the one asked for.
            repeat: whether to accept a y that equals an earlier trial's in every digit. By default it
                is accepted only if the input has not changed either, as when a simulation has converged.
            note: any text, which is kept with the trial.
            short: that the trial was cut short, so that y and u may end early. It teaches the inputs before
                the cut. With True, y begins as the last whole log did, or else at t = 0. A number says
                for how many steps the trial ran.
            accept: take a suspect log all the same.
            units: those of y, if they are known. They must be the rig's.
        """
        journal = self._journal
        trial = as_trial(journal, self.ask(), y, u, note, short)
        if not repeat:
            refuse_repeat(journal, trial, lenient=repeat is None)
        journal = with_units(journal, units, "log", accept)
        self._journal, state = taught(journal, trial, self._state, accept)
        self._learned = (state,)

    def run(
        self,
        machine: AnyMachine,
        trials: int,
        *,
        tolerance: float | None = None,
        settle: bool = True,
        timeout: float | None = None,
        accept: bool = False,
        save: PathLike | None = None,
        progress: Progress | None = None,
    ) -> Ending:
        """Ask, run the machine and tell, until there is a reason to end. A guard ends it with a warning.

        A crash or a time-out raises `MachineError`, and a suspect log `InputError`. After those or Ctrl-C
        the rig has every trial that it took, and the same call goes on.

        Args:
            machine: a function from u(0..T-1) to y(0..T), an `FMU`, a `Program`, or "file.py:name".
            trials: end once the rig has so many on its current reference, with those that it had before.
            tolerance: end at this RMS error.
            settle: end when more trials are not worth it, as at the noise floor.
            timeout: the seconds that one trial may take.
            accept: take suspect logs all the same.
            save: a file to store the rig in after each trial, so that even a kill loses none.
            progress: called with the fraction done and a line of text.

        Examples:
            >>> rig = jilc.Rig(jilc.PILC(kp=0.25), reference=[0.0, 1.0, 1.0])
            >>> rig.run(lambda u: 2 * u, 30, tolerance=0.01).reason, len(rig.trials)
            ('tolerance', 8)
        """
        return run_saving(self, machine, Goal(trials, tolerance, settle), timeout, accept, save, progress)

    def change_reference(
        self,
        reference: ArrayLike,
        u0: ArrayLike | None = None,
        *,
        weights: ArrayLike | None = None,
        units: Units = None,
        accept: bool = False,
    ) -> None:
        """Go on with another move, of any length. The trials so far stay on file.

        The learner keeps what still holds: the coefficients of a `BasisILC`, or the estimate of the plant.
        The limit on growth counts from the new reference's first trial.

        Args:
            u0: its first input. By default, where the rig left off if it has followed this reference before,
                and otherwise the rig's first input. A `BasisILC` adds its feedforward to that.
            weights: those of the new reference. The old ones are not kept.
            units, accept: the reference's units, if known; and whether they may differ from the rig's.
        """
        journal, waiting = self._journal, self.ask()
        if is_traced(reference, u0, weights):
            raise InputError("A rig needs concrete values. Inside jit or grad, use jilc.simulate.")
        journal = with_units(journal, units, "reference", accept)
        self._open(moved(journal, waiting, reference, weights, u0), self._stamp)

    def undo(self) -> Trial:
        """Take back the last trial, and return it. Its input is the next one again."""
        trials = self.trials
        self._open(without_last_trial(self._journal), self._stamp)
        return trials[-1]

    def resume(
        self,
        growth_limit: float | None,
        *,
        max_step: ArrayLike | None = None,
        y_min: ArrayLike | None = None,
        y_max: ArrayLike | None = None,
    ) -> None:
        """Go on after any stop, under a growth limit that the last trial must meet, and any new bounds.

        A climb of the error then counts from that trial. An infinite bound removes one.
        """
        self._journal = resumed(self._journal, growth_limit, max_step=max_step, y_min=y_min, y_max=y_max)

    def fit(self, *, changes: bool | None = None, **options: Any) -> "Fit":
        """A model of the machine from its trials, on which to tune another law. `options` go to `jilc.fit`.

        Args:
            changes: fit how the output changed with the input since each reference's first trial. That is
                the closed loop of a machine whose `feedback` you do not give. By default, it is done if the
                machine followed its reference under a constant input. Anchor such a model at a trial.
        """
        from jilc.rigs.fitting import fitted_to_trials  # Every command of a rig would wait for it.

        return fitted_to_trials(self._journal, changes, options)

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
        return summary_of(self._journal, self.outlook)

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
        first, journal = self.ask(), self._journal
        learned(journal, self._state(), journal.trial(first, first, self.reference, ""))

    def _state(self) -> PyTree:
        """From memory, from the archive, or else by replaying the trials."""
        return replayed(self._journal, self._stored) if self._learned is None else self._learned[0]
