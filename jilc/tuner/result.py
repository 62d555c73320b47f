"""What `tune` returns."""

import sys
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx

from jilc.certificate.result import Certificate
from jilc.learners.base import Learner
from jilc.learners.laws.adaptive import AdaptiveILC
from jilc.simulation.problem import Problem
from jilc.symbols import legible
from jilc.tuner.outcome import Milestone, Outcome, Validation
from jilc.tuner.stages.state import Step

_WORSE = 0.05


class Advice(NamedTuple):
    """A suggestion from `tune`: a change to its arguments that did better in a short tuning.

    Attributes:
        changes: the arguments of `tune` to change.
        final_rms: the RMS error that the short run reached, within the limits.
    """

    changes: dict[str, Any]
    final_rms: float

    @staticmethod
    def words(changes: dict[str, Any]) -> str:
        """The changes as Python takes them, and as the command does."""
        flags = (
            f"without --{name.replace('_', '-')}" if value is None else f"--{name.replace('_', '-')} {value}"
            for name, value in changes.items()
        )
        return f"{', '.join(f'{name}={value!r}' for name, value in changes.items())} ({' '.join(flags)})"

    def __str__(self) -> str:
        price = " It gives up the certificate." if self.changes.get("constraint") == "none" else ""
        reached = f"a short run reached an RMS error of {self.final_rms:.3g}"
        return f"Try {self.words(self.changes)}: {reached}.{price}"


class TaskResult(NamedTuple):
    """How the tuned learner did on one task of a family. Those of a list are named "0", "1" and so on."""

    name: str
    problem: Problem
    held_out: bool
    outcome: Outcome
    certificate: Certificate

    def summary(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "held_out": self.held_out,
            "verdict": self.certificate.verdict,
        } | self.outcome.summary()


