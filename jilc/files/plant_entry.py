"""A plant of the user's own, in a file: its numbers are stored, and its code must be given again."""

import json
from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jilc.checks import in_working_precision, leaf_names
from jilc.errors import InputError
from jilc.files.documents import plain
from jilc.files.entries import array_of, entry_of
from jilc.plants.base import Plant
from jilc.plants.channels import Channels
from jilc.simulation.rollout import ControlLoop, roll_out

NEEDS_CODE = (
    "The learner's file holds its model's parameters, but not its code. Give the model again, with plant= "
    "(--plant file.py:name)."
)


class AbsentPlant(Plant):
    """Stands in for a stored plant until its code is given. It can be stored again, but not run."""

    entry: str = eqx.field(static=True)
    params: PyTree = None
    dt: float | None = eqx.field(static=True, default=None)

    @property
    def channels(self) -> Channels:
        entry = json.loads(self.entry)
        return Channels.of(
            *(
                entry.get(side, 1) if isinstance(entry, dict) else 1
                for side in ("input_count", "output_count")
            )
        )

    def start(self, *_: Any) -> NoReturn:
        raise InputError(NEEDS_CODE)

    def step(self, *_: Any) -> NoReturn:
        raise InputError(NEEDS_CODE)


def plant_to_dict(plant: Plant) -> dict[str, Any]:
    """A few of its outputs go with it, by which other code is told apart."""
    if isinstance(plant, AbsentPlant):
        return json.loads(plant.entry)
    counts = dict(zip(("output_count", "input_count"), plant.channels.counts, strict=True))
    return plain(
        {"params": by_name(plant.params), "outputs": _outputs(plant)}
        | (counts if plant.channels.several else {})
    )


def with_code(absent: AbsentPlant, given: Plant) -> Plant:
    """`given`, with the stored parameters."""
    entry, remedy = json.loads(absent.entry), "Give the plant that served as its model."
    stored, names = entry_of(entry, "params", dict), leaf_names(given.params)
    if set(names) != set(stored):
        raise InputError(
            f"The learner's model has the parameters {', '.join(stored) or 'none'}, but this plant has "
            f"{', '.join(names) or 'none'}. {remedy}"
        )
    plant = given.with_params(params_like(given.params, stored)) if names else given
    found = np.asarray(_outputs(plant), float)
    wanted = array_of(entry, "outputs", found.shape)
    if np.any(np.abs(found - wanted) > 1e-3 * np.ptp(wanted, axis=0) + 1e-5 * np.abs(wanted)):
        raise InputError(f"This plant behaves differently from the learner's model. {remedy}")
    return plant


@jax.jit
def _outputs(plant: Plant) -> Array:
    inputs = jnp.broadcast_to(jnp.array([0.01, 1.0]), (10, *plant.channels.u_shape, 2))
    y = roll_out(in_working_precision(plant).prepared(), ControlLoop(), inputs).y
    return jnp.where(jnp.abs(y) < 1e30, y, 0)


def by_name(params: PyTree) -> dict[str, Any]:
    return dict(zip(leaf_names(params), jax.tree.leaves(params), strict=True))


def params_like(params: PyTree, stored: dict[str, Any], lead: tuple[int, ...] = ()) -> PyTree:
    """The stored values in the structure of `params`, each with the further axes `lead`."""
    leaves, structure = jax.tree.flatten(params)
    values = []
    for name, leaf in zip(leaf_names(params), leaves, strict=True):
        whole, entry = np.dtype(leaf.dtype).kind in "biu", stored
        if whole:
            entry = {name: jax.tree.map(lambda x: int(x) if type(x) is bool else x, entry_of(stored, name))}
        value = array_of(entry, name, lead + leaf.shape)
        values.append(value.astype(leaf.dtype) if whole else value)
    return jax.tree.unflatten(structure, values)
