"""Start a network where a polynomial model has arrived: it learns that model's steps, by regression."""

import numpy as np

from jilc.fitting.data.records import rms
from jilc.fitting.least_squares import levenberg_marquardt
from jilc.fitting.models.general import Params
from jilc.fitting.nonlinear.general import GeneralObjective
from jilc.fitting.polynomial.regression import Narx, Regression, values_of
from jilc.fitting.polynomial.terms import ONE
from jilc.fitting.shapes import Matrix, Vector

_SAMPLES, _DRAWS = 600, 20


def imitation(
    objective: GeneralObjective, regression: Regression, model: Narx, rng: np.random.Generator
) -> Vector:
    """The unknowns of an objective that was built around the model's linear part."""
    runs = [objective.balanced(x) for x in _states(regression, model)]
    u = np.vstack([record.u for record in regression.linear_part(model).runs or ()])
    now, following = (np.vstack([x[part] for x in runs]) for part in (slice(-1), slice(1, None)))
    some = rng.permutation(len(now))[:_SAMPLES]
    known, following = np.column_stack([now, u, np.ones(len(u))])[some], following[some]
    n, neurons, count = model.order, objective.layout.neurons, known.shape[1]

    def regressed(inner: Vector) -> tuple[Matrix, Matrix]:
        features = np.hstack([known, np.sqrt(0.1 + (known @ inner.reshape(neurons, count).T) ** 2)])
        normal = features.T @ features + 1e-6 * len(known) * np.diag(np.arange(count + neurons) >= count)
        outer = np.linalg.lstsq(normal, features.T @ following)[0]
        return outer.T, following - features @ outer

    inner = min(0.7 * rng.normal(size=(_DRAWS, neurons * count)), key=lambda x: rms(regressed(x)[1]))
    noise = 0.3 * rms(regressed(inner)[1]) + 1e-12
    inner = levenberg_marquardt(lambda x: regressed(x)[1].ravel() / noise, inner, 6, damping=1e-2)[0]
    outer, inner = regressed(inner)[0], inner.reshape(neurons, count)
    params: Params = dict(
        zip(("A", "B", "c", "W_out"), np.split(outer, [n, count - 1, count], 1), strict=True)
    )
    return objective.nearest(params | {"W_in": inner[:, :-1], "bias": inner[:, -1]}, [x[0] for x in runs])


def _states(regression: Regression, model: Narx) -> list[Matrix]:
    """Of each record, in observer form. A product enters the state as soon as its factors are known."""
    n, linear = model.order, regression.linear_part(model)
    values = model.weights[-len(model.products) :, None] * values_of(
        model.products, regression.signals(model.run)
    )
    waits = np.array([min(signal % n for signal in term if signal != ONE) for term in model.products])
    pushes = np.transpose([np.roll(values[waits == k].sum(axis=0), -1 - k) for k in range(n)])
    driven = linear._replace(num=np.vstack([linear.num, np.eye(n)]))
    each = zip(
        linear.runs or (), np.split(pushes, np.flatnonzero(regression.first)[1:]), model.starts, strict=True
    )
    return [driven.states(np.hstack([u, push[:-1]]), start, y) for (u, y), push, start in each]
