"""Files that another program holds open. On Windows, they can then be neither replaced nor removed."""

import errno
import os
import time
from collections.abc import Callable
from typing import TypeVar

Result = TypeVar("Result")

PAUSES = (0.05, 0.1, 0.2, 0.4)
"""A virus scanner or a program that only reads the file lets go within these seconds."""
_PROGRAMS = {
    "Excel, or whichever program": (".csv", ".tsv", ".xlsx"),
    "the image viewer that": (".png",),
    "MATLAB, or whichever program": (".mat",),
    "LabVIEW, or whichever program": (".lvm", ".tdms"),
    "the editor or other program that": (".json", ".txt", ".toml"),
}


def may_be_held(error: BaseException) -> bool:
    return isinstance(error, PermissionError) or getattr(error, "errno", None) == errno.EBUSY


def patiently(action: Callable[[], Result]) -> Result:
    """Try again for a moment, if the file may be held open."""
    for pause in PAUSES:
        try:
            return action()
        except OSError as error:
            if not may_be_held(error):
                raise
        time.sleep(pause)
    return action()


def explained(error: Exception, path: str | os.PathLike[str], otherwise: str) -> str:
    """The cause and the remedy of a failure on `path`. Windows does not say which program holds a file."""
    cause = str(getattr(error, "strerror", None) or error).rstrip(".")
    if not (may_be_held(error) and os.path.isfile(path)):
        return f"{cause}. {otherwise}"
    suffix = os.path.splitext(path)[1].lower()
    program = next((name for name, suffixes in _PROGRAMS.items() if suffix in suffixes), "the program that")
    return f"{cause}. Close it in {program} has it open, and try again. If none has, check its permissions."