@dataclass(frozen=True, eq=False, repr=False)
class Tuning:
    """What `tune` returns: the tuned `learner`, its `certificate`, and the other evidence for it.

    Attributes:
        validation: how the `tuned` learner and the `start` did on realizations that the search never saw.
        start: the learner from which the search began.
        method: "gradient" or "evolution", in the last stage; `reason` says why.
        found_by: the stage of the search that gave the learner, or "start".
        history: the steps of the search.
        interrupted: whether Ctrl-C ended the search early.
        causes: why the tuning failed or fell short, in the plant's terms. Empty if it did neither.
        advice: what did better in a short run, best first.
        given: the learner as it was passed, if (19) needed a change to it.
        unannealed: with `anneal`, the tuned learner before that stage.
        good_for: if the learner fails its test, or its error climbs back in rehearsal, the last trial up to
            which every rehearsed run held its error. It is never after `peak_kept_for`. Otherwise None.
        advised: whether other laws and options were tried.
        peak_kept_for: if a rehearsed run passes `peak_input` after the look-ahead, the trial before that.
        hint: a sentence on `AutoILC`, if the model is poor or this law is too slow for the trials.
        tasks: for a family, the `name`, `problem`, `outcome` and `certificate` of each task, and whether it
            was `held_out`. `certificate` is then the weakest of those, and `problem` the task that is drawn.
        narrow: a warning, if a schedule is likely to serve only the reference that it was tuned on.
    """

    problem: Problem
    trials: int
    learner: Learner
    start: Learner
    certificate: Certificate
    validation: Validation
    method: str
    reason: str
    found_by: str
    history: tuple[Step, ...]
    interrupted: bool
    causes: tuple[str, ...] = ()
    advice: tuple[Advice, ...] = ()
    given: Learner | None = None
    unannealed: Learner | None = None
    good_for: int | None = None
    advised: bool = False
    peak_kept_for: int | None = None
    hint: str | None = None
    tasks: tuple[TaskResult, ...] = ()
    narrow: str | None = None

    @property
    def held_out(self) -> Outcome | None:
        """The outcome on the tasks that were not tuned on. Its `score` is what to expect of others."""
        return self.validation.tuned.held_out

    @property
    def worst_task(self) -> TaskResult | None:
        """Of a family: the task with the highest score, among those with a fault if any has one."""
        return max(self.tasks, key=lambda task: task.outcome.plain_rank, default=None)

    @property
    def on_the_family(self) -> str:
        """The held-out score and the worst task in words, if there are any."""
        if (worst := self.worst_task) is None:
            return ""
        held = sum(task.held_out for task in self.tasks)
        unseen = (
            "" if self.held_out is None else f"On the {held} held out, the score is {self.held_out.score}."
        )
        return (
            f"It was tuned on {len(self.tasks) - held} of {len(self.tasks)} tasks. "
            f"{unseen or 'None was held out, so nothing speaks for other tasks.'} The worst task is "
            f"{worst.name}{' (held out)' * worst.held_out}, with {worst.outcome.score}."
        )

    @property
    def milestones(self) -> list[Milestone]:
        """The `name`, `learner` and `outcome` of each learner that was validated, from first to last."""
        found, steps = self.validation, []
        if self.given is not None and found.given is not None:
            steps.append(
                Milestone("as given" + " (Table 1)" * _is_table_1(self.given), self.given, found.given)
            )
        steps.append(Milestone("made to meet (19)" if steps else "start", self.start, found.start))
        if self.unannealed is None or found.unannealed is None or self.unannealed is self.learner:
            return [*steps, Milestone("tuned" if self.feasible else "nearest", self.learner, found.tuned)]
        tuned = Milestone("tuned", self.unannealed, found.unannealed)
        return [*steps, tuned, Milestone("annealed", self.learner, found.tuned)]

    @property
    def feasible(self) -> bool:
        """Whether the learner learned within every limit, and passed its own test and its rehearsal.

        With constraint="none" it may fail those two, and is then feasible for `good_for` trials only.
        """
        return not self.validation.tuned.faults

    @property
    def explanation(self) -> list[str]:
        """The causes and the advice, as sentences."""
        in_vain = self.advised and not (self.advice or self.feasible)
        nothing = [
            "No other law or option that was tried did better. Change the task, the limits or the plant."
        ]
        return [
            *self.cautions,
            *self.causes,
            *map(str, self.advice),
            *nothing * in_vain,
            *filter(None, [self.hint]),
        ]

    @property
    def cautions(self) -> list[str]:
        """What to know before running a feasible learner."""
        effort, (low, _, high) = self.validation.tuned.effort, self.validation.tuned.bands[:, 0]
        before, after = self.validation.start.held_out, self.held_out
        found = {
            self.narrow or "": self.narrow is not None,
            "On the held-out tasks it does worse than its start. Tune on more tasks, or free fewer "
            "parameters.": before
            and after
            and not before.faults
            and after.score.value > before.score.value + _WORSE * abs(before.score.value),
            f"The learner is good for {self.good_for or 0:,} trials only. Stop learning by then, and keep "
            "the best input.": self.good_for is not None,
            f"Its input passes peak_input after trial {self.peak_kept_for or 0:,}. To learn for longer, give "
            "the problem and the rig Limits (--u-min, --u-max).": self.peak_kept_for is not None,
            f"Its input peaks at {effort:.3g} times what tracking to within 1% needs. To bound that, set "
            "peak_input (--peak-input).": self.validation.tuned.charge > 4,
            f"The plausible models put the first error anywhere from {low:.3g} to {high:.3g}, so they leave "
            "the input open too. Tune from a measured trial (--trial LOG, or problem.anchored).": (
                self.problem.plant.origin is not None and high > 2 * low
            ),
        }
        return [text for text, applies in found.items() if applies and self.feasible]

    def summary(self) -> dict[str, Any]:
        """The main results as plain numbers and text, ready for JSON."""
        plain = ("feasible", "trials", "method", "reason", "found_by", "interrupted", "causes", "good_for")
        return (
            {name: getattr(self, name) for name in plain}
            | {
                "peak_kept_for": self.peak_kept_for,
                "hint": self.hint,
                "runs": self.history[-1].runs if self.history else 0,
                "advice": [each._asdict() for each in self.advice],
                "validation": self.validation.summary(),
                "certificate": self.certificate.summary(),
            }
            | self.family_summary()
        )

    def family_summary(self) -> dict[str, Any]:
        if self.worst_task is None:
            return {}
        return {
            "held_out": self.held_out and self.held_out.summary(),
            "worst_task": self.worst_task.name,
            "tasks": [task.summary() for task in self.tasks],
        }

    def plot(self, axes: Any = None) -> Any:
        """Draw the learning curves, the final tracking and the search on three axes, and return them."""
        from jilc.plots.tuning import draw_tuning

        return draw_tuning(self.problem, self.trials, self.milestones, self.validation, self.history, axes)

    def __repr__(self) -> str:
        found, faults = self.validation, "; ".join(self.validation.tuned.faults)
        headline = (
            f"Tuned {type(self.learner).__name__}: score {found.tuned.score}, from {found.start.score}, by "
            f"{self.method}. "
            + (f"Not feasible: it {faults}." if faults else f"Certificate: {self.certificate.verdict}.")
        )
        return legible(
            "\n".join([headline, *filter(None, [self.on_the_family]), *self.explanation]), sys.stdout
        )


def _is_table_1(learner: Learner) -> bool:
    return bool(eqx.tree_equal(learner, AdaptiveILC(delay=learner.delay)))
