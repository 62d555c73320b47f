"""Write a file so that a reader sees the old content or the new, never a part."""

import contextlib
import os
import secrets
from pathlib import Path

from jilc.errors import InputError
from jilc.held_files import explained, patiently

PathLike = str | os.PathLike[str]


def write_atomically(path: PathLike, content: str | bytes) -> None:
    """Replace `path` with `content`, creating its folder. On failure the old file is untouched."""
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with open(draft, "xb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        patiently(lambda: os.replace(draft, target))
    except OSError as error:
        remedy = "Check the path, its permissions and the free space."
        raise InputError(f"Cannot write {path}: {explained(error, target, remedy)}") from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
    _sync_folder(target.parent)


def _sync_folder(folder: Path) -> None:
    # Makes the rename survive a power cut. Windows cannot open a folder, and does not need to.
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
