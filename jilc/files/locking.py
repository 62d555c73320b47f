"""Let one process at a time change a file."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

import filelock

from jilc.atomic import PathLike
from jilc.errors import InputError
from jilc.held_files import explained

PATIENCE = 120.0


@contextlib.contextmanager
def locked(path: PathLike) -> Iterator[None]:
    """It may be nested. The operating system frees the lock of a process that dies."""
    target = Path(os.path.realpath(path))
    lock = filelock.FileLock(target.with_name(f".{target.name}.lock"), is_singleton=True)
    try:
        lock.acquire(timeout=PATIENCE)
    except filelock.Timeout as error:
        raise InputError(f"Another command has held {path} for {PATIENCE:g} s. Let it finish.") from error
    except OSError as error:
        cause = explained(error, lock.lock_file, "Check the path and its folder.")
        raise InputError(f"Cannot lock {path} with {lock.lock_file}: {cause}") from error
    try:
        yield
    finally:
        lock.release()
