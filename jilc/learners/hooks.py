"""The optional members of a learner. Each has a default, or forwards to the law's search space."""

from collections.abc import Collection, Mapping
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
from jaxtyping import Array, Float, Int, PyTree

from jilc.checks import Value
from jilc.learners.adapter import STATES, with_optional_task
from jilc.learners.forecast import Forecast, forecast_of
from jilc.learners.spaces.base import SearchSpace
from jilc.learners.task import Task
from jilc.learners.tunable import PlantFacts, Range
from jilc.numerics.shapes import Inputs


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

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name in STATES.keys() & vars(cls).keys():
            setattr(cls, name, with_optional_task(vars(cls)[name], name))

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


class Hooks(TuningHooks):
    """What a simulation or a rig asks a learner, besides `init` and `update`."""

    def check_horizon(self, horizon: int) -> None:
        """Raise `InputError` unless the fields fit trials of `horizon` samples."""

    def for_task(self, reference: Value, controller: Any, limits: Any) -> Self:
        """This learner, with what it keeps of a task in its fields. The tuner returns it so.

        A law of your own is also asked for it before `init`. `controller` holds the matrices of any feedback,
        which a rig does not know. Any argument may be None.
        """
        return self

    def first_input(self, state: PyTree, u0: Inputs, task: Task) -> Inputs:
        """The input of a task's first trial. A law that brings a feedforward adds it here."""
        return u0

    def carried(self, old: PyTree, new: PyTree, task: Task) -> PyTree:
        """The state in which to begin another reference: `new`, with what still holds of `old`."""
        return new

    def stretched(self, horizon: int) -> Self:
        """This learner for trials of another length, as far as its fields allow."""
        return self

    def learned_coefficients(self, state: PyTree) -> Array | None:
        """Those of a law that learns a few, and not a whole input."""
        return None

    def unsolved(self, state: PyTree) -> Int[Array, " *batch"] | None:
        """How many updates so far stopped short of their solution, if the law iterates."""
        return None

    def gain_estimate(self, state: PyTree) -> Float[Array, "N *batch"] | None:
        """The size of the estimated input gain at each step, if the law keeps one."""
        return None

    def estimate(self, state: PyTree) -> Float[Array, "N *lifted"] | None:
        """The estimate of the lifted plant, if the law keeps one."""
        return None

    def implied_inputs(self, outputs: int) -> int | None:
        """How many inputs its fields are shaped for, if they tell."""
        return None

    def cost(self, horizon: int) -> float:
        """Roughly how many multiplications an update takes. It sets the tuner's default budget."""
        return float(horizon**2)

    @property
    def law(self) -> Any:
        """The law itself, inside any filters."""
        return self

    @property
    def forecast(self) -> Forecast | None:
        """The errors and inputs that the tuner predicted. They are saved too; any change drops them."""
        return forecast_of(self)

    @property
    def uses_model(self) -> bool:
        """Whether the law carries more of the plant than the size of its gain."""
        return False

    @property
    def _factors(self) -> Value | None:
        """Those by which it is annealed."""
        return None
