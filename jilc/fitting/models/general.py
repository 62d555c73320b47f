"""The general model: linear dynamics, a small network, and a gain and a load that vary over the trial.

In normalised units, with the output as the first state:

    v(t)   = u + gain(t)·(u - pivot) + load(t)
    x(t+1) = A·x + B·v + c + W_out·σ(W_in·(x, u) + bias),    σ(a) = √(0.1 + a²)

gain(t) and load(t) are Chebyshev series over the trial. A model has only the terms that its params name.

A mass with friction has other params, and its states are the position and the velocity over `pace`:

    acceleration = push·(u + load) - viscous·velocity - |push·dry|·tanh(exp(grip)·velocity/pace)
"""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jilc.checks import Value
from jilc.fitting.data.records import Record, inputs, outputs
from jilc.plants.base import Plant, Scalar, Step
from jilc.plants.delayed import Delayed

Params = dict[str, Value]
State = Float[Array, " n"]


class Units(NamedTuple):
    """The map between the user's units and the model's."""

    u_mean: Value
    u_scale: Value
    y_mean: Value
    y_scale: Value

    @classmethod
    def of(cls, records: Sequence[Record]) -> "Units":
        u, y = inputs(records), outputs(records)
        return cls(*map(np.asarray, (u.mean(), u.std(), y.mean(), y.std())))

    def normalised(self, records: Sequence[Record]) -> list[Record]:
        return [
            Record((u - self.u_mean) / self.u_scale, (y - self.y_mean) / self.y_scale) for u, y in records
        ]


class Layout(NamedTuple):
    """`terms` is the length of the series for gain(t) and load(t)."""

    order: int
    neurons: int = 0
    terms: int = 0
    mass: bool = False


MASS = Layout(2, mass=True)
_SUBSTEPS = 8


def shapes(order: int, neurons: int, terms: int, mass: bool = False) -> dict[str, tuple[int, ...]]:
    """The names and shapes of a model's params."""
    if mass:
        return dict.fromkeys(("push", "viscous", "dry", "grip", "load", "pace"), ()) | {"x0": (order,)}
    found: dict[str, tuple[int, ...]] = {"A": (order, order), "B": (order,), "c": (order,), "x0": (order,)}
    if neurons:
        found |= {"W_in": (neurons, order + 1), "bias": (neurons,), "W_out": (order, neurons)}
    if terms:
        found |= {"gain": (terms,), "load": (terms,), "pivot": ()}
    return found


def advance(p: Params, stops: Array | None, phase: Scalar, x: State, u: Scalar) -> State:
    """One step. `phase` runs from 0 to 1 over the trial, and `stops` bound the first state."""
    if "push" in p:
        return _slide(p, x, u)
    # Sums of products fuse into the loop over time; matrix products would each be a call.
    v = u
    if "gain" in p:
        angle = jnp.arccos(1 - 2 * jnp.clip(phase, 0, 1))
        basis = jnp.cos(jnp.arange(1.0, len(p["gain"]) + 1) * angle)
        v = u + jnp.sum(p["gain"] * basis) * (u - p["pivot"]) + jnp.sum(p["load"] * basis)
    following = jnp.sum(p["A"] * x[None], axis=1) + p["B"] * v + p["c"]
    if "W_in" in p:
        a = jnp.sum(p["W_in"][:, :-1] * x[None], axis=1) + p["W_in"][:, -1] * u + p["bias"]
        # A rounded kink carries a trend on past the data, where a sigmoid would level off.
        following += jnp.sum(p["W_out"] * jnp.sqrt(0.1 + a * a)[None], axis=1)
    if stops is None:
        return following
    return jnp.where(jnp.arange(len(x)) == 0, jnp.clip(following, stops[0], stops[1]), following)


def _slide(p: Params, x: State, u: Scalar) -> State:
    """Friction acts on the new velocity, so the steps are stable however sharply it turns."""
    h, sharpness = 1 / _SUBSTEPS, jnp.exp(jnp.minimum(p["grip"], 12))
    force, dry = h * p["push"] * (u + p["load"]) / p["pace"], h * jnp.abs(p["push"] * p["dry"]) / p["pace"]
    half = h * p["viscous"] / 2

    def substep(_: int, x: State) -> State:
        turn = jnp.sqrt((sharpness * x[1]) ** 2 + 1e-8)
        v = ((1 - half) * x[1] + force) / (1 + half + dry * sharpness * jnp.tanh(turn) / turn)
        return jnp.stack([x[0] + h * p["pace"] * (x[1] + v) / 2, v])

    return jax.lax.fori_loop(0, _SUBSTEPS, substep, x)


class GeneralModel(Plant):
    """The general model as a plant, behind a `Delayed`. The disturbance w adds to the output.

    Attributes:
        saturation: the least and the greatest output, or None.
        stops: whether the state stops there too, as at an overflow. Otherwise only the sensor does.
        wait: the dead time. The state holds until the first input arrives, whatever the input's offset.
        span: the number of steps over which gain(t) and load(t) vary. They hold their values after it.
    """

    params: Params
    units: Units
    saturation: Value
    stops: bool = eqx.field(static=True)
    wait: int = eqx.field(static=True)
    span: int = eqx.field(static=True)
    dt: float | None = eqx.field(static=True)

    def start(self, delta: Scalar) -> tuple[State, Scalar]:
        x = jnp.asarray(self.params["x0"]).at[0].add(delta / self.units.y_scale)
        return x, self._output(x)

    def step(self, t: Step, x: State, u: Scalar, w: Scalar) -> tuple[State, Scalar]:
        phase = jnp.asarray(t - self.wait, dtype=x.dtype) / max(self.span - 1, 1)
        stops = (self.saturation - self.units.y_mean) / self.units.y_scale if self.stops else None
        following = advance(self.params, stops, phase, x, (u - self.units.u_mean) / self.units.u_scale)
        x = jnp.where(t < self.wait, x, following) if self.wait else following
        return x, self._output(x) + w

    def _output(self, x: State) -> Scalar:
        y = self.units.y_mean + self.units.y_scale * x[0]
        return y if self.saturation is None else jnp.clip(y, self.saturation[0], self.saturation[1])

    @property
    def kind(self) -> str:
        return "mass" if "push" in self.params else "nonlinear" if "W_in" in self.params else "linear"

    def mechanics(self, params: Params) -> dict[str, np.ndarray]:
        """The params of a mass in the user's units: mass·y″ + viscous·y′ + dry·sign(y′) = u + load."""
        p, units, dt = {name: np.asarray(value) for name, value in params.items()}, self.units, self.dt or 1.0
        mass = dt**2 * units.u_scale / (p["push"] * units.y_scale)
        dry, load = np.sign(mass) * np.abs(p["dry"]) * units.u_scale, p["load"] * units.u_scale - units.u_mean
        return {"mass": mass, "viscous": mass * p["viscous"] / dt, "dry": dry, "load": load}

    def delayed(self) -> Plant:
        return Delayed(self, self.wait) if self.wait else self


def general_model_in(plant: Plant) -> GeneralModel | None:
    inner = plant.plant if isinstance(plant, Delayed) else plant
    return inner if isinstance(inner, GeneralModel) else None
