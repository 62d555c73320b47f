"""From a path to bytes, and from bytes to lines, within the size limits."""

import codecs
import contextlib
import os
import re
import stat
import struct
import zipfile
import zlib
from collections.abc import Iterator

from jilc.atomic import PathLike
from jilc.errors import InputError
from jilc.held_files import explained, patiently

MAX_BYTES = 120_000_000
MAX_UNPACKED_BYTES = 200_000_000
MAX_LINES = 2_000_000
MAX_COLUMNS = 1000

ENCODING_OPTION = "pass encoding='cp1251' (--encoding cp1251), or whichever the file uses"

_BROKEN = (EOFError, zipfile.BadZipFile, zlib.error, struct.error)
_RUNS_OUT = re.compile(
    r"(?i)truncat|\bEOF\b|could not read bytes|not enough bytes|signature not found|checksum"
)

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def too_large(path: PathLike, limit: str) -> InputError:
    return InputError(f"{path} is over the limit of {limit}. Save only the signals and the rows needed.")


def limit_unpacked(path: PathLike, size: int) -> None:
    if size > MAX_UNPACKED_BYTES:
        raise too_large(path, f"{MAX_UNPACKED_BYTES / 1e6:g} MB when unpacked")


@contextlib.contextmanager
def decoding(path: PathLike) -> Iterator[None]:
    """Around a library's reader. They raise a dozen unrelated types, for valid files too.

    A file is called damaged only if the error shows that its bytes run out, or fail their own checks.
    """
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        if isinstance(error, _BROKEN) or _RUNS_OUT.search(str(error)):
            raise InputError(f"{path} is damaged or cut off ({error}). Save it again.") from error
        raise InputError(
            f"{path} is incomplete, or uses a part of its format that is not read ({error}). Save the "
            "signals again as plain numeric vectors, or as CSV."
        ) from error


def read_bytes(path: PathLike) -> bytes:
    try:
        status = os.stat(path)
        if stat.S_ISREG(status.st_mode) and status.st_size <= MAX_BYTES:
            with patiently(lambda: open(path, "rb")) as file:
                content = file.read(status.st_size)
    except (OSError, ValueError) as error:
        remedy = "Check the path and its permissions."
        raise InputError(f"Cannot read {path}: {explained(error, path, remedy)}") from error
    if not stat.S_ISREG(status.st_mode):
        kind = "a folder" if stat.S_ISDIR(status.st_mode) else "a pipe or a device"
        raise InputError(f"{path} is {kind}. Give the path of a file.")
    if status.st_size > MAX_BYTES:
        raise too_large(path, f"{MAX_BYTES / 1e6:g} MB")
    if not content:
        raise InputError(f"{path} is empty. Check that the program that writes it has finished.")
    return content


def decode_lines(path: PathLike, content: bytes, encoding: str | None) -> tuple[list[str], bool]:
    """The lines, the last one empty after a final line break, and whether the encoding was a guess."""
    declared = next((name for mark, name in BYTE_ORDER_MARKS.items() if content.startswith(mark)), encoding)
    codec = declared or _unmarked_utf16(content) or "utf-8"
    guessed = False
    try:
        text = content.decode(codec)
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}: {ENCODING_OPTION}.") from None
    except UnicodeError as error:
        if declared:
            raise InputError(
                f"{path} is not valid {codec} ({error}). If it is complete, {ENCODING_OPTION}."
            ) from None
        # Code pages agree on digits and separators, so a wrong guess can only garble names.
        text, guessed = content.decode("cp1252", errors="replace"), True
    text = re.sub(r"\r+\n|[\r\u2028\x85]", "\n", text.replace("\ufeff", "").removesuffix("\x1a"))
    text = re.sub(r"\x1b\[[\d;]*m", "", text)  # The colours of a log that was copied from a terminal.
    if control := re.search(r"[\x00-\x08\x0e-\x1f]", text):
        line = text.count("\n", 0, control.start()) + 1
        if line > 1 and not text[control.start() :].strip("\0\n"):
            raise InputError(
                f"{path}, line {line}: binary zeros follow the text, as when a writer is stopped. Delete "
                "that line and all below it."
            )
        raise InputError(
            f"{path}, line {line}: binary data where text should be. If this is a format that is not read, "
            "export it as CSV from the program that wrote it. If it is text, repair the line."
        )
    if text.count("\n") > MAX_LINES:
        raise too_large(path, f"{MAX_LINES:,} lines")
    return text.split("\n"), guessed


def _unmarked_utf16(content: bytes) -> str | None:
    start = content[:4096]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
