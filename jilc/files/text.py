"""Read a user's text file, however it was encoded."""

from pathlib import Path

from jilc.atomic import PathLike
from jilc.errors import InputError
from jilc.held_files import explained, patiently
from jilc.signals.source import BYTE_ORDER_MARKS


def read_text(path: PathLike, most_megabytes: int) -> str:
    """The file's text. Bytes that are not Unicode become U+FFFD: they do no harm in a comment."""
    try:
        with patiently(lambda: Path(path).open("rb")) as file:
            content = file.read(most_megabytes * 10**6 + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {explained(error, path, 'Check the path.')}") from error
    if len(content) > most_megabytes * 10**6:
        raise InputError(f"{path} is larger than the limit of {most_megabytes} MB. Is it the right file?")
    unmarked = "utf-16-le" if content[1:2] == b"\0" else "utf-16-be" if content[:1] == b"\0" else "utf-8-sig"
    encoding = next((name for mark, name in BYTE_ORDER_MARKS.items() if content.startswith(mark)), unmarked)
    text = content.decode(encoding, "replace").removeprefix("\ufeff")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0")
