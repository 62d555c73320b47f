"""The lifted test of `BasisILC`.

Its input stays among a few functions, so a trial of any length is tested whole.
"""

import numpy as np

from jilc.certificate.assumptions import Loop
from jilc.certificate.lifted import LiftedTest
from jilc.learners.laws.basis import BasisILC

_UNSEEN = 1e-9


class BasisTest(LiftedTest):
    def span(self, loop: Loop) -> np.ndarray | None:
        problem, law = loop.problem, loop.problem.told(loop.learner)
        if not isinstance(law, BasisILC):  # A filter leaves the functions.
            return None
        size, scales = problem.horizon - (law.delay or 0), law._axes.scales[0][None, :, None]
        functions = (np.asarray(law.functions(size), float) / scales).reshape(size * scales.size, -1)
        left, sizes, _ = np.linalg.svd(
            functions / (np.abs(functions).max(axis=0, keepdims=True) + 1e-300), False
        )
        kept = max(1, int(np.sum(sizes > _UNSEEN * sizes[0])))
        return size**0.5 * left[:, :kept]
