"""Write a command's files, and say what it worked on."""

import json
import tempfile
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jilc.atomic import write_together
from jilc.cli.terminal import number, say, warn
from jilc.files.documents import to_json
from jilc.learners.base import Learner
from jilc.learners.networks import weights_of
from jilc.learners.registry import name_of
from jilc.simulation.problem import Problem

_EARLIER = "earlier"
Writers = Mapping[str, Callable[[Path], None]]


def figure(draw: Callable[[], Any]) -> Callable[[Path], None]:
    """The writer of the figure whose axes `draw` returns."""

    def write(path: Path) -> None:
        from jilc.plots.canvas import save_figure

        save_figure(path, np.ravel(draw())[0])

    return write


def write_files(
    out: Path, writers: Writers, name: str, summary: dict[str, Any], outdated: Collection[str] = ()
) -> dict[str, Any]:
    """Write the files and their summary, `name`, together or not at all. It returns that summary.

    Any `outdated` files that an earlier run left, and this one does not replace, move into a subfolder.
    """
    summary = summary | {"files": [str(out / file) for file in (*writers, name)]}
    contents = {}
    with tempfile.TemporaryDirectory() as drafts:
        for file, write in writers.items():
            write(draft := Path(drafts, file))
            contents[out / file] = draft.read_bytes()
    left = [out / file for file in outdated if file not in writers and (out / file).is_file()]
    moved = {out / _EARLIER / path.name: path.read_bytes() for path in left}
    write_together(moved | contents | dict.fromkeys(left), out / name, to_json(summary))
    if left:
        warn(f"warning: an earlier run's {', '.join(path.name for path in left)} moved to {out / _EARLIER}.")
    return summary


def listed_in(summary: Path) -> list[str]:
    """The names of the files that an earlier run wrote beside its summary."""
    try:
        names = [Path(file).name for file in json.loads(summary.read_bytes())["files"]]
    except (OSError, ValueError, KeyError, TypeError):
        return []
    return [name for name in names if name != summary.name]


def say_files(summary: dict[str, Any]) -> None:
    say(f"\nWrote {', '.join(summary['files'])}")


def parameters(learner: Learner) -> dict[str, str]:
    """Each of a learner's numbers, in a few characters."""
    fields = learner.law.arguments() | learner.arguments()
    shown = [(name, x) for name, x in fields.items() if hasattr(x, "shape") and name != "reference"]
    shown += [("band", fields["band"])] if "band" in fields else []
    found = {name: _brief(np.asarray(value)) for name, value in shown}
    found |= {name: f"{weights.size:,} weights" for name, weights in weights_of(learner.law).items()}
    if isinstance(basis := fields.get("basis"), tuple) and basis:
        found["basis"] = ", ".join(getattr(each, "__name__", str(each)) for each in basis)
    return found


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
