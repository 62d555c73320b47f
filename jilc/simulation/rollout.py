"""One trial: the scan over time. This is the boundary to users' plants, so signals have their shapes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jilc.plants.base import Plant, warn_if_changed
from jilc.plants.closed_loop import OnSetpoint, driven
from jilc.plants.limits import Limits
from jilc.plants.linear.systems import Matrices
from jilc.simulation.fast.elementary import vectorised


class ControlLoop(NamedTuple):
    """What stands between the learned input and the plant: any feedback, with its reference, and limits."""

    reference: Float[Array, " T+1"] | None = None
    controller: Matrices | None = None
    limits: Limits | None = None


class Perturbation(NamedTuple):
    """What disturbs a trial. `noise` is added to the measurements of y(1..T)."""

    w: Float[Array, "T *batch"]
    delta: Float[Array, " *batch"]
    noise: Float[Array, "T *batch"] | None = None


class Trial(NamedTuple):
    """The true output; the learned input as it was really applied; and the plant's whole input.

    Attributes:
        states: the plant's state before each step, on request.
    """

    y: Float[Array, "T+1 *batch"]
    u: Float[Array, "T *batch"]
    total_input: Float[Array, "T *batch"]
    states: PyTree = None


class Machine(NamedTuple):
    """All that one step leaves to the next.

    Attributes:
        state: that of the plant, of any controller with its last measurement, and of any limit on the rate.
        y: the true output.
    """

    state: PyTree
    y: Float[Array, " *batch"]


def started(plant: Plant, around: ControlLoop, delta: Array, plant_varies: bool = False) -> Machine:
    """Before the first step. `delta` may have one batch axis, last."""
    (_, controller, limits), channels = around, plant.channels

    def start(plant: Plant, delta: Array) -> Machine:
        x, y = plant.start(delta)
        loop = None if controller is None else (jnp.zeros(len(controller.B)), y)
        return Machine((x, loop, None if limits is None else limits.before_trial(channels.u_shape)), y)

    batched = jnp.ndim(delta) > len(channels.y_shape)
    return (jax.vmap(start, (-1 if plant_varies else None, -1), -1) if batched else start)(plant, delta)


def roll_out(
    plant: Plant,
    around: ControlLoop,
    u: Array,
    perturbation: Perturbation | None = None,
    plant_varies: bool = False,
    keep_states: bool = False,
    fast: bool = False,
) -> Trial:
    """Run a prepared plant. `u` may have one batch axis, last; with `plant_varies`, so has the plant.
    The reference may have one too.

    `fast` vectorises its elementary functions, which takes a little longer to compile.
    """
    return continued(None, plant, around, u, perturbation, plant_varies, keep_states, fast)[1]


def continued(
    machine: Machine | None,
    plant: Plant,
    around: ControlLoop,
    u: Array,
    perturbation: Perturbation | None = None,
    plant_varies: bool = False,
    keep_states: bool = False,
    fast: bool = False,
) -> tuple[Machine, Trial]:
    """`roll_out` from where a machine was left, or afresh; and where this trial leaves it."""
    reference, controller, limits = around
    warn_if_changed(plant)
    channels = plant.channels
    batch = u.shape[1 + len(channels.u_shape) :]
    calm = jnp.zeros((len(u), *channels.y_shape, *batch), u.dtype)
    w, delta, noise = perturbation or Perturbation(calm, calm[0])

    def step(plant: Plant, clock: Any, carry: Any, inputs: Any) -> tuple[Any, Any]:
        (t, target), (x, loop, last), (u, w, noise) = clock, carry, inputs
        total = u
        if controller is not None:
            memory, total = driven(controller, loop[0], target - loop[1], u)
        if limits is not None:
            last = limits.clip(total, last)
            if not isinstance(controller, OnSetpoint):  # A drive takes its setpoint as it is given.
                u = last if controller is None else u + (last - total)
            total = last
        x, y = vectorised(plant.step, t, x, total, w) if fast else plant.step(t, x, total, w)
        if controller is not None:
            loop = (memory, y if noise is None else y + noise)
        return (x, loop, last), (y, None if limits is None else u, None if controller is None else total)

    # Mapping the step, not the scan, keeps the batch on the last axis, where the vector units reach it.
    axis = -1 if plant_varies else None
    own_target = -1 if reference is not None and jnp.ndim(reference) > 1 + len(channels.y_shape) else None
    later = jax.vmap(step, (axis, (None, own_target), -1, -1), -1) if batch else step
    carry, y0 = machine or started(plant, around, delta, plant_varies)
    clock = (jnp.arange(len(u)), None if reference is None else reference[:-1])

    def row(carry: Any, inputs: Any) -> tuple[Any, Any]:
        following, outputs = later(plant, inputs[0], carry, inputs[1])
        return following, (*outputs, carry[0] if keep_states else None)

    carry, (y, applied, total, states) = jax.lax.scan(row, carry, (clock, (u, w, noise)))
    applied = u if applied is None else applied
    trial = Trial(jnp.concatenate([y0[None], y]), applied, applied if total is None else total, states)
    return Machine(carry, y[-1]), trial
