"""The search spaces of P-type and PD-type ILC."""

from typing import Any

import numpy as np

from jilc.checks import Value
from jilc.learners.spaces.base import SearchSpace
from jilc.learners.tunable import PlantFacts, Range


class PSpace(SearchSpace):
    by_input = ("kp", "lead")

    def starts(self, law: type, facts: PlantFacts) -> list[Any]:
        return [law(kp, lead) for kp, lead in _gains_and_leads(facts)]

    def tunable(self, learner: Any, facts: PlantFacts, beta_f: float | None) -> dict[str, Range]:
        return {"kp": _gain_range(learner.kp, facts), "lead": _lead_range(learner.lead, facts)}


class PDSpace(SearchSpace):
    by_input = ("kp", "kd", "lead")
    compared = ("", "+Q")

    def starts(self, law: type, facts: PlantFacts) -> list[Any]:
        return [
            law(kp, kd, lead) for kp, lead in _gains_and_leads(facts) for kd in (0.1 * kp, 0.1 / facts.gain)
        ]

    def tunable(self, learner: Any, facts: PlantFacts, beta_f: float | None) -> dict[str, Range]:
        gains = {"kp": _gain_range(learner.kp, facts), "kd": _gain_range(learner.kd, facts)}
        return gains | {"lead": _lead_range(learner.lead, facts)}


def _gains_and_leads(facts: PlantFacts) -> list[tuple[float, float]]:
    leads = sorted({0.0, 1.0, min(_rise(facts), facts.horizon / 4)})
    return [(size * _safe_gain(facts), lead) for size in (0.1, 0.7) for lead in leads]


def _safe_gain(facts: PlantFacts) -> float:
    return float(np.sign(facts.gain)) / facts.peak_gain


def _gain_range(start: Value, facts: PlantFacts) -> Range:
    high = max(3 / abs(facts.gain), float(np.max(np.abs(start))))
    if np.any(start * facts.gain < 0):
        return Range(start, -high, high, log=False, per_step=True)
    return Range.around(start, _safe_gain(facts), 3, np.log10(high * facts.peak_gain), per_step=True)


def _rise(facts: PlantFacts) -> int:
    """How many samples the impulse response takes to peak."""
    response = facts.response if facts.is_long or facts.axes else facts.models[-1][:, 0]
    return int(np.argmax(facts.sizes(response)[facts.delay :]))


def _lead_range(start: Value, facts: PlantFacts) -> Range:
    return Range(
        start, 0.0, max(float(np.max(start)), min(2.0 * _rise(facts), facts.horizon / 4) + 3), log=False
    )
