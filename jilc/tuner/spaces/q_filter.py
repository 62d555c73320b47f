"""The search space of a filtered learner: the inner learner's, and the cut-off."""

from collections.abc import Collection, Mapping

from jilc.checks import Value
from jilc.learners.q_filter import QFilter
from jilc.learners.tunable import PlantFacts, Range
from jilc.tuner.spaces.base import SearchSpace


class FilterSpace(SearchSpace[QFilter]):
    def tunable(self, q: QFilter, facts: PlantFacts, beta_f: float | None) -> dict[str, Range]:
        cutoff = Range(q.cutoff, min(0.01, float(q.cutoff)), max(0.999, float(q.cutoff)))
        return q.learner.tunable(facts, beta_f) | {"cutoff": cutoff}

    def build(self, q: QFilter, values: Mapping[str, Value], beta_f: Value | None) -> QFilter:
        inner = q.learner.build({key: value for key, value in values.items() if key != "cutoff"}, beta_f)
        return q.replace(learner=inner, cutoff=values.get("cutoff", q.cutoff))

    def with_room_for(self, q: QFilter, free: Collection[str], horizon: int) -> QFilter:
        return q.replace(learner=q.learner.with_room_for(free, horizon))

    def made_feasible(self, q: QFilter, beta_f: float, free: Collection[str]) -> QFilter:
        return q.replace(learner=q.learner.made_feasible(beta_f, free))
