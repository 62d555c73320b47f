"""The general models of any number of outputs, side by side in one plant."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jilc.checks import Value
from jilc.fitting.data.paths import Path, latest, soonest
from jilc.fitting.data.records import Units
from jilc.fitting.models.general import FittedModel, Params, Structure, flow, shapes, slide
from jilc.plants.base import Sample, Step
from jilc.plants.channels import Channels
from jilc.simulation.analysis.pairing import Timing, timing_of

State = tuple[Float[Array, "outputs order"], Float[Array, "delay inputs"]]


class StackedModel(FittedModel):
    """Each array has the outputs on its first axis, and is padded to the largest of their models.

    The disturbance w adds to the outputs.

    Attributes:
        params: as for one output, and `before`: the input that is on its way along each path at t = 0.
        units: those of the inputs are [outputs, paths].
        saturation: the least and the greatest of each output.
        waiting: whether each state holds until the last of its paths has arrived, as in the fit. Otherwise
            it holds until the first has.
    """

    params: Params
    units: Units
    saturation: Value
    structures: tuple[Structure, ...] = eqx.field(static=True)
    waiting: bool = eqx.field(static=True)
    dt: float | None = eqx.field(static=True)

    @property
    def holds(self) -> list[int]:
        return [(latest if self.waiting else soonest)(each.paths) for each in self.structures]

    def held(self, waiting: bool) -> "StackedModel":
        return self._with(waiting=waiting)

    def timing(self) -> Timing:
        """As `detect_timing` would find it, but with nothing to compile."""
        delays, gains = np.zeros((2, *self.channels.counts))
        for i, (layout, paths, *_) in enumerate(self.structures):
            first = self.params["push"][i] if layout.mass else self.params["B"][i, 0]
            for (j, delay), gain in zip(paths, first / self.units.u_scale[i], strict=False):
                delays[i, j], gains[i, j] = delay, abs(gain) + 1e-300
        return timing_of(delays, gains, gains)

    def start(self, delta: Sample) -> tuple[State, Sample]:
        x = jnp.asarray(self.params["x0"]).at[:, 0].add(jnp.ravel(delta) / self.units.y_scale)
        longest = max(latest(each.paths) for each in self.structures)
        return (x, jnp.zeros((longest, len(self.channels.inputs)), x.dtype)), self._output(x)

    def step(self, t: Step, state: State, u: Sample, w: Sample) -> tuple[State, Sample]:
        (x, line), p, units = state, self.params, self.units
        layouts, paths, stops, spans = zip(*self.structures, strict=True)
        most = p["before"].shape[1]
        inputs, delays = np.transpose([own + (Path(0, 0),) * (most - len(own)) for own in paths], (2, 0, 1))
        line = jnp.concatenate([u.reshape(1, -1), line])
        v = jnp.where(t < delays, p["before"], (line[delays, inputs] - units.u_mean) / units.u_scale)
        following = x
        if "A" in p:
            phase = (t - delays.max(axis=1)).astype(x.dtype) / np.maximum(np.subtract(spans, 1), 1)
            limits = (self.saturation - units.y_mean[:, None]) / units.y_scale[:, None]
            limits = jnp.where(np.array(stops)[:, None], limits, np.array([[-np.inf, np.inf]]))
            following = jax.vmap(flow)(p, limits if any(stops) else None, phase, x, v)
        if "push" in p:
            slid = x.at[:, :2].set(jax.vmap(slide)(p, x[:, :2], v))
            following = jnp.where(np.array([[layout.mass] for layout in layouts]), slid, following)
        x = jnp.where(t < np.array(self.holds)[:, None], x, following)
        return (x, line[:-1]), self._output(x) + w

    def _output(self, x: Float[Array, "outputs order"]) -> Sample:
        y = self.units.y_mean + self.units.y_scale * x[:, 0]
        return jnp.clip(y, self.saturation[:, 0], self.saturation[:, 1]).reshape(self.channels.y_shape)


def stacked_shapes(structures: Sequence[Structure]) -> dict[str, tuple[int, ...]]:
    """Of the params of one output, once they are padded."""
    order, neurons, terms, _, paths, products, _ = np.max(
        [each.layout for each in structures], axis=0
    ).tolist()
    found: dict[str, tuple[int, ...]] = {"before": (paths,)}
    for mass in sorted({each.layout.mass for each in structures}, reverse=True):
        found |= shapes(order, neurons, terms, mass, paths, products)
    return found


def stacked(models: Sequence[StackedModel], channels: Channels) -> StackedModel:
    """One plant from those of one output each."""
    structures = tuple(model.structures[0] for model in models)
    wanted = stacked_shapes(structures)

    def padded(rows: Sequence[Value], shape: tuple[int, ...], fill: float = 0.0) -> Value:
        found = np.full((len(rows), *shape), fill)
        for i, row in enumerate(rows):
            if row is not None:
                found[i : i + 1][tuple(map(slice, row.shape))] = row
        return found

    params = {
        name: padded([model.params.get(name) for model in models], shape, float(name == "pace"))
        for name, shape in wanted.items()
    }
    for name in params.keys() & {"W_in", "factors"}:
        for weights, ((order, *_), *_) in zip(params[name], structures, strict=True):
            # Those of the inputs follow the padded states.
            weights[..., order:] = np.roll(weights[..., order:], wanted["x0"][0] - order, -1)
    u_mean, u_scale, y_mean, y_scale = zip(*(model.units for model in models), strict=True)
    units = Units(
        padded(u_mean, wanted["before"]),
        padded(u_scale, wanted["before"], 1.0),
        padded(y_mean, ()),
        padded(y_scale, ()),
    )
    saturation = np.concatenate([model.saturation for model in models])
    return StackedModel(
        params, units, saturation, structures, models[0].waiting, models[0].dt, _channels=channels
    )
