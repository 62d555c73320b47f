"""The lifted test of `BasisILC`.

Its input stays among a few functions, so a trial of any length is tested whole.
"""

from typing import Any, cast

import numpy as np

from jilc.certificate.assumptions import Loop
from jilc.certificate.lifted import LiftedTest

_UNSEEN = 1e-9


class BasisTest(LiftedTest):
    def span(self, loop: Loop) -> np.ndarray | None:
        if loop.learner is not loop.learner.law:  # A filter leaves the functions.
            return None
        aligned = loop.problem.aligned(loop.learner)
        size, law = aligned.task.size, cast(Any, aligned.learner)
        functions = np.asarray(law.functions_on(aligned.task), float).reshape(loop.problem.u0[:size].size, -1)
        left, sizes, _ = np.linalg.svd(
            functions / (np.abs(functions).max(axis=0, keepdims=True) + 1e-300), False
        )
        kept = max(1, int(np.sum(sizes > _UNSEEN * sizes[0])))
        return size**0.5 * left[:, :kept]
