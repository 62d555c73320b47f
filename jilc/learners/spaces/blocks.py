"""The search spaces of the estimating laws on several axes. No theorem covers those, so (19) is not kept."""

from collections.abc import Collection, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jilc.checks import Value
from jilc.learners.spaces.adaptive import Algorithm1Space
from jilc.learners.spaces.estimator import EstimatorSpace, NormOptimalOnEstimate
from jilc.learners.tunable import PlantFacts, Range, Response

_SINGULAR = 1e-6


class _MatrixEstimate(EstimatorSpace):
    """An estimate whose input gain is a matrix. Each input's column is scaled as a whole."""

    def suited(self, start: Any, facts: PlantFacts) -> Any:
        """Paths that the plant lacks are not estimated, so uncoupled axes learn as if alone."""
        if start.law.coupling is None:
            start = start.replace(coupling=facts.paths.astype(float))
        return super().suited(start, facts)

    def estimate_ranges(self, learner: Any, facts: PlantFacts) -> dict[str, Range]:
        ranges = {
            "epsilon": Range(learner.epsilon, min(1e-4, np.min(learner.epsilon)), 1.0, per_step=True),
            "theta0.size": Range(np.ones(facts.scaling.counts[1]), 0.03, 30.0),
        }
        if learner.coupling is not None and (learner.coupling * _across(learner)).any():
            ranges["coupling"] = Range(1.0, 1e-3, 1.0)
        return ranges

    def estimate_at(self, learner: Any, values: Mapping[str, Value]) -> dict[str, Value]:
        fields = {"epsilon": values.get("epsilon", learner.epsilon)}
        if "theta0.size" in values:
            fields["theta0"] = learner.theta0 * jnp.broadcast_to(values["theta0.size"], learner.theta0.shape)
        if "coupling" in values:
            fields["coupling"] = learner.coupling * jnp.where(_across(learner), values["coupling"], 1)
        return fields

    def with_room_for(self, learner: Any, free: Collection[str], horizon: int) -> Any:
        """A scalar theta0 becomes the matrix of gains that it stands for, when it is to be tuned."""
        if "theta0" not in free or learner.theta0.ndim:
            return learner
        counts = learner.axes.counts
        return learner.replace(theta0=learner.theta0 * np.eye(*counts) / learner.axes.scaled(np.ones(counts)))


class AdaptiveBlockSpace(Algorithm1Space, _MatrixEstimate):
    lam_decades = 4

    def starts(self, law: type, facts: PlantFacts) -> list[Any]:
        """Those of one axis, with each input's own sizes."""
        assert facts.gains is not None and facts.input_scales is not None
        gains, energy = np.linalg.norm(facts.scaling.scaled(facts.gains), axis=0), facts.input_scales**2
        price, (first, later) = np.maximum(gains, 1e-3 * facts.gain) ** 2, _places(facts)
        starts = [
            law(
                price,
                mu1=rate * energy,
                mu2=1e-3 * rate * energy,
                theta0=_full_rank(facts.gains[None] * held, facts),
            )
            for rate in (1.0, 1e3)
            for held in (first + later, first)
        ]
        # With a multiple of the plant's own response as its estimate, the law is a damped inverse.
        for damping, lam in ((2.0, 0.01), (4.0, 1.0)):
            theta0 = facts.response[facts.delay :] * (first + later)
            if np.all(np.isfinite(theta0)):
                theta0 = damping * _full_rank(theta0, facts)
                starts.append(law(lam * price, mu1=1e6 * energy, mu2=1e-3 * energy, theta0=theta0))
        return starts


class AdaptiveNormOptimalBlockSpace(NormOptimalOnEstimate, _MatrixEstimate):
    def starts(self, law: type, facts: PlantFacts) -> list[Any]:
        assert facts.gains is not None and facts.input_scales is not None
        first, later = _places(facts)
        held = (first, facts.peak_gain / facts.gain * first, first + later)
        estimates = [_full_rank(facts.gains[None] * each, facts) for each in held]
        return self.starts_from(law, facts, facts.input_scales**2, estimates)


def _places(facts: PlantFacts) -> tuple[Response, Response]:
    """Where each path of an impulse response has its input gain, and where it has passed that."""
    lags = facts.scaling.lags
    since = np.arange(facts.horizon)[:, None, None] - np.add.outer(lags.outputs, lags.inputs)[None]
    return (since == 0).astype(float), (since > 0).astype(float)


def _full_rank(theta0: Response, facts: PlantFacts) -> Response:
    """A blend of the inputs that acts later than the rest gets its strongest response as its gain."""
    first, units = _places(facts)[0], facts.scaling.scaled(np.ones(facts.scaling.counts))
    left, sizes, right = np.linalg.svd(np.sum(theta0 * first, axis=0) * units)
    if (rank := int(np.sum(sizes > _SINGULAR * sizes[0]))) == len(sizes):
        return theta0
    left, right = left[:, rank:], right[rank:]
    unseen = left.T @ facts.scaling.scaled(np.nan_to_num(facts.response)) @ right.T
    to, strengths, of = np.linalg.svd(unseen[np.argmax(np.linalg.norm(unseen, axis=(1, 2)))], False)
    missing = left @ to @ np.diag(np.maximum(strengths, 0.1 * facts.gain)) @ of @ right
    return theta0 + first * (missing / units)[None]


def _across(learner: Any) -> np.ndarray:
    """The paths from an input to an output that it does not lead."""
    return np.array(learner.axes.lags.partners)[:, None] != np.arange(learner.axes.counts[1])[None]
