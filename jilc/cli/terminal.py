"""What commands print. Results go to standard output; progress and warnings to standard error.

Imports wait until they are needed, since `jilc --help` loads this file.
"""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import typer

from jilc.symbols import legible


def printable(text: object) -> str:
    """Text with its control characters spelled out, so that a user's names cannot steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in str(text))


def say(text: object = "") -> None:
    print(legible(printable(text), sys.stdout))


def warn(text: object) -> None:
    print(legible(printable(text), sys.stderr), file=sys.stderr)


def number(value: Any) -> str:
    return "-" if value is None else f"{float(value):.3g}"


def table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for title in header:
        grid.add_column(Text(legible(printable(title), sys.stdout)), overflow="fold")
    for row in rows:
        grid.add_row(*(Text(legible(printable(cell), sys.stdout)) for cell in row))
    Console(width=None if sys.stdout.isatty() else 140).print(grid)


def finish(as_json: bool, summary: dict[str, Any], show: Callable[[], None], ok: bool = True) -> None:
    """Print the result, as one JSON document or through `show`, and exit with 1 if the answer is no."""
    from jilc.files.documents import to_json

    if as_json:
        sys.stdout.write(to_json(summary))
    else:
        show()
    if not ok:
        raise typer.Exit(1)


@contextlib.contextmanager
def progress_bar() -> Iterator[Callable[[float, str], None]]:
    """A callback `(fraction, text)`: a bar on a terminal, and a line every few seconds elsewhere."""
    if not sys.stderr.isatty():
        last = -float("inf")

        def line(fraction: float, text: str) -> None:
            nonlocal last
            if time.monotonic() - last > 5:
                last = time.monotonic()
                warn(f"{fraction:4.0%} {text}")

        yield line
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    activity = TextColumn("{task.description}", markup=False)
    columns = (BarColumn(), TaskProgressColumn(), TimeElapsedColumn(), activity)
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("compiling", total=1.0)
        yield lambda fraction, text: bar.update(task, completed=fraction, description=printable(text))
