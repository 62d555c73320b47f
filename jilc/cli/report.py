"""Write a command's files, and say what it worked on."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jilc.atomic import write_atomically
from jilc.cli.terminal import number, say
from jilc.files.documents import to_json
from jilc.learners.base import Learner
from jilc.learners.basis import BasisILC
from jilc.learners.registry import name_of
from jilc.simulation.problem import Problem

Writers = Mapping[str, Callable[[Path], None]]


def figure(draw: Callable[[], Any]) -> Callable[[Path], None]:
    """The writer of the figure whose axes `draw` returns."""

    def write(path: Path) -> None:
        from jilc.plots.canvas import save_figure

        save_figure(path, np.ravel(draw())[0])

    return write


def write_files(out: Path, writers: Writers, name: str, summary: dict[str, Any]) -> dict[str, Any]:
    """Write each file, then the summary under `name`. It returns the summary, which lists them."""
    for file, write in writers.items():
        write(out / file)
    summary = summary | {"files": [str(out / file) for file in (*writers, name)]}
    write_atomically(out / name, to_json(summary))
    return summary


def say_files(summary: dict[str, Any]) -> None:
    say(f"\nWrote {', '.join(summary['files'])}")


def parameters(learner: Learner) -> dict[str, str]:
    """Each of a learner's numbers, in a few characters."""
    fields = learner.law.arguments() | learner.arguments()
    shown = [(name, x) for name, x in fields.items() if hasattr(x, "shape") and name != "reference"]
    shown += [("band", fields["band"])] if "band" in fields else []
    basis = (
        [getattr(each, "__name__", str(each)) for each in fields["basis"]]
        if isinstance(learner.law, BasisILC)
        else []
    )
    return {name: _brief(np.asarray(value)) for name, value in shown} | (
        {"basis": ", ".join(basis)} if basis else {}
    )


def say_scales(problem: Problem) -> None:
    """What the errors of several outputs are shares of."""
    if problem.scales is not None:
        each = (
            f"{number(scale)} for {name}"
            for name, scale in zip(problem.channels.outputs, problem.scales, strict=True)
        )
        say(f"Errors count as shares of each output's scale: {', '.join(each)}.")


def say_learner(learner: Learner) -> None:
    say(f"{name_of(learner)}: " + "; ".join(f"{name} {text}" for name, text in parameters(learner).items()))


def _brief(value: np.ndarray) -> str:
    if value.size <= 4:
        return ", ".join(map(number, value.flat))
    ends = dict.fromkeys((number(value.min()), number(value.max())))
    return f"{' to '.join(ends)} {list(value.shape)}"
