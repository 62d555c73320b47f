"""The `jilc` command: its subcommands, and the exit codes."""

import functools
import gc
import io
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

import jilc
from jilc.cli import cache
from jilc.cli.commands import Commands
from jilc.cli.terminal import say, warn
from jilc.errors import InputError
from jilc.symbols import SPELLED_OUT

_OWN_PROCESS = object()

app = typer.Typer(
    cls=Commands,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _show_version(wanted: bool) -> None:
    if wanted:
        import importlib.metadata

        say(f"jilc {importlib.metadata.version('jilc')}")
        raise typer.Exit


@app.callback()
def _root(
    context: typer.Context,
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
    cached: Annotated[
        bool, typer.Option("--cache/--no-cache", help="Keep compiled programs in your cache folder.")
    ] = True,
) -> None:
    """Simulate, certify and tune iterative learning control, and run it on a machine.

    To begin, run `jilc tune --anneal`, which tunes the paper's example. `jilc COMMAND --help` explains
    a command.

    The exit code is 0 on success, 1 if the job ran and the answer is no, and 2 for bad input.
    """
    if context.obj is _OWN_PROCESS:
        jilc.configure()
        if context.invoked_subcommand in ("tune", "compare"):
            _import_cmaes_without_statistics()
        gc.freeze()
        gc.enable()
        warnings.showwarning = functools.partial(_show, cache.start() if cached else None)


def _import_cmaes_without_statistics() -> None:
    """scipy.stats takes a second to load. cmaes can do without, and CMA-ES itself never uses it."""
    if sys.modules.setdefault("scipy.stats", None) is None:  # type: ignore[arg-type]
        try:
            import cmaes  # noqa: F401
        finally:
            del sys.modules["scipy.stats"]


def _show(cache_folder: Path | None, message: object, *_: object, **__: object) -> None:
    if not cache.mended(cache_folder, str(message)):
        warn(f"warning: {message}")


def run(arguments: Sequence[str] | None = None) -> int:
    """Run one command in this process, under its own JAX settings, and return the exit code."""
    return _run(arguments, None)


def _run(arguments: Sequence[str] | None, process: object) -> int:
    with warnings.catch_warnings():
        warnings.showwarning = functools.partial(_show, None)
        try:
            app(arguments, prog_name="jilc", obj=process)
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
    # Collecting garbage among the libraries' objects, as they load and at exit, takes much of a short job.
    gc.disable()
    code = _run(None, _OWN_PROCESS)
    gc.freeze()
    sys.exit(code)
