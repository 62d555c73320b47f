"""Tune against a machine that can only be run: explore it, fit a model, tune, and check the winner."""

import contextlib
import dataclasses
import hashlib
import shutil
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jilc.atomic import PathLike
from jilc.checks import choice, count
from jilc.errors import InputError, warn
from jilc.files.documents import to_json
from jilc.files.learner_file import learner_to_dict
from jilc.files.store import save
from jilc.fitting.fit import KINDS
from jilc.fitting.result import Fit
from jilc.learners.laws.auto import AutoILC
from jilc.learners.outlook import Phase
from jilc.learners.registry import law_named
from jilc.machines.base import Machine
from jilc.plants.base import Plant
from jilc.plants.limits import Limits
from jilc.rigs.bench import AnyMachine, Bench, as_machine
from jilc.rigs.box_check import BoxCheck, with_check
from jilc.rigs.ending import Goal
from jilc.rigs.guards import RigStopped
from jilc.rigs.rig import Rig
from jilc.rigs.unattended import Progress, Refused, run_trials
from jilc.simulation.problem import Problem
from jilc.tuner.compare import Comparison, compare
from jilc.tuner.options import FIELDS, Options
from jilc.tuner.result import Tuning
from jilc.tuner.stand_in import Result, StandIn

RUNS = 40
_FEWEST, _MOST = 5, 12
"""Runs for the model. A rig's fit uses no more than that."""
_USUAL_LAWS = ("AdaptiveILC", "PDILC", "NormOptimalILC", "FrequencyILC")
"""What `compare` tries unless it is told. On a nonlinear fit, all laws would take over ten minutes."""
_OF_THE_RANGE = 0.05
_UNFINISHED = "unfinished"


