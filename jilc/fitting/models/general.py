"""One output's general model: linear dynamics, a polynomial or a network, and a gain and a load that vary.

In normalised units, with the output as the first state, and an entry of u for each path:

    v(t)   = u + gain(t)·(u - pivot) + load(t)
    x(t+1) = A·x + B·v + c + W_out·σ(W_in·(x, u) + bias),    σ(a) = √(0.1 + a²)

gain(t) and load(t) are Chebyshev series over the trial. The load acts through the first path. A model has
only the terms that its params name.

A polynomial model adds Σ weights·Π(factors·(x, u) + absent) to the first state. Each factor picks one signal,
and stops growing at ±reach. Its last states only remember past outputs and inputs.

A mass with friction has other params, and its states are the position and the velocity over `pace`:

    acceleration = push·(u + load) - viscous·velocity - |push₁·dry|·tanh(exp(grip)·velocity/pace)
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jilc.checks import Value
from jilc.fitting.data.paths import Path, Paths
from jilc.fitting.data.records import Units
from jilc.fitting.shapes import PerChannel, Vector
from jilc.plants.base import Plant, Scalar, Step
from jilc.plants.delayed import Delayed

Params = dict[str, Value]
State = Float[Array, " n"]
Inputs = Float[Array, " paths"]
Stops = Float[Array, "2"] | None

WARM_UP = 5
"""How many samples at the start of an unseen record set its initial state, at the least."""
SIZED_BY = ("x0", "bias", "gain", "weights")
"""The params whose lengths are the order, the neurons, the terms and the products."""
DEGREE = 3
_SUBSTEPS = 8


class Layout(NamedTuple):
    """The sizes of a model.

    Attributes:
        terms: the length of the series for gain(t) and load(t).
        memory: how many of the `order` states only hold past signals, for a polynomial's `products`.
    """

    order: int
    neurons: int = 0
    terms: int = 0
    mass: bool = False
    paths: int = 1
    products: int = 0
    memory: int = 0

    @property
    def kind(self) -> str:
        sizes = {"mass": self.mass, "nonlinear": self.neurons, "polynomial": self.products}
        return next((kind for kind, size in sizes.items() if size), "linear")

    def shapes(self, flat: bool = False) -> dict[str, tuple[int, ...]]:
        return shapes(*self[:4], None if flat else self.paths, self.products)


class Structure(NamedTuple):
    """All of one output's model that is not a fitted number.

    Attributes:
        stops: whether the state stops at a saturation, as at an overflow. Otherwise only the sensor does.
        span: the number of steps over which gain(t) and load(t) vary. They hold their values after it.
    """

    layout: Layout
    paths: Paths
    stops: bool = False
    span: int = 1


def shapes(
    order: int, neurons: int, terms: int, mass: bool = False, paths: int | None = None, products: int = 0
) -> dict[str, tuple[int, ...]]:
    """The names and shapes of a model's params. Without `paths`, they have no axis for their one path."""
    each = () if paths is None else (paths,)
    if mass:
        numbers = dict.fromkeys(("viscous", "dry", "grip"), ())
        return {"push": each, **numbers, "load": (1,) * len(each), "pace": (), "x0": (order,)}
    found = {"A": (order, order), "B": (order, *each), "c": (order,), "x0": (order,)}
    if neurons:
        found |= {"W_in": (neurons, order + (paths or 1)), "bias": (neurons,), "W_out": (order, neurons)}
    if terms:
        found |= {"gain": (terms,), "load": (terms,), "pivot": each}
    if products:
        found |= {"factors": (products, DEGREE, order + (paths or 1)), "absent": (products, DEGREE)}
        found |= {"weights": (products,), "reach": ()}
    return found


def advance(p: Params, stops: Stops, phase: Scalar, x: State, u: Inputs) -> State:
    """One step. `phase` runs from 0 to 1 over the trial, and `stops` bound the first state."""
    return slide(p, x, u) if "push" in p else flow(p, stops, phase, x, u)


def flow(p: Params, stops: Stops, phase: Scalar, x: State, u: Inputs) -> State:
    # Sums of products fuse into the loop over time; matrix products would each be a call.
    v = u
    if "gain" in p:
        angle = jnp.arccos(1 - 2 * jnp.clip(phase, 0, 1))
        basis = jnp.cos(jnp.arange(1.0, len(p["gain"]) + 1) * angle)
        load = jnp.sum(p["load"] * basis) * (np.arange(len(u)) == 0)
        v = u + jnp.sum(p["gain"] * basis) * (u - p["pivot"]) + load
    following = (
        jnp.sum(p["A"] * x[None], axis=1) + jnp.sum(p["B"].reshape(len(x), -1) * v[None], axis=1) + p["c"]
    )
    if "W_in" in p:
        own, driven = p["W_in"][:, : len(x)], p["W_in"][:, len(x) :]
        a = jnp.sum(own * x[None], axis=1) + jnp.sum(driven * u[None], axis=1) + p["bias"]
        # A rounded kink carries a trend on past the data, where a sigmoid would level off.
        following += jnp.sum(p["W_out"] * jnp.sqrt(0.1 + a * a)[None], axis=1)
    if "weights" in p:
        picked = jnp.sum(p["factors"] * jnp.concatenate([x, u])[None, None], axis=2)
        first, second, third = (jnp.clip(picked, -p["reach"], p["reach"]) + p["absent"]).T
        following += jnp.sum(p["weights"] * first * second * third) * (np.arange(len(x)) == 0)
    if stops is None:
        return following
    return jnp.where(jnp.arange(len(x)) == 0, jnp.clip(following, stops[0], stops[1]), following)


