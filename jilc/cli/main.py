"""The `jilc` command: its subcommands, and the exit codes."""

import importlib.metadata
import io
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated

import typer

from jilc.cli import certify, compare, fit, rig, simulate, study, tune
from jilc.cli.groups import add_command
from jilc.cli.terminal import say, warn
from jilc.errors import InputError
from jilc.runtime import configure
from jilc.symbols import SPELLED_OUT

app = typer.Typer(
    no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None
)
for module in (simulate, certify, tune, study, compare, fit):
    add_command(app, module.command, module.__name__.rpartition(".")[2])
app.add_typer(rig.app, name="rig")


def _show_version(wanted: bool) -> None:
    if wanted:
        say(f"jilc {importlib.metadata.version('jilc')}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """Simulate, certify and tune iterative learning control, and run it on a machine.

    To begin, run `jilc tune`, which tunes the paper's example. `jilc COMMAND --help` explains a command.

    The exit code is 0 on success, 1 if the job ran and the answer is no, and 2 for bad input.
    """


def run(arguments: Sequence[str] | None = None) -> int:
    """Run one command in this process, and return its exit code."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: warn(f"warning: {message}")
        try:
            app(arguments, prog_name="jilc")
        except SystemExit as stop:
            return int(stop.code or 0)
        except (InputError, OSError) as error:
            warn(f"error: {error}")
            return 2
        except MemoryError:
            warn("error: the machine ran out of memory. Ask for fewer samples or trials, or a shorter trial.")
            return 2
    return 0


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=SPELLED_OUT)  # For the help, which typer prints.
    configure()
    sys.exit(run())
