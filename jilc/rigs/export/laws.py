"""Which learners go onto the controller. Every other one leaves the table alone."""

from collections.abc import Callable

from jaxtyping import PyTree

from jilc.checks import is_users
from jilc.learners.base import Learner
from jilc.rigs.export.adaptive import adaptive_part
from jilc.rigs.export.linear import linear_part
from jilc.rigs.export.parts import Part, TableAlone, Target
from jilc.rigs.journal import Journal


def exporter_for(journal: Journal) -> Callable[[Journal, PyTree, Target], Part]:
    """What derives the learner's C. It raises `TableAlone` with the reason if nothing does.

    The exporter may still find that the coefficients are too many, or do not give the update.
    """
    learner, name = journal.learner, type(journal.learner.law).__name__
    if journal.periodic:
        raise TableAlone("the C has no form for a periodic task")
    if _is_linear(learner.law):
        return linear_part
    if any(is_users(type(layer)) for layer in _layers(learner)):
        raise TableAlone(f"{name} runs code of your own, which does not declare linear = True")
    if learner.law.converges_by != "condition 19":
        raise TableAlone(f"{name} has no form in C. AdaptiveILC on one axis and the linear laws have")
    lags = learner._axes.lags
    if journal.channels.several:
        raise TableAlone(f"{name} has a form in C only on one axis. The linear laws have one on several")
    if lags.inputs[0] or lags.outputs[0] < 0:
        raise TableAlone(f"the axes of {name} shift its input. Give the whole dead time as its delay")
    return adaptive_part


def _is_linear(law: Learner) -> bool:
    """A subclass with an `update` of its own must say so itself."""
    nearest = next(base for base in type(law).__mro__ if vars(base).keys() & {"update", "linear"})
    return bool(vars(nearest).get("linear"))


def _layers(learner: Learner) -> list[Learner]:
    inner = getattr(learner, "learner", learner.law)
    return [learner] if learner is learner.law else [learner, *_layers(inner)]
