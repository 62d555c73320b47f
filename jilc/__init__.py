"""A differentiable simulator and automatic tuner for iterative learning control."""

import importlib
import importlib.util
import sys
from typing import Any

import lazy_loader

from jilc.moved import OldPaths

# It goes first, or a file in a moved folder would be found there and run a second time.
sys.meta_path.insert(0, OldPaths())

# `__init__.pyi` lists the names. None is imported before it is used, so that commands start quickly.
_public, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> Any:
    is_module = name.isidentifier() and name[0] != "_" and importlib.util.find_spec(f"{__name__}.{name}")
    return importlib.import_module(f"{__name__}.{name}") if is_module else _public(name)
