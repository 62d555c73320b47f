"""Keep compiled programs on disk between commands, since compiling is much of a short job."""

import contextlib
import os
import platform
import re
import zlib
from pathlib import Path

from jilc.errors import InputError

FOLDER, SIZE = "JILC_CACHE_DIR", "JILC_CACHE_MIB"
_USUAL_MIB = 256
_TROUBLE = re.compile("Error (reading|writing) persistent compilation cache|Cache value for key")


def start() -> Path | None:
    """Switch the cache on, and return its folder. None if it is off, unwritable, or set up through JAX."""
    import jax
    import platformdirs

    size = os.environ.get(SIZE) or str(_USUAL_MIB)
    if not re.fullmatch("[0-9]{1,9}", size):
        raise InputError(f"{SIZE} must be a whole number of MiB, or 0 for no cache, but is {size!r}.")
    settings = jax.config.values
    if not int(size) or settings["jax_compilation_cache_dir"] or not settings["jax_enable_compilation_cache"]:
        return None
    folder = Path(os.environ.get(FOLDER) or platformdirs.user_cache_dir("jilc")) / f"compiled-{_processor()}"
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
    except OSError:
        return None
    # What is in it gets run, so it must be the user's own.
    if not os.access(folder, os.W_OK) or (hasattr(os, "getuid") and folder.stat().st_uid != os.getuid()):
        return None
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_compilation_cache_max_size", int(size) * 2**20)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    return folder


def mended(folder: Path | None, warning: str) -> bool:
    """Whether JAX's warning is about the cache. If so, empty it: JAX never replaces a damaged entry."""
    if folder is None or not (trouble := _TROUBLE.match(warning)):
        return False
    for entry in [*folder.glob("*-cache"), *folder.glob("*-atime")] if trouble[1] else ():
        with contextlib.suppress(OSError):
            entry.unlink()
    return True


def _processor() -> str:
    """Computers that share a home folder cannot always run each other's programs."""
    described = platform.machine()
    try:
        with open("/proc/cpuinfo", encoding="utf-8", errors="replace") as lines:
            described += next((line for line in lines if line.startswith(("flags", "Features"))), "")
    except OSError:
        described += platform.processor()
    return f"{zlib.crc32(described.encode()):08x}"
