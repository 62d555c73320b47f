"""Write a file so that a reader sees the old content or the new, never a part."""

import contextlib
import os
import secrets
import sys
from collections.abc import Mapping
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
            _sync(file.fileno())
        patiently(lambda: os.replace(draft, target))
    except OSError as error:
        remedy = "Check the path, its permissions and the free space."
        raise InputError(f"Cannot write {path}: {explained(error, target, remedy)}") from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
    _sync_folder(target.parent)


def write_together(contents: Mapping[Path, bytes | None], index: Path, listing: str) -> None:
    """Replace some files, and the `index` that describes them. None removes a file.

    A failure or Ctrl-C restores them all. The index goes first and comes back last, so that even a kill
    never leaves it beside another run's files.
    """
    old: dict[Path, bytes | None] = {}
    try:
        for path, content in [(index, None), *contents.items(), (index, listing.encode())]:
            old.setdefault(path, _content(path))
            _put(path, content)
    except BaseException:
        for path, content in reversed(old.items()):
            with contextlib.suppress(InputError):
                _put(path, content)
        raise


def _content(path: Path) -> bytes | None:
    try:
        return patiently(path.read_bytes) if path.is_file() else None
    except OSError as error:
        raise InputError(
            f"Cannot replace {path}: {explained(error, path, 'Check its permissions.')}"
        ) from error


def _put(path: Path, content: bytes | None) -> None:
    if content is not None:
        return write_atomically(path, content)
    try:
        patiently(lambda: Path(os.path.realpath(path)).unlink(missing_ok=True))
    except OSError as error:
        raise InputError(f"Cannot write {path}: {explained(error, path, 'Check the path.')}") from error


def _sync(descriptor: int) -> None:
    """On macOS, `fsync` stops at the drive's cache. Some file systems there offer nothing better."""
    if sys.platform == "darwin":
        import fcntl

        with contextlib.suppress(OSError):
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


def _sync_folder(folder: Path) -> None:
    # Makes the rename survive a power cut. Windows cannot open a folder, and does not need to.
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            _sync(descriptor)
        finally:
            os.close(descriptor)
