"""The general model as an objective: its unknowns around a linear estimate, and their prior."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from jilc.fitting.data.paths import inputs_of
from jilc.fitting.data.records import Record
from jilc.fitting.linear.estimate import Estimate
from jilc.fitting.models.general import Layout, Params
from jilc.fitting.nonlinear.simulated import Data, Simulated
from jilc.fitting.shapes import Matrix, Series, Vector

TERMS = 16
"""The length of the series for a gain and a load that vary in time."""

_Basis = tuple[Params, Matrix, Vector, Matrix, Vector]


class Extras(NamedTuple):
    """What is added to the linear model.

    Attributes:
        affine: whether the network is blind to the input, which then acts linearly.
        sensor: whether a saturation is the sensor's alone.
    """

    neurons: int = 0
    varying: bool = False
    affine: bool = False
    sensor: bool = False


class GeneralObjective(Simulated):
    def __init__(
        self, data: Data, linear: Estimate, extras: Extras, like: "GeneralObjective | None" = None
    ) -> None:
        n, neurons, terms, paths = linear.order, extras.neurons, TERMS * extras.varying, len(linear.paths)
        layout = Layout(n, neurons, terms, paths=paths)
        super().__init__(data, layout, linear.paths, data.saturation if neurons else None, extras.sensor)
        self.linear, self.extras, units, unknowns = linear, extras, data.units, self._unknowns
        self._basis: _Basis = _balanced(linear, self.records) if like is None else like._basis
        base, starts, pace, to_model, _ = self._basis
        base = dict(base)
        if like is not None:
            starts = np.tile(base["x0"], (len(self.records), 1))
            starts[:, 0] = [record.y[0] for record in self.records] if not data.trials else starts[:, 0]
        # Any linear model is reached through the first column of A. More would only change its basis.
        free = np.tile(np.arange(n) < (n if neurons else 1), n)
        unknowns("A", np.repeat(pace, n)[free], directions=np.eye(n * n)[:, free])
        size = max(float(np.linalg.norm(linear.num)), 1e-6)
        for num, place in zip(linear.num, np.eye(paths)[..., None], strict=True):
            along = num * size / np.linalg.norm(num) if num.any() else np.full(n, size)
            across = scipy.linalg.null_space(num[None])[:, : n - 1]
            unknowns("B", 1.0, directions=np.kron(to_model @ along[:, None], place))
            unknowns(
                "B", size * (0.1 if linear.lags_only else 1.0), directions=np.kron(to_model @ across, place)
            )
        unknowns("c", pace if neurons else pace[0], directions=None if neurons else np.eye(n, 1))
        unknowns("x0", 1.0)
        if neurons:
            unknowns(
                "W_in", np.tile([0.7] * n + [1e-9 if extras.affine else 0.7 / paths**0.5] * paths, neurons)
            )
            unknowns("bias", 1.0)
            unknowns("W_out", np.repeat(pace, neurons) / 2, np.repeat(30 + np.arange(n), neurons))
        if terms:
            bands = np.arange(terms) // 4
            unknowns("gain", 0.3 / 2**bands, 50 + bands)
            unknowns("load", 0.1 / 2**bands, 60 + bands)
            zero = -(units.u_mean / units.u_scale)[inputs_of(linear.paths)]
            base["pivot"] = np.where(abs(zero) < 3, zero, 0.0)
            unknowns("pivot", 1.0)
        self._around(base, starts)

    def balanced(self, states: Matrix) -> Matrix:
        """From the observer form of the linear estimate."""
        *_, to_model, origin = self._basis
        return (states - origin[None]) @ to_model.T

    def largest_pole(self, z: Vector) -> float:
        """Of the linear part."""
        A = self._vectors(z)[0][self.slices["A"]].reshape(self.layout.order, -1)
        return float(np.abs(np.linalg.eigvals(A)).max()) if np.isfinite(A).all() else np.inf

    def extended(self, data: Data, z: Vector) -> tuple["GeneralObjective", Vector]:
        """The model at `z`, as the start of a fit to more records."""
        objective, shared = GeneralObjective(data, self.linear, self.extras, self), len(self._names)
        starts = (
            objective._starts - self._vectors(z)[0][None, self.slices["x0"]] + self._basis[0]["x0"][None]
        ).ravel()
        own = len(objective.width) - shared
        return objective, np.append(z[:shared], np.zeros(own) if data.trials else starts[:own])


class StableObjective(GeneralObjective):
    """For a linear model that must not explain a drift by an unstable pole."""

    def residual(self, z: Vector) -> Series:
        return super().residual(z) if self.largest_pole(z) < 1 + 2e-5 else np.full(len(self.y), np.inf)


def _balanced(linear: Estimate, records: Sequence[Record]) -> _Basis:
    """The estimate in states that are uncorrelated and of unit size on the records.

    Returns its params, the records' starts, how far each state moves in a step, the change of basis, and
    the point from which the new states count.
    """
    A, B, c = linear.matrices()
    runs = zip(linear.runs or records, linear.starts, strict=True)
    visited = [linear.states(u, start, y if linear.runs else None) for (u, y), start in runs]
    x = np.vstack(visited)
    mean = np.append(0.0, x.mean(axis=0)[1:])
    # A state that the records leave still must not be blown up: other inputs will move it.
    reach = np.vstack([(np.linalg.matrix_power(A, k) @ B).T for k in range(2 * len(B))])
    floor = 1e-4 * max(np.sum(B**2), 1e-8) * np.eye(len(B))
    moments = (x - mean[None]).T @ (x - mean[None]) / len(x) + 1e-2 * reach.T @ reach + floor
    basis = np.linalg.cholesky(moments + 1e-12 * np.trace(moments) * np.eye(len(B)))
    basis[:, 0] /= basis[0, 0]
    inverse = scipy.linalg.solve_triangular(basis, np.eye(len(B)), lower=True)
    starts = (linear.starts - mean[None]) @ inverse.T
    moves = np.vstack([np.diff(run, axis=0) for run in visited]) @ inverse.T
    params = {"A": inverse @ A @ basis, "B": inverse @ B, "c": inverse @ (A @ mean + c - mean)}
    pace = np.sqrt(np.mean(moves**2, axis=0)) + 1e-3
    return params | {"x0": starts.mean(axis=0)}, starts, pace, inverse, mean
