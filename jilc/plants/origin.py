"""What a fitted plant remembers of its fit."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

AS_MODELLED = ((1.0, 0.0),)
_GAIN_MARGIN, _LAG_MARGIN = 1.3, 1.0


@dataclasses.dataclass(frozen=True, eq=False)
class Plausible:
    """Other `params` that the data allow, stacked. As a part of a plant's structure they compare by value."""

    models: PyTree

    def __hash__(self) -> int:
        return hash(jax.tree.structure(self.models))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Plausible) and (self is other or _same(self.models, other.models))

    def around(self, params: PyTree) -> PyTree:
        """The models, unless the plant's `params` are no longer those that were fitted."""
        return self.models if _same(params, jax.tree.map(lambda leaf: leaf[0], self.models)) else None


class Origin(NamedTuple):
    """How far a fitted plant can be trusted.

    Attributes:
        input_range: that of the logged inputs. On several axes, each end has an entry for each input.
        poor: whether the model misses its own data.
        open_gain: whether the data leave the input's first effect open, in size or in time.
    """

    warnings: tuple[str, ...]
    input_range: tuple[Any, Any]
    poor: bool = False
    open_gain: bool = False
    plausible: Plausible | None = None
    trusted: bool = False

    @property
    def departures(self) -> tuple[tuple[float, float], ...]:
        """The gains and lags by which the machine may differ from every plausible model.

        Those share one structure and one delay, so they do not cover what the fit warned of.
        """
        if self.trusted or not self.warnings:
            return AS_MODELLED
        return (*AS_MODELLED, (_GAIN_MARGIN, 0.0), *[(1.0, _LAG_MARGIN)] * self.open_gain)

    def taken_as_it_is(self) -> "Origin":
        return Origin(self.warnings, self.input_range, trusted=True)


def _same(one: PyTree, other: PyTree) -> bool:
    (these, structure), (those, others) = jax.tree.flatten(one), jax.tree.flatten(other)
    return len({structure, others}) == 1 and all(map(np.array_equal, these, those))
