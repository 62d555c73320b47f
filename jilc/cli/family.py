"""Families on the command line: name their tasks, choose among them, and show how a learner did on each."""

from collections.abc import Callable
from pathlib import Path

from jilc.cli.terminal import number, say, table
from jilc.errors import InputError, unknown
from jilc.specs.spec import Spec, family_of
from jilc.tuner.result import Tuning

Tasks = tuple[dict[tuple[str, ...], Spec], list[str] | None]
"""Of one PROBLEM: its tasks by name and reference, which may be empty, and the names that it holds out."""

Read = Callable[[str, list[Path]], Tasks]

_MOST_ROWS = 20


def one_task(tasks: dict[tuple[str, ...], Spec], problem: str, name: str | None) -> Spec:
    named = {parts[0]: task for parts, task in tasks.items()}
    if name is None and len(named) > 1:
        raise InputError(f"{problem} is a family, and this command takes one task. Add --task {min(named)}.")
    if name is not None and "" in named:
        raise InputError(f"--task goes with a family, but {problem} is one task. Leave it out.")
    if name is not None and name not in named:
        raise unknown("task", name, named)
    return next(iter(named.values())) if name is None else named[name]


def all_tasks(problems: dict[str, Tasks], asked: list[str] | None) -> Spec:
    """A task is named by what tells it from the others: its PROBLEM, its name in that, and its reference."""
    tasks, labels, marked = {}, {}, []
    for problem, (members, held) in problems.items():
        for parts, task in members.items():
            name = ", ".join(filter(None, (problem * (len(problems) > 1), *parts)))
            tasks[name], labels[name] = task, {name, problem, *parts} - {""}
            marked += [name] * (parts[0] in (held or ()))
    if len(tasks) == 1:
        if asked not in (None, ["none"]):
            raise InputError("--held-out goes with a family. Give several as PROBLEM or as --reference.")
        return next(iter(tasks.values()))
    if asked is None:
        return family_of(tasks, marked if any(held is not None for _, held in problems.values()) else None)
    return family_of(tasks, [name for each in asked for name in _matching(each, labels)])


def _matching(asked: str, labels: dict[str, set[str]]) -> list[str]:
    found = [name for name, own in labels.items() if {asked, str(Path(asked))} & own]
    if not found and asked != "none":
        raise unknown("task in --held-out", asked, [*labels, "none"])
    return found


def validated_on(result: Tuning) -> str:
    samples, tasks = result.validation.samples, sum(not task.held_out for task in result.tasks)
    if tasks > 1:
        return f"{tasks} tasks" + f" and {samples:,} fresh realizations" * (samples > tasks)
    return f"{samples:,} fresh realizations" if samples > 1 else "one run, since nothing is random"


def say_tasks(result: Tuning) -> None:
    """The worst come first."""
    if not result.tasks:
        return
    say(f"\n{result.on_the_family}\n")
    tasks = sorted(result.tasks, key=lambda task: task.outcome.plain_rank, reverse=True)
    rows = [
        (
            task.name,
            "yes" if task.held_out else "no",
            number(task.outcome.first_rms),
            number(task.outcome.score.value),
            "no" if task.outcome.faults else "yes",
            task.certificate.verdict,
        )
        for task in tasks[:_MOST_ROWS]
    ]
    table(("task", "held out", "first error", "score", "feasible", "certificate"), rows)
    if len(tasks) > _MOST_ROWS:
        say(f"summary.json has the other {len(tasks) - _MOST_ROWS}, which did better.")
