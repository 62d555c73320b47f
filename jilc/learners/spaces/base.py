"""The interface through which the tuner learns what to search.

A law names its space, so a space gets the law as an argument and never imports it.
"""

from collections.abc import Collection, Mapping
from typing import Any, ClassVar, Generic, Literal, TypeVar

import numpy as np

from jilc.checks import Value
from jilc.errors import InputError, unknown
from jilc.learners.networks import weights_of, with_weights
from jilc.learners.tunable import PlantFacts, Range

Law = TypeVar("Law", bound=Any)

WEIGHTS = ".network"
"""The ending of the key under which a field's weights are searched."""

_WIDEST_WEIGHT, _WEIGHT_STEP = 10.0, 0.5


class SearchSpace(Generic[Law]):
    """Most laws supply only `starts` and `tunable`.

    The five methods from `starts` on stand behind those of `TuningHooks`, which describes them. The tuner
    calls them through the learner, so that a user's subclass can override them.
    """

    needs_one_sign: ClassVar[bool] = False
    """Whether the law cannot learn on a plant whose input gain changes sign."""

    optimises: ClassVar[bool] = False
    """Whether each update is an optimisation of its own. `compare` then spares the other laws its budget."""

    by_input: ClassVar[tuple[str, ...]] = ()
    """The fields that get a value for each of several inputs."""

    model: ClassVar[Literal["lifted", "lifted if short", "steady", "nonlinear"]] = "lifted"
    """Which model of the problem the law gets, if it takes one and a spec gives none."""

    compared: ClassVar[tuple[str, ...]] = ("",)
    """The endings of a built-in law's name under which `compare` runs it: "+Q" adds a filter."""

    def suited(self, start: Any, facts: PlantFacts) -> Any:
        """`start`, with any setting that is not searched chosen for this plant."""
        shape, fields = facts.scaling.channels.u_shape, start.law.arguments()
        given = {name: x for name in self.by_input if (x := fields.get(name)) is not None}
        shared = {name: x for name, x in given.items() if np.ndim(x) < 2 and np.shape(x) != shape}
        each = {name: np.broadcast_to(x, (*shape, *np.shape(x))) for name, x in shared.items()}
        return start.replace(**each) if each else start

    def left_out(self, problem: Any, facts: PlantFacts) -> str | None:
        """Why `compare` should not run the law on this problem unless it is asked to."""
        return None

    def starts(self, law: type[Law], facts: PlantFacts) -> list[Law]:
        raise InputError(f"{law.__name__} cannot derive a start from the plant. Pass an instance of it.")

    def tunable(self, learner: Law, facts: PlantFacts, beta_f: float | None) -> dict[str, Range]:
        return {}

    def build(self, learner: Law, values: Mapping[str, Value], beta_f: Value | None) -> Law:
        return learner.replace(**values)

    def with_room_for(self, learner: Law, free: Collection[str], horizon: int) -> Law:
        return learner

    def made_feasible(self, learner: Law, beta_f: float, free: Collection[str]) -> Law:
        return learner

    def free_fields(
        self, start: Any, asked: list[str] | None, facts: PlantFacts, constraint: str
    ) -> set[str]:
        """The fields to tune: those that were asked for, checked, or else the law's usual ones."""
        fields, law = tunable_fields(start, facts), type(start.law).__name__
        if not fields:
            raise InputError(f"{law} declares nothing to tune. Give it a `tunable` method.")
        for name in asked or ():
            if name not in fields:
                raise unknown(f"tunable field of {law}", name, fields)
        return set(fields) - set(start.law.not_free_by_default) if asked is None else set(asked)

    def prepared(
        self, start: Any, free: set[str], facts: PlantFacts, constraint: str, beta_f: float
    ) -> tuple[Any, float | None]:
        """`start`, ready to be searched from; and `beta_f` if `build` is to keep the law's condition."""
        return start.with_room_for(free, facts.horizon), None


def space_of(learner: Any) -> SearchSpace:
    """That of the law, inside any filters."""
    return learner.law._space


def field_of(key: str) -> str:
    return key.partition(".")[0]


def tunable_fields(learner: Any, facts: PlantFacts) -> list[str]:
    return list(dict.fromkeys(map(field_of, ranges_of(learner, facts, None))))


def ranges_of(learner: Any, facts: PlantFacts, beta_f: float | None) -> dict[str, Range]:
    """Those that the learner declares, and one for the weights of each field that holds a network."""
    ranges = learner.tunable(facts, beta_f)
    for name, weights in weights_of(learner.law).items():
        if name not in map(field_of, ranges):
            widest = _WIDEST_WEIGHT * max(1.0, float(np.abs(weights).max()))
            ranges = ranges | {
                name + WEIGHTS: Range(weights, -widest, widest, False, pace=_WEIGHT_STEP / widest / 2)
            }
    return ranges


def built(learner: Any, values: Mapping[str, Value], beta_f: Value | None) -> Any:
    """The learner with these `values`, which have some of the keys of `ranges_of`."""
    weights = {field_of(key): x for key, x in values.items() if key.endswith(WEIGHTS)}
    learner = learner.build({key: x for key, x in values.items() if not key.endswith(WEIGHTS)}, beta_f)
    networks = {name: with_weights(getattr(learner.law, name), x) for name, x in weights.items()}
    return learner.replace(**networks) if networks else learner
