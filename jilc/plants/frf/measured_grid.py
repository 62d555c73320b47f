"""A plant of several axes from frequency responses: a fit for each path from an input to an output."""

from collections.abc import Callable, Mapping
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from jilc.plants.base import Plant, Sample, Step
from jilc.plants.channels import Channels
from jilc.plants.frf.modes import ModeBank
from jilc.plants.linear.systems import Matrices


class MeasuredGrid(Plant):
    """What `from_frf` returns on several axes. Each output is the sum of its paths.

    Attributes:
        params: those of each path, under a name such as "y1_u2".
        paths: the output and the input of each, and its plant without the params.
    """

    params: dict[str, Any]
    models: PyTree
    paths: tuple[tuple[int, int, Any], ...] = eqx.field(static=True)
    dt: float = eqx.field(static=True)
    loop: str = eqx.field(static=True)
    controller: Matrices | None = None

    @classmethod
    def of(cls, fits: Mapping[tuple[int, int], Any], channels: Channels, together: bool) -> Self:
        """The paths' alternatives stay `together` if they are whole measurements, and are mixed otherwise."""
        count = max(len(fit.models["poles"]) if fit.models else 0 for fit in fits.values())
        rng, models = np.random.default_rng(0), {}
        for place, fit in fits.items() if count else ():
            stacks = fit.models or {name: value[None] for name, value in fit.params.items()}
            order = np.arange(count) if together else np.append(0, 1 + rng.permutation(count - 1))
            models[_name(*place)] = {name: stack[order % len(stack)] for name, stack in stacks.items()}
        paths = tuple((*place, fit._with(params=None, models=None)) for place, fit in fits.items())
        params, (*_, first) = {_name(*place): fit.params for place, fit in fits.items()}, paths[0]
        return cls(params, models or None, paths, first.dt, first.loop, _channels=channels)

    @property
    def alternatives(self) -> PyTree:
        return self.models

    def nominal(self) -> Self:
        """The same plant with no `alternatives`."""
        return self._with(models=None)

    def path(self, output: int, input: int) -> Any:
        """The plant from one input to one output, counted from 0. None if its response is zero."""
        name, models = _name(output, input), self.models or {}
        found = (each for *place, each in self.paths if tuple(place) == (output, input))
        return next((each._with(params=self.params[name], models=models.get(name)) for each in found), None)

    def response(self, hertz: ArrayLike) -> np.ndarray:
        """The fitted frequency response, [frequencies, outputs, inputs]."""
        found = np.zeros((*np.shape(hertz), *self.channels.counts), complex)
        for i, j, _ in self.paths:
            found[..., i, j] = self.path(i, j).response(hertz)
        return found

    def beside(self, controller: Callable[[], Matrices]) -> Plant:
        if self.loop == "open" or self.controller is not None:
            return self
        return self._with(controller=controller())

    def prepared(self) -> Plant:
        # One path of each output takes its shift: that from its own input, if there is one.
        taking = {i: j for i, j, _ in sorted(self.paths, key=lambda path: path[0] == path[1])}
        each = [self.params[_name(i, j)] for i, j, _ in self.paths]
        wiring = tuple(
            (i, j, path.lag, taking[i] == j)
            for (i, j, path), own in zip(self.paths, each, strict=True)
            for _ in range(len(own["poles"]))
        )
        params = {name: jnp.concatenate([own[name] for own in each]) for name in ("poles", "residues")}
        return ModeBank(params, self.dt, wiring, self.controller, _channels=self.channels)

    def start(self, delta: Sample) -> tuple[PyTree, Sample]:
        return self.prepared().start(delta)

    def step(self, t: Step, x: PyTree, u: Sample, w: Sample) -> tuple[PyTree, Sample]:
        return self.prepared().step(t, x, u, w)


def _name(output: int, input: int) -> str:
    return f"y{output + 1}_u{input + 1}"
