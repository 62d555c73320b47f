"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Option

DEFAULT_OUT = Path("jilc-out")

Out = Annotated[Path, Option(metavar="DIR", help="The folder for the files.")]
Json = Annotated[bool, Option("--json", help="Print one JSON document, and nothing else.")]
Seed = Annotated[int | None, Option(help="The seed of every random draw. Default: 0.")]

Time = Annotated[str | None, Option(help="The signal file's time column, or 'none'. Default: detected.")]
Decimal = Annotated[str | None, Option(help="The signal file's decimal mark. Default: detected.")]
Encoding = Annotated[str | None, Option(help="The signal file's text encoding. Default: detected.")]
