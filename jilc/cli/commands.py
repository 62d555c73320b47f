"""The table of commands. One is imported only when it runs, so that the others' libraries never load."""

import importlib
from collections.abc import Iterator, Mapping
from typing import Any

import typer

from jilc.cli.groups import add_command

SUMMARIES = {
    "simulate": "Simulate a learner on a plant, trial after trial.",
    "certify": "Check whether theory says that a learner converges on a plant.",
    "tune": "Find the parameters with which a learner tracks best.",
    "study": "Measure how robust a learner is, over many random runs.",
    "compare": "Tune several laws, and rank them, to see which suits the plant.",
    "inspect": "Show what jilc sees in a signal file.",
    "fit": "Fit a model of the plant to logged data, to tune a learner on.",
    "frf": "Estimate a frequency response, or see the plant that one gives.",
    "rig": "Run a learner on a real machine, through files.",
    "devices": "Check and time jilc on this computer's CPU or GPU.",
}
"""Each is a module of this package, with a function `command`, or an `app` of several."""
_TUNING = ("tune", "compare")


class Commands(typer.core.TyperGroup):
    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self.commands = _OnDemand()  # type: ignore[assignment]

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(SUMMARIES.items()))


class _OnDemand(Mapping[str, Any]):
    def __getitem__(self, name: str) -> Any:
        if name not in SUMMARIES:
            raise KeyError(name)
        module, holder = importlib.import_module(f"jilc.cli.{name}"), typer.Typer(rich_markup_mode=None)
        if hasattr(module, "app"):
            holder.add_typer(module.app, name=name)
        elif name in _TUNING:
            from jilc.cli.black_box import or_black_box

            add_command(holder, or_black_box(module.command), name)
        else:
            add_command(holder, module.command, name)
        return typer.main.get_group(holder).commands[name]

    def __iter__(self) -> Iterator[str]:
        return iter(SUMMARIES)

    def __len__(self) -> int:
        return len(SUMMARIES)
