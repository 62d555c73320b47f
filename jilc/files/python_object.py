"""Fetch an object from a user's Python file, named as `file.py:name`."""

import contextlib
import importlib.util
import sys
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from jilc.errors import InputError, unknown


def load_object(target: str, kinds: tuple[type, ...], folder: Path = Path()) -> Any:
    """Run the file, and return its `name`. A function of that name is called without arguments."""
    with _named(target, folder) as found:
        if callable(found) and not isinstance(found, kinds):
            found = found()
    if not isinstance(found, kinds):
        wanted = " or ".join(kind.__name__ for kind in kinds)
        raise InputError(f"{target} is of type {type(found).__name__}. It must be, or return, a {wanted}.")
    return found


def load_function(target: str) -> Callable[..., Any]:
    """Run the file, and return its function `name` without calling that."""
    with _named(target, Path()) as found:
        if not callable(found) or isinstance(found, type):
            raise InputError(f"{target} is no function. Name one that takes u(0..T-1), and returns y(0..T).")
        return found


@contextlib.contextmanager
def _named(target: str, folder: Path) -> Iterator[Any]:
    file, _, name = target.rpartition(":")
    if not file.endswith(".py") or not name:
        raise InputError(f"Name the object too, as file.py:name, in place of {target!r}.")
    with _running(path := folder / file):
        names = vars(_run(path.resolve()))
        if name not in names:
            raise unknown(f"name in {path}", name, (n for n in names if not n.startswith("_")))
        yield names[name]


def run_file(path: Path | None) -> None:
    """For the laws and the basis functions that it defines."""
    if path is not None:
        if path.suffix != ".py":
            raise InputError(f"{path} is not a Python file. Give one whose name ends in .py.")
        with _running(path):
            _run(path.resolve())


@contextlib.contextmanager
def _running(path: Path) -> Iterator[None]:
    if not path.is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        frames = [f for f in traceback.extract_tb(error.__traceback__) if Path(f.filename) == path.resolve()]
        line = f", line {frames[-1].lineno}" if frames else ""
        raise InputError(f"{path}{line} failed with {type(error).__name__}: {error}") from error


def _run(path: Path) -> Any:
    name = f"_jilc_user_{path.stem}_{abs(hash((path, path.read_bytes())))}"
    if name not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec is not None and spec.loader is not None
        sys.modules[name] = importlib.util.module_from_spec(spec)
        sys.path.insert(0, str(path.parent))  # As for a script: it may import its neighbours.
        try:
            spec.loader.exec_module(sys.modules[name])
        except BaseException:
            del sys.modules[name]
            raise
        finally:
            sys.path.remove(str(path.parent))
    return sys.modules[name]