class BlackBox(StandIn):
    """A task on a machine that has no equations. `tune` and `compare` take it in place of a problem.

    They run `AutoILC` on it, fit a model to those trials, tune on the model, and run the winner on the box.
    Their result has both scores as `on_box`, a `BoxCheck`. A second call reuses the model.

    Args:
        machine: as for `Rig.run`.
        reference, u0: the task, as for `Rig`.
        probe: that of `AutoILC`. With limits on both sides, it is by default a twentieth of their range.
        runs: the most trials that one call may run on the box. The model takes 5 to 12, and the check
            `trials` + 1. By default, `trials` takes all that is left.
        model: the kind to fit, as for `fit`.
        timeout, accept: as for `Rig.run`.
        folder: where to keep the trials and the model. After a crash, the same call then goes on.
        options: further arguments of `Rig`, such as `limits`, `dt` and `max_step`.
    """

    def __init__(
        self,
        machine: AnyMachine,
        reference: ArrayLike,
        u0: ArrayLike | None = None,
        *,
        probe: ArrayLike | None = None,
        runs: int = RUNS,
        model: str = "auto",
        timeout: float | None = None,
        accept: bool = False,
        folder: PathLike | None = None,
        **options: Any,
    ) -> None:
        self._machine, self._timeout, self._accept = as_machine(machine), timeout, accept
        self._runs, self._model = count("runs", runs, _FEWEST + 2), choice("model", model, KINDS)
        self._folder, self._options = None if folder is None else Path(folder), options
        if options.get("periodic"):
            raise InputError("A black box starts each trial afresh. For a periodic task, use Rig.run.")
        probe = _usual_probe(options.get("limits")) if probe is None else probe
        self._exploration = Rig(AutoILC(probe), reference, u0, **options)
        self._fit: Fit | None = None

    def through(self, job: Callable[..., Result], **arguments: Any) -> Result:
        with self.explored(**arguments) as model:
            return model.through(job, **arguments)

    @contextlib.contextmanager
    def explored(self, progress: Progress | None = None, **arguments: Any) -> Iterator["Explored"]:
        """The box and its model. The `arguments` of the tuning are checked before any run is spent."""
        Options(**{name: value for name, value in arguments.items() if name in FIELDS})
        laws = arguments.get("laws") or [arguments.get("learner")]
        for law in laws.values() if isinstance(laws, Mapping) else laws if isinstance(laws, list) else ():
            if isinstance(law, str):
                law_named(law)
        trials = arguments.get("trials", self._runs - 1 - min(max(self._runs // 3, _FEWEST), _MOST))
        if (spare := self._runs - trials - 1) < (needed := max(_FEWEST, len(self._exploration.trials))):
            raise InputError(
                f"The check of trial {trials} takes {trials + 1} runs, and the model {needed} or more, but "
                f"the box has {self._runs}. Give more runs (--runs), or fewer trials (--trials)."
            )
        with Bench(self._machine, self._timeout, self._folder and self._folder / _UNFINISHED) as bench:
            if self._fit is None:
                self._fit = self._explore(bench, min(spare, _MOST), progress)
            yield (model := Explored(self, bench, self._fit, trials))
        if self._folder is not None and model.finished:
            shutil.rmtree(self._folder / _UNFINISHED, ignore_errors=True)

    def _explore(self, bench: Bench, runs: int, progress: Progress | None) -> Fit:
        self._exploration, store = self._taken_up(self._exploration)
        rig = self._exploration
        run_trials(rig, bench, Goal(runs), self._accept, store, _named(progress, "exploring the box"))
        if rig.stopped:
            raise RigStopped(
                f"The box was stopped while it was explored. {rig.stopped} Try a smaller probe.",
                rig.best_input(),
            )
        if rig.outlook is not None and rig.outlook.phase == Phase.SILENT:
            raise InputError(
                "The box does not respond to its input, even at four times the probe. Check it, or give a "
                "larger probe."
            )
        fit = rig.fit(model=self._model, progress=_named(progress, "fitting"))
        if fit.interrupted:
            raise KeyboardInterrupt
        return fit

    def _taken_up(self, rig: Rig, plant: Plant | None = None) -> tuple[Rig, Callable[[], object]]:
        """The rig as an unfinished call with the same settings left it, and the function that stores it."""
        if self._folder is None or rig.trials:
            return rig, lambda: rig.save(rig._stamp.path) if rig._stamp else None
        machine = self._machine
        name = repr(machine) if isinstance(machine, Machine) else getattr(machine, "__qualname__", "")
        move = rig._journal.moves[0]
        settings = [
            name,
            learner_to_dict(rig.learner),
            move.reference,
            move.weights,
            rig.ask(),
            rig.summary(),
        ]
        digest = hashlib.sha256(to_json({"settings": settings}).encode()).hexdigest()[:16]
        if (path := self._folder / _UNFINISHED / f"{digest}.json").exists():
            rig = Rig.load(path, plant)
        if rig.trials:
            warn(f"Going on from {len(rig.trials)} earlier trial(s). To start afresh, delete {path.parent}.")
        return rig, lambda: rig.save(path)


@dataclasses.dataclass(eq=False)
class Explored(StandIn):
    """A box whose model is known, while its machine is at hand. `check` is that of the last tuning."""

    box: BlackBox
    bench: Bench
    fit: Fit
    trials: int
    check: BoxCheck | None = None
    finished: bool = False

    def __post_init__(self) -> None:
        journal = self.box._exploration._journal
        move, first = journal.moves[0], journal.trials[0]
        task = self.fit.problem(move.reference, first.asked, limits=journal.limits, weights=move.weights)
        self.problem: Problem = task.anchored(first.u, first.y)
        self.plant = self.problem.plant

    def through(self, job: Callable[..., Result], **arguments: Any) -> Result:
        arguments["trials"] = self.trials
        if arguments.get("disturbance") is None:
            arguments["disturbance"] = self.fit.disturbance
        if job is compare and arguments.get("laws") is None:
            arguments["laws"] = _USUAL_LAWS
        result: Any = job(self.problem, **arguments)
        tunings = list(result.ranking.values()) if isinstance(result, Comparison) else [result]
        winner, interrupted = tunings[0], any(tuning.interrupted for tuning in tunings)
        predicted = float(winner.validation.tuned.final_rms)
        check = BoxCheck(self.box._exploration, self.fit, None, self.trials, predicted)
        if winner.feasible and not interrupted:
            options = Options(**{name: value for name, value in arguments.items() if name in FIELDS})
            check = self._checked(check, winner, options, arguments.get("progress"))
        self._keep(check)
        self.check, self.finished = check, not interrupted
        if check.faults:
            warn(f"The winner {' and '.join(check.faults)}. Do not run it.")
        return with_check(result, check)

    def _checked(
        self, check: BoxCheck, winner: Tuning, options: Options, progress: Progress | None
    ) -> BoxCheck:
        box, journal = self.box, self.box._exploration._journal
        # The box is held to the tuner's limit on growth too.
        growth = min(float(options.growth_limit or np.inf), journal.guards.growth_limit)
        settings: dict[str, Any] = box._options | {"growth_limit": growth}
        fresh = Rig(winner.learner, journal.reference, journal.trials[0].asked, **settings)
        rig, store = box._taken_up(fresh, self.plant)
        check, goal = dataclasses.replace(check, rig=rig), Goal(self.trials + 1, settle=False)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*predicted band")  # The report says that once.
            try:
                run_trials(rig, self.bench, goal, box._accept, store, _named(progress, "checking on the box"))
            except Refused as error:
                return dataclasses.replace(check, faults=(f"gave a suspect log on the box ({error})",))
        return check.judged(options.peak_input)

    def _keep(self, check: BoxCheck) -> None:
        if (folder := self.box._folder) is None:
            return
        if self.fit.runs_away:
            (folder / "plant.json").unlink(missing_ok=True)
        else:
            save(folder / "plant.json", self.fit)
        for path, rig in (
            (folder / "exploration.json", check.exploration),
            (folder / "check.json", check.rig),
        ):
            path.unlink(missing_ok=True)
            if rig is not None:
                rig.save(path)


def _usual_probe(limits: Limits | None) -> np.ndarray:
    span = np.subtract(limits.u_max, limits.u_min) if isinstance(limits, Limits) else np.inf
    if not np.isfinite(span).all():
        raise InputError(
            "A black box needs a probe (--probe X): an RMS change of input that is safe to try. Or give "
            "limits on both sides (--u-min, --u-max)."
        )
    return _OF_THE_RANGE * np.asarray(span)


def _named(progress: Progress | None, stage: str) -> Progress | None:
    return progress and (lambda fraction, text: progress(fraction, f"{stage}: {text}"))
