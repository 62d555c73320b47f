"""The lifted test of `BasisILC`.

Its input stays among a few functions, so a trial of any length is tested whole.
"""

import numpy as np

from jilc.certificate.assumptions import Loop
from jilc.certificate.convergence import Observation
from jilc.certificate.lifted_test import LiftedTest, lifted_verdict
from jilc.certificate.result import Certificate
from jilc.learners.basis import BasisILC

_UNSEEN = 1e-9


class BasisTest(LiftedTest):
    def certify(self, loop: Loop, observation: Observation) -> Certificate:
        problem, law = loop.problem, loop.problem.told(loop.learner)
        if not isinstance(law, BasisILC) or observation.test == "frequency":  # A filter leaves the functions.
            return super().certify(loop, observation)
        size, scales = problem.horizon - (law.delay or 0), law._axes.scales[0][None, :, None]
        functions = (np.asarray(law.functions(size), float) / scales).reshape(size * scales.size, -1)
        left, sizes, _ = np.linalg.svd(
            functions / (np.abs(functions).max(axis=0, keepdims=True) + 1e-300), False
        )
        kept = max(1, int(np.sum(sizes > _UNSEEN * sizes[0])))
        return lifted_verdict(loop, size**0.5 * left[:, :kept])
