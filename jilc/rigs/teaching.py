"""Learn from a trial that is handed in, unless it is suspect, and warn of what it shows."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
from jaxtyping import PyTree

from jilc.errors import warn
from jilc.learners.base import UNSOLVED
from jilc.learners.released import own_state
from jilc.rigs.intake import refuse_if_suspect
from jilc.rigs.journal import Journal, Trial
from jilc.rigs.learning import learned, replayed
from jilc.rigs.outlook import surprises


def taught(
    journal: Journal, trial: Trial, current_state: Callable[[], PyTree], accept: bool
) -> tuple[Journal, PyTree]:
    """The journal and the learner's state after the trial.

    It changes nothing itself, since a filter may turn one of its warnings into an error.
    """
    if journal.is_regular and trial.length:  # From now on the law may keep another state.
        before = replayed(journal.with_trial(trial.taken_back()))
    else:
        before = current_state()

    @functools.cache
    def after(trial: Trial) -> tuple[PyTree, np.ndarray | None]:
        return learned(journal.with_trial(trial), before, trial)

    if not accept:
        refuse_if_suspect(journal, trial, lambda trial: after(trial)[1])
    state, following = after(trial)
    journal = dataclasses.replace(journal.with_trial(trial), next_input=following)
    learner = journal.learner
    if learner.unsolved(own_state(state)) != learner.unsolved(own_state(before)):
        warn(UNSOLVED)
    if (outlook := learner.outlook(own_state(state))) is not None and outlook.failed:
        warn(str(outlook))
    for text in surprises(journal):
        warn(text)
    return journal, state
