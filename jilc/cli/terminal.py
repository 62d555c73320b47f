"""What commands print. Results go to standard output; progress and warnings to standard error.

Imports wait until they are needed, since `jilc --help` loads this file.
"""

import contextlib
import os
import re
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TextIO

import typer

from jilc.symbols import legible

_USUAL_WIDTH, _READABLE, _GAP = 80, 24, 3
_COMMAND = re.compile(r" +(?:python|jilc) ")
_BREAKS = re.compile(r"(?<=[^ ±])(?<!\+/-)(?= +(?! |± |\+/- ))")


def printable(text: object) -> str:
    """Text with its control characters spelled out, so that a user's names cannot steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in str(text))


def say(text: object = "") -> None:
    print(_as_lines(text, sys.stdout))


def warn(text: object) -> None:
    print(_as_lines(text, sys.stderr), file=sys.stderr)


def _columns(stream: TextIO) -> int | None:
    """The width of the screen that shows a stream, if it has one."""
    with contextlib.suppress(OSError, ValueError):
        stated = os.environ.get("COLUMNS", "")
        return (int(stated) if stated.isdecimal() else os.get_terminal_size(stream.fileno()).columns) or None
    return None


def _as_lines(text: object, stream: TextIO) -> str:
    """A terminal would break a long line anywhere, even within a number. A pipe gets it whole.

    Results also keep to COLUMNS. A line that is a command is never broken, since it is there to be copied.
    """
    shown, width = legible(printable(text), stream), _columns(stream)
    if width is None or (stream is sys.stderr and not stream.isatty()):
        return shown
    lines = ([line] if _COMMAND.match(line) else _wrapped(line, width) for line in shown.split("\n"))
    return "\n".join(part for parts in lines for part in parts)


def _wrapped(text: str, width: int) -> list[str]:
    """Broken only between words, with each line's indent kept. A value stays with its doubt."""
    from rich.cells import cell_len

    lines = []
    for whole in text.split("\n"):
        indent = whole[: len(whole) - len(whole.lstrip())]
        line, *words = _BREAKS.split(whole)
        for word in words:
            if cell_len(line + word) > width:
                lines.append(line)
                line, word = indent, word.lstrip()
            line += word
        lines.append(line)
    return lines


def number(value: Any) -> str:
    return "-" if value is None else f"{float(value):.3g}"


def table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Within the screen's width, or 80 columns. Further columns go on below, beside the first one again."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    width = _columns(sys.stdout) or _USUAL_WIDTH
    padded = ([*row, *[""] * (len(header) - len(row))] for row in rows)
    columns = [
        [legible(printable(x), sys.stdout) for x in each] for each in zip(header, *padded, strict=True)
    ]
    for count, block in enumerate(_blocks(columns, width)):
        sizes, grid = _sizes(block, width), Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        lines = [
            [Text("\n".join(_wrapped(x, n))) for x in each] for each, n in zip(block, sizes, strict=True)
        ]
        for title, *_ in lines:
            grid.add_column(title, no_wrap=True)
        for row in list(zip(*lines, strict=True))[1:]:
            grid.add_row(*row)
        if count:
            say()
        # With room to spare, so that a word which is wider than the screen is not cut.
        Console(width=width + _span(sizes), height=len(rows) + 2).print(grid)


def _size(cells: Sequence[str], width: int) -> int:
    """How wide the cells are, once they are wrapped to `width`."""
    from rich.cells import cell_len

    return max((cell_len(line) for cell in cells for line in _wrapped(cell, width)), default=0)


def _span(sizes: Sequence[int]) -> int:
    return sum(sizes) + _GAP * (len(sizes) - 1)


def _least(column: Sequence[str]) -> int:
    """A title may be wrapped word by word. Cells stay readable."""
    return max(_size(column[:1], 0), _size(column[1:], _READABLE))


def _blocks(columns: Sequence[list[str]], width: int) -> list[list[list[str]]]:
    """Each begins with the column that names the rows, or with two if that is a rank, or repeats."""
    title, *cells = columns[0]
    ranks = not title and not any(map(str.isalpha, "".join(cells)))
    names = list(columns[: 1 + (ranks or len(set(cells)) < len(cells))])
    blocks = [list(columns[: len(names) + 1])]
    for column in columns[len(names) + 1 :]:
        if _span([*map(_least, blocks[-1]), _least(column)]) > width:
            blocks.append(list(names))
        blocks[-1].append(column)
    return blocks


def _sizes(columns: Sequence[list[str]], width: int) -> list[int]:
    """The titles give way first, and then the column with the most to spare."""
    sizes = [_size(column, width) for column in columns]
    if _span(sizes) > width:
        sizes = [max(_least(column), _size(column[1:], width)) for column in columns]
    for floors in (list(map(_least, columns)), [_size(column, 0) for column in columns]):
        while _span(sizes) > width and max(spare := [a - b for a, b in zip(sizes, floors, strict=True)]) > 0:
            sizes[spare.index(max(spare))] -= 1
    return sizes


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
