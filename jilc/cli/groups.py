"""Options in groups: several commands can share one, and the help shows each under a heading."""

import functools
import inspect
import typing
from collections.abc import Callable
from typing import Any

import typer

Command = Callable[..., None]
_PLACES = {"Arguments": -2, "The task": -1, "Reading signal files": 1, "Output": 2, "Help": 3}


class Group(dict[str, Any]):
    """Options by name. An argument `Annotated[dict, group]` gets those of them that the user has set."""


def under(heading: str) -> Callable[..., Any]:
    """`typer.Option`, for the options of one heading."""
    return functools.partial(typer.Option, rich_help_panel=heading)


def add_command(app: typer.Typer, command: Command, name: str | None = None) -> None:
    parameters = dict(inspect.signature(command).parameters)
    marks = {name: typing.get_args(each.annotation)[-1] for name, each in parameters.items()}
    groups = {name: mark for name, mark in marks.items() if isinstance(mark, Group)}

    @functools.wraps(command)
    def wrapped(**options: Any) -> None:
        for name, group in groups.items():
            options[name] = {key: value for key in group if (value := options.pop(key)) is not None}
        command(**options)

    flat: list[inspect.Parameter] = []
    for key, each in parameters.items():
        members = (each.replace(name=k, annotation=a, default=None) for k, a in groups.get(key, {}).items())
        flat += members if key in groups else [each]
    app.command(name, cls=_WithHeadings)(with_parameters(wrapped, flat))


def with_parameters(function: Command, parameters: list[inspect.Parameter]) -> Command:
    """Tell typer what a function takes as `**options`."""
    named = [each.replace(kind=each.KEYWORD_ONLY) for each in parameters]
    function.__signature__ = inspect.Signature(named)  # type: ignore[attr-defined]
    function.__annotations__ = {each.name: each.annotation for each in parameters}
    return function


class _WithHeadings(typer.core.TyperCommand):
    """Typer shows headings only in its rich help, whose boxes some consoles cannot encode."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[Any]] = {}
        for each in self.get_params(ctx):
            usual = "Arguments" if each.param_type_name == "argument" else "Help"
            sections.setdefault(getattr(each, "rich_help_panel", None) or usual, []).append(each)
        for heading in sorted(sections, key=lambda heading: _PLACES.get(heading, 0)):
            with formatter.section(heading):
                formatter.write_dl([each.get_help_record(ctx) for each in sections[heading]], col_max=24)
