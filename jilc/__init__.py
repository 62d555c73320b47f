"""A differentiable simulator and automatic tuner for iterative learning control."""

import importlib
import importlib.util
from typing import Any

import lazy_loader

# `__init__.pyi` lists the names. None is imported before it is used, so that commands start quickly.
_public, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> Any:
    is_module = name.isidentifier() and name[0] != "_" and importlib.util.find_spec(f"{__name__}.{name}")
    return importlib.import_module(f"{__name__}.{name}") if is_module else _public(name)
