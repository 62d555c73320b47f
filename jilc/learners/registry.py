"""Find a law by its name."""

import importlib
import inspect
import pkgutil

from jilc import learners
from jilc.errors import unknown
from jilc.learners.base import Learner
from jilc.learners.q_filter import QFilter

DEFAULT_LAW = "AdaptiveILC"
FILTERED = "+Q"


def known_laws() -> dict[str, type[Learner]]:
    """The built-in laws and those that the user has imported. A name never makes jilc import or run code."""
    for module in pkgutil.iter_modules(learners.__path__, f"{learners.__name__}."):
        importlib.import_module(module.name)
    found: list[type[Learner]] = []
    queue: list[type] = [Learner]
    while queue:
        law = queue.pop(0)
        queue += law.__subclasses__()
        if not inspect.isabstract(law) and not law.__name__.startswith("_"):
            found.append(law)
    return {law.__name__: law for law in sorted(found, key=lambda law: law.__module__.startswith("jilc."))}


def law_named(name: str) -> tuple[type[Learner], bool]:
    """The law that a name such as "PILC" or "PILC+Q" stands for, and whether it has a Q filter."""
    laws = {key: law for key, law in known_laws().items() if law is not QFilter}
    bare = name.strip().casefold().removesuffix(FILTERED.casefold())
    for key, law in laws.items():
        if key.casefold() == bare:
            return law, bare != name.strip().casefold()
    raise unknown(f"law (add {FILTERED} for a Q filter)", name, laws)


def name_of(learner: Learner) -> str:
    return type(learner.law).__name__ + (FILTERED if isinstance(learner, QFilter) else "")
