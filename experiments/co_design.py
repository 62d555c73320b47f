"""jilc inside a user's own optax loop: design a stage's damping together with its learner.

Damping shortens the ringing that the learner must undo, and costs force.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from figures import start

import jilc
from jilc.plots.canvas import MAIN, OTHER, THIRD, panels, save_figure

REFERENCE = np.sin(np.pi * np.arange(41) / 40) ** 2
NOISE, TRIALS, STEPS = jilc.Disturbance(w=0.002), 8, 200
Design = dict[str, jax.Array]


def outcome(logs: Design, key: jax.Array) -> tuple[jax.Array, jax.Array]:
    design = jax.tree.map(jnp.exp, logs)
    plant = jilc.from_lti(([400.0], [1.0, design["damping"], 400.0]), dt=0.02)
    problem, learner = jilc.Problem(plant, REFERENCE), jilc.PDILC(design["kp"], design["kd"], lead=1)
    runs = jax.vmap(lambda key: jilc.simulate(problem, learner, TRIALS, NOISE, key))(
        jax.random.split(key, 16)
    )
    return jnp.mean(runs.rms_error[:, -1]), jnp.mean(runs.max_input[:, -1])


def loss(logs: Design, key: jax.Array) -> jax.Array:
    error, force = outcome(logs, key)
    return jnp.log(error) + 3 * jnp.log(force)


if __name__ == "__main__":
    out = start(__doc__)
    logs = {name: np.log(value) for name, value in (("damping", 5.0), ("kp", 0.2), ("kd", 0.5))}
    optimiser = optax.chain(
        optax.clip_by_global_norm(1.0), optax.adam(optax.cosine_decay_schedule(0.05, STEPS))
    )
    state, slope, path = optimiser.init(logs), jax.jit(jax.grad(loss)), [logs]
    for key in jax.random.split(jax.random.key(0), STEPS):
        updates, state = optimiser.update(slope(path[-1], key), state)
        path.append(optax.apply_updates(path[-1], updates))
    score = jax.jit(outcome)
    errors, forces = np.array([score(logs, jax.random.key(1)) for logs in path]).T
    figure, (left, right) = panels(2, width=5.2)
    left.semilogy(errors, color=MAIN)
    left.set(xlabel="step of Adam", ylabel=f"RMS error in trial {TRIALS}", title="On fresh realizations")
    for name, colour in zip(logs, (OTHER, MAIN, THIRD), strict=True):
        right.semilogy([np.exp(logs[name]) for logs in path], color=colour, label=name)
    right.set(xlabel="step of Adam", title="The plant's damping, and the learner's gains")
    right.legend(frameon=False)
    save_figure(out / "co_design.png", figure)
    print(f"error {errors[0]:.3g} to {errors[-1]:.3g}; peak input {forces[0]:.3g} to {forces[-1]:.3g}")
    print({name: float(np.exp(value)) for name, value in path[-1].items()})
