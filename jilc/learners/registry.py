"""Find a law by its name."""

import dataclasses
import inspect

from jilc.errors import unknown
from jilc.learners.base import Learner
from jilc.learners.hooks import REGISTERED
from jilc.learners.laws.adaptive import AdaptiveILC
from jilc.learners.laws.adaptive_norm_optimal import AdaptiveNormOptimalILC
from jilc.learners.laws.auto import AutoILC
from jilc.learners.laws.basis import BasisILC
from jilc.learners.laws.constrained import ConstrainedILC
from jilc.learners.laws.frequency import FrequencyILC
from jilc.learners.laws.model_based import GradientILC, NormOptimalILC
from jilc.learners.laws.nonlinear import NonlinearILC
from jilc.learners.laws.pd import PDILC, PILC
from jilc.learners.q_filter import QFilter

DEFAULT_LAW = "AdaptiveILC"
FILTERED = "+Q"
BUILT_IN: tuple[type[Learner], ...] = (
    AdaptiveILC,
    AdaptiveNormOptimalILC,
    PILC,
    PDILC,
    GradientILC,
    NormOptimalILC,
    FrequencyILC,
    ConstrainedILC,
    NonlinearILC,
    BasisILC,
    AutoILC,
)


def default_law(periodic: bool) -> str:
    return FrequencyILC.__name__ if periodic else DEFAULT_LAW


def compared_laws() -> dict[str, type]:
    """The names under which `compare` runs laws, unless it is told which."""
    names = {law: [law.__name__ + ending for ending in law.search_space.compared] for law in BUILT_IN}
    names |= {law: list(entry.compared) for law, entry in REGISTERED.items()}
    return {name: law for law, its in names.items() for name in its}


def known_laws() -> dict[str, type[Learner]]:
    """The built-in laws and those that the user has imported. A name never makes jilc import or run code."""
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


def required_fields(law: type[Learner]) -> list[str]:
    """Those with no default."""
    fields = dataclasses.fields(law)
    return [field.name for field in fields if field.default is field.default_factory is dataclasses.MISSING]


def name_of(learner: Learner) -> str:
    return type(learner.law).__name__ + (FILTERED if isinstance(learner, QFilter) else "")
