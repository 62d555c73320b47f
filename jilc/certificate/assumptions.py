"""What a guarantee needs besides its test. An assumption that is not established is a gap."""

from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PyTree

from jilc.certificate.rehearsal import Rehearsal
from jilc.certificate.rehearser import Rehearser
from jilc.certificate.slopes import Slopes, varies_the_plant
from jilc.checks import in_working_precision
from jilc.learners.base import Learner
from jilc.learners.hooks import TuningHooks
from jilc.plants.base import Plant
from jilc.simulation.analysis.probing import drawn
from jilc.simulation.analysis.survey import Survey
from jilc.simulation.disturbance import Disturbance, Realization, Uncertainty
from jilc.simulation.problem import Problem

DRAWS = 8

_BESIDE_THE_UPDATE = {
    *vars(TuningHooks),
    "cost",
    "check_horizon",
    "uses_model",
    "linear",
    "stretched",
    "implied_inputs",
}


class Gap(NamedTuple):
    """An assumption that is not established. If it is `broken`, the theory does not apply at all."""

    name: str
    reason: str
    broken: bool


def broken(name: str, reason: Any) -> list[Gap]:
    """The gap, unless the reason against the assumption is anything false."""
    return [Gap(name, reason, True)] if reason else []


def unproven(name: str, reason: Any) -> list[Gap]:
    return [Gap(name, reason, False)] if reason else []


class Loop(NamedTuple):
    """What is to be certified, with what was measured of its plant and what its rehearsal showed."""

    problem: Problem
    learner: Learner
    disturbance: Uncertainty
    surveyed: Survey
    slopes: Slopes
    rehearser: Rehearser
    rehearsal: Rehearsal

    def plants(self, draws: int = DRAWS) -> list[Plant]:
        """The plant that is run or, if it is uncertain, the nominal one and some drawn ones."""
        plant = self.problem.plant
        if varies_the_plant(self.disturbance):
            some = jax.tree.map(np.asarray, _drawn_params(self.problem, self.disturbance, np.arange(draws)))
            return [
                plant,
                *(
                    plant.with_params(jax.tree.map(itemgetter(i), some))
                    for i in range(draws)
                    if some is not None
                ),
            ]
        given = self.disturbance.params if isinstance(self.disturbance, Realization) else None
        return [plant if given is None else plant.with_params(given)]


@jax.jit
def _drawn_params(problem: Problem, disturbance: Uncertainty, indices: Array) -> PyTree:
    problem, disturbance = in_working_precision((problem, disturbance))
    return jax.lax.map(lambda index: drawn(problem, disturbance, index)[0].params, indices)


def foreseen(loop: Loop, gaps: list[Gap]) -> list[Gap]:
    """Trouble that was predicted from a linearised plant. A nonlinear one may never meet it."""
    if len(loop.surveyed.facts.models) == 1 or loop.rehearsal.failure(loop.rehearsal.calm):
        return gaps
    unseen = "That is predicted from a linearisation, and the rehearsal did not show it."
    return [Gap(gap.name, f"{gap.reason} {unseen}", False) if gap.broken else gap for gap in gaps]


def rehearsal_gaps(rehearsal: Rehearsal) -> list[Gap]:
    """What to do about a rehearsal that failed: even without noise, or only with it."""
    if rehearsal.passed:
        return []
    if rehearsal.failure(rehearsal.calm):
        growth = "The learner fails without noise too. Tune it, add a Q filter, or try NormOptimalILC."
        return broken("a limit within reach", growth)
    remedy = "Tune the learner under this disturbance, add a Q filter, or try NormOptimalILC."
    return broken("a passed rehearsal", f"The learner does not withstand the disturbance. {remedy}")


def shared_gaps(loop: Loop, theory: str) -> list[Gap]:
    """The assumptions that (19) and the lifted test have in common. `theory` names the one in use."""
    problem, learner, slopes = loop.problem, loop.learner, loop.slopes
    ends = f"The {theory} does not apply:"
    shifted = f"{ends} the learner's delay is {learner.delay} and the plant's {problem.delay}."
    early = (
        f"{ends} the plant, or one drawn from its uncertainty, responds before its delay of "
        f"{problem.delay} samples, with a slope of {slopes.early:.3g}. Give Problem a smaller delay."
    )
    cut = getattr(loop.disturbance, "short", None) or getattr(loop.disturbance, "lengths", None) is not None
    fitted = "The plant is a fit, which is only a model: the verdict is about it, not about the machine."
    return [
        *broken("no limits", problem.limits is not None and f"{ends} the input saturates at its limits."),
        *broken("the plant's delay", learner.delay != problem.delay and shifted),
        *broken(
            "whole trials", cut and f"{ends} some trials are cut short. A study measures what that does."
        ),
        *broken("no earlier response", slopes.early and early),
        *broken("a stable integration", slopes.integration),
        *unproven("the true plant", problem.plant.origin and fitted),
    ]


def unbounded(disturbance: Uncertainty) -> str | None:
    """Why the disturbance may have no bound, which assumption (A2) asks for."""
    if not (isinstance(disturbance, Disturbance) and disturbance.is_random):
        return None
    if disturbance.sampler is not None:
        return "nothing shows that what the sampler draws is bounded"
    drawn_levels = disturbance.replace(models=None, short=None).is_random
    return "a Gaussian disturbance has no bound" if disturbance.kind == "gaussian" and drawn_levels else None


def lasting(disturbance: Uncertainty) -> str | None:
    """A note, if something differs from trial to trial for ever."""
    signals = [getattr(disturbance, name, None) for name in ("noise", "w", "delta")]
    if isinstance(disturbance, Disturbance):
        fades = disturbance.fade is not None and disturbance.fade < 1
        signals = [*signals[: 1 if fades else 3], disturbance.sampler is not None]
    if any(np.any(signal) for signal in jax.tree.leaves(signals)):
        return "Under a lasting disturbance only a bounded error is promised. A study measures its size."
    return None


def overridden(learner: Learner, original: type) -> list[str]:
    """The methods of `original` that a subclass has replaced, other than those that no update calls."""
    own = (kind for kind in type(learner).__mro__ if kind not in original.__mro__)
    names = {name for kind in own for name in vars(kind) if not name.startswith("__")}
    names -= _BESIDE_THE_UPDATE | set(learner.arguments()) | getattr(original, "__abstractmethods__", set())
    return sorted(name for name in names if hasattr(original, name))
