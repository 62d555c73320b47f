"""A polynomial model as an objective: in the states of the general model, around its estimate."""

import numpy as np

from jilc.fitting.models.general import DEGREE, Layout, Params
from jilc.fitting.nonlinear.simulated import Data, Simulated
from jilc.fitting.polynomial.regression import Narx, Regression, values_of
from jilc.fitting.polynomial.terms import ONE
from jilc.fitting.shapes import Matrix, Series, Vector

_REACH = 2.5
"""Past this multiple of the largest logged signal, a product's factors stop growing."""


class PolynomialObjective(Simulated):
    """The states are those of the observer form, and then the past signals that the products need.

    z begins with the change of the `Narx`'s weights, and of its start.
    """

    def __init__(self, data: Data, regression: Regression, model: Narx) -> None:
        n, paths, base = model.order, len(model.paths), _params(regression, model)
        size = len(base["c"])
        layout = Layout(size, paths=paths, products=len(model.products), memory=size - n)
        super().__init__(data, layout, model.paths)
        self.regression, self.model, self.linear = regression, model, regression.linear_part(model)
        self.reach = base["reach"]
        self._unknowns("A", 1.0, directions=np.kron(np.eye(size, n), np.eye(size, 1)))
        for place in np.eye(paths)[..., None]:
            self._unknowns("B", 1.0, directions=np.kron(np.eye(size, n), place))
        self._unknowns("c", 1.0, directions=np.eye(size, 1))
        self._unknowns("weights", 1.0)
        self._unknowns("x0", 1.0, directions=np.eye(size, n))
        starts = np.pad(model.starts, [(0, 0), (0, size - n)])
        self._around(base | {"x0": starts.mean(axis=0)}, starts)
        if len(starts) > 1:  # The other states make up for signals before a record's start.
            self.width[-starts.size :].reshape(starts.shape)[:, n:] = 1e-12

    @property
    def _numbers_per_step(self) -> int:
        return 4 * len(self.model.weights)

    def at(self, z: Vector) -> Narx:
        weights = self.model.weights + z[: len(self.model.weights)]
        return self.model._replace(weights=weights, run=self.outputs(z))

    def _slopes(self, z: Vector) -> tuple[Matrix, Matrix]:
        model = self.at(z)
        signals = self.regression.signals(model.run)
        by_weights, by_start = self.regression.effects(model, signals, values_of(model.terms, signals))
        return np.vstack([by_weights, by_start]).T, np.pad(by_start.T, [(0, 0), (0, self.layout.memory)])

    def _gains(self, z: Vector) -> Series:
        return self.regression.gains(self.at(z))


def _params(regression: Regression, model: Narx) -> Params:
    n, paths, linear = model.order, len(model.paths), regression.linear_part(model)
    needed = {signal for term in model.products for signal in term if signal != ONE}
    kept = sorted({signal - back for signal in needed for back in range(signal % n)})
    size = n + len(kept)
    # Where each signal lies among the states and the inputs. The constant's row is zero.
    places = {0: 0} | {(1 + j) * n: size + j for j in range(paths)} | {x: n + i for i, x in enumerate(kept)}
    rows = np.eye(size + paths + 1, size + paths)
    system, c = np.zeros((size, size + paths)), np.zeros(size)
    system[:n, :n], system[:n, size:], c[:n] = linear.matrices()
    system[n:] = rows[[places[signal - 1] for signal in kept]]
    terms = np.reshape(model.products, (-1, DEGREE))
    return {
        "A": system[:, :size],
        "B": system[:, size:],
        "c": c,
        "factors": rows[[places.get(signal, -1) for signal in terms.ravel()]],
        "absent": (terms == ONE).astype(float),
        "weights": model.weights[n * (1 + paths) + 1 :],
        "reach": _REACH * np.abs(regression.signals(regression.y)).max(),
    }
