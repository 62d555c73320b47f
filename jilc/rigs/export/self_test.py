"""The data of the self-test: some trials, and the inputs that the rig's own code makes of them."""

import numpy as np
from jaxtyping import PyTree

from jilc.rigs.export.parts import Part, TableAlone, Target
from jilc.rigs.journal import Journal
from jilc.rigs.learning import learned
from jilc.sizes import levelled, peaks

_TRIALS = 3
_DOUBLE, _SINGLE = 1e-8, 1e-3


def self_test_part(journal: Journal, state: PyTree, target: Target) -> tuple[Part, int]:
    """With the number of recorded trials in it. A rig that has too few is given made-up ones after them."""
    guards, reference, u = journal.guards, journal.reference, np.asarray(journal.next_input)
    low, high = (-target.down(-guards.y_min), target.down(guards.y_max))
    recorded = [trial for trial in journal.current if trial.length is None][-_TRIALS:]
    # So that the rig sees the very error that the controller does.
    unseen = reference - target.rounded(reference, "the reference")
    applied, measured, expected = [], [], []
    for k in range(_TRIALS):
        if k < len(recorded):
            u, y = recorded[k].u, np.concatenate([recorded[k].y[:1], recorded[k].measured])
        else:
            y = reference * (1 - 0.5 ** (k + 1))
        u, y = target.rounded(u, "a trial"), np.clip(target.rounded(y, "a trial"), low, high)
        state, following = learned(journal, state, journal.trial(u, u.astype(float), y + unseen, ""))
        if following is None:
            raise TableAlone("the learner asks for an input that is not finite in the self-test")
        applied.append(u)
        measured.append(y)
        expected.append(u := following)
    sizes = levelled(peaks(np.concatenate(applied + expected)), journal.learner._axes.scales[0], 1e-3)
    far_off = float(np.finfo(target.real).max) ** 0.5
    largest = max(float(np.abs(measured).max()), float(np.abs(reference).max()), 1.0)
    stops = 1e3 * guards.growth_limit * largest < far_off
    constants = {
        "applied": np.array(applied),
        "measured": np.array(measured),
        "expected": np.array(expected),
        "tolerance": sizes * (_SINGLE if target.single else _DOUBLE),
    } | ({"far_off": np.array([far_off])} if stops else {})
    return Part(("test_ilc.c",), {"TRIALS": _TRIALS, "STOPS": int(stops)}, constants), len(recorded)
