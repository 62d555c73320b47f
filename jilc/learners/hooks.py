"""How a learner reaches its law's search space, and how a subclass changes it."""

from collections.abc import Collection, Mapping
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx

from jilc.checks import Value
from jilc.learners.spaces.base import SearchSpace
from jilc.learners.tunable import PlantFacts, Range


class Registration(NamedTuple):
    """A law's `SearchSpace` and `ConvergenceTest`, and the names under which `compare` runs it.

    Attributes:
        on_axes: what takes its place on several axes, if that differs.
    """

    space: Any
    test: Any
    compared: tuple[str, ...] = ()
    on_axes: Any = None


REGISTERED: dict[type, Registration] = {}
"""Laws from outside jilc."""


def registered(law: type, several: bool = False) -> Registration | None:
    """That of the law or of its nearest base class, unless a nearer one names a space of its own."""
    for base in law.__mro__:
        if found := REGISTERED.get(base):
            return found.on_axes if several and found.on_axes else found
        if "search_space" in vars(base):
            break
    return None


def space_for(law: Any, several: bool) -> SearchSpace:
    found = registered(law, several)
    return found.space if found else (several and law.search_space_on_axes) or law.search_space


class TuningHooks(eqx.Module):
    """What the tuner asks a learner. A law of your own overrides the first two, or `tunable` alone."""

    search_space: ClassVar[SearchSpace] = SearchSpace()
    search_space_on_axes: ClassVar[SearchSpace | None] = None
    """What takes its place on several axes, if that differs."""
    converges_by: ClassVar[str] = "lifted"
    """Which of the certificate's tests applies: "lifted", "basis" or "condition 19"."""
    not_free_by_default: ClassVar[tuple[str, ...]] = ()

    @property
    def _space(self: Any) -> Any:
        return space_for(type(self), self.axes is not None)

    @classmethod
    def starts(cls, facts: PlantFacts) -> list[Self]:
        """Learners scaled to a plant. The tuner simulates each, and starts from the best."""
        return space_for(cls, facts.axes is not None).starts(cls, facts)

    def tunable(self, facts: PlantFacts, beta_f: float | None) -> dict[str, Range]:
        """The `Range` of each field to search. A field that is made of several has the keys `field.part`.

        `beta_f` is the bound on the plant's gain if the search must keep (19). Most laws ignore it.
        """
        return self._space.tunable(self, facts, beta_f)

    def build(self, values: Mapping[str, Value], beta_f: Value | None) -> Self:
        """The learner at a point of the search. `values` has some of the keys of `tunable`."""
        return self._space.build(self, values, beta_f)

    def with_room_for(self, free: Collection[str], horizon: int) -> Self:
        """The same learner, with its fields in the shapes that tuning `free` needs."""
        return self._space.with_room_for(self, free, horizon)

    def made_feasible(self, beta_f: float, free: Collection[str]) -> Self:
        """The nearest learner that meets the law's own convergence condition by construction."""
        return self._space.made_feasible(self, beta_f, free)
