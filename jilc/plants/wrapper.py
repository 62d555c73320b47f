"""What the plants that stand around another one have in common."""

from collections.abc import Callable
from typing import Self

from jaxtyping import PyTree

from jilc.numerics.shapes import Matrices
from jilc.plants.base import Plant
from jilc.plants.channels import Channels, Names
from jilc.plants.origin import Origin


class Wrapper(Plant):
    """It has the channels, the parameters and the origin of the `plant` within it."""

    plant: Plant

    @property
    def channels(self) -> Channels:
        return self.plant.channels

    def with_channels(self, inputs: Names | None = None, outputs: Names | None = None) -> Self:
        return self._with(plant=self.plant.with_channels(inputs, outputs))

    @property
    def params(self) -> PyTree:  # type: ignore[override]
        return self.plant.params

    @property
    def dt(self) -> float | None:  # type: ignore[override]
        return self.plant.dt

    def with_params(self, params: PyTree) -> Self:
        return self._with(plant=self.plant.with_params(params))

    def prepared(self) -> Plant:
        return self._with(plant=self.plant.prepared())

    @property
    def core(self) -> Plant:
        return self.plant.core

    def with_origin(self, origin: Origin) -> Self:
        return self._with(plant=self.plant.with_origin(origin))

    def beside(self, controller: Callable[[], Matrices]) -> Plant:
        return self._with(plant=self.plant.beside(controller))

    def refined(self, factor: int) -> Plant | None:
        finer = self.plant.refined(factor)
        return None if finer is None else self._with(plant=finer)