def slide(p: Params, x: State, u: Inputs) -> State:
    """Friction acts on the new velocity, so the steps are stable however sharply it turns."""
    h, sharpness = 1 / _SUBSTEPS, jnp.exp(jnp.minimum(p["grip"], 12))
    push, load, half = jnp.ravel(p["push"]), jnp.ravel(p["load"])[0], h * p["viscous"] / 2
    force = h * (jnp.sum(push * u) + push[0] * load) / p["pace"]
    dry = h * jnp.abs(push[0] * p["dry"]) / p["pace"]

    def substep(_: int, x: State) -> State:
        turn = jnp.sqrt((sharpness * x[1]) ** 2 + 1e-8)
        v = ((1 - half) * x[1] + force) / (1 + half + dry * sharpness * jnp.tanh(turn) / turn)
        return jnp.stack([x[0] + h * p["pace"] * (x[1] + v) / 2, v])

    return jax.lax.fori_loop(0, _SUBSTEPS, substep, x)


class _Described:
    # Declared outside the dataclass, so that a model may store these or work them out.
    structures: tuple[Structure, ...]
    units: Units


class FittedModel(Plant, _Described):
    """A built-in model, with one of its `structures` for each output, and its initial state as `x0`."""

    @property
    def holds(self) -> list[int]:
        """For how many steps each output's state stays at `x0`, because its input is yet to arrive."""
        return [each.paths[0].delay for each in self.structures]

    @property
    def warm_up(self) -> int:
        return max(self.holds) + max(WARM_UP, *(x.layout.order - x.layout.memory for x in self.structures))

    def state_scales(self, outputs: PerChannel) -> Value:
        """The size of `x0`, given that of the outputs."""
        return 1.0

    def mechanics(self, models: Params, output: int) -> dict[str, Vector]:
        """One mass in each of some stacked params, in the user's units.

        mass·y″ + viscous·y′ + dry·sign(y′) = u + load, where u is the input of the first path.
        """
        count, dt = len(self.structures), self.dt or 1.0
        u_mean, u_scale, _, y_scale = (np.reshape(each, (count, -1))[output] for each in self.units)
        push, viscous, dry, load = (
            np.reshape(models[name], (-1, count, self.params[name].size // count))[:, output].T
            for name in ("push", "viscous", "dry", "load")
        )
        mass = dt**2 * u_scale[0] / (push[0] * y_scale)
        return {
            "mass": mass,
            "viscous": mass * viscous[0] / dt,
            "dry": np.sign(mass) * np.abs(dry[0]) * u_scale[0],
            "load": u_scale[0] * (load[0] - (u_mean / u_scale) @ push / push[0]),
        }


class GeneralModel(FittedModel):
    """The general model of one axis, behind a `Delayed`. The disturbance w adds to the output.

    Attributes:
        saturation: the least and the greatest output, or None.
        stops, span: as in `Structure`.
        wait: the dead time. The state holds until the first input arrives, whatever the input's offset.
        memory: as in `Layout`.
    """

    params: Params
    units: Units
    saturation: Value
    stops: bool = eqx.field(static=True)
    wait: int = eqx.field(static=True)
    span: int = eqx.field(static=True)
    dt: float | None = eqx.field(static=True)
    memory: int = eqx.field(static=True, default=0)

    def start(self, delta: Scalar) -> tuple[State, Scalar]:
        x = jnp.asarray(self.params["x0"]).at[0].add(delta / self.units.y_scale)
        return x, self._output(x)

    def step(self, t: Step, x: State, u: Scalar, w: Scalar) -> tuple[State, Scalar]:
        phase = jnp.asarray(t - self.wait, dtype=x.dtype) / max(self.span - 1, 1)
        stops = (self.saturation - self.units.y_mean) / self.units.y_scale if self.stops else None
        following = advance(
            self.params, stops, phase, x, jnp.ravel(u - self.units.u_mean) / self.units.u_scale
        )
        x = jnp.where(t < self.wait, x, following) if self.wait else following
        return x, self._output(x) + w

    def _output(self, x: State) -> Scalar:
        y = self.units.y_mean + self.units.y_scale * x[0]
        return y if self.saturation is None else jnp.clip(y, self.saturation[0], self.saturation[1])

    @property
    def structures(self) -> tuple[Structure, ...]:  # type: ignore[override]
        order, neurons, terms, products = (len(self.params.get(name, ())) for name in SIZED_BY)
        layout = Layout(order, neurons, terms, "push" in self.params, 1, products, self.memory)
        return (Structure(layout, (Path(0, self.wait),), self.stops, self.span),)

    def delayed(self) -> Plant:
        return Delayed(self, self.wait) if self.wait else self


def fitted_model_in(plant: Plant) -> FittedModel | None:
    return core if isinstance(core := plant.core, FittedModel) else None


def used_inputs(plant: Plant) -> set[int]:
    """Those that can move an output."""
    model = fitted_model_in(plant)
    if model is None:
        return set(range(len(plant.channels.inputs)))
    return {path.input for each in model.structures for path in each.paths}
