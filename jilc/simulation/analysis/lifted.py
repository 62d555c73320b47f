"""The plant as a map from a whole input to a whole output, and its slopes."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jilc import resources
from jilc.checks import Value, count, in_working_precision, real
from jilc.errors import InputError, warn
from jilc.simulation.periods import RUN_IN, run_in
from jilc.simulation.problem import Problem, check_problem
from jilc.simulation.rollout import Trial, roll_out

_DRIFT = 0.05


def respond(problem: Problem, u: Value | None = None) -> Float[Array, "T+1 *outputs"]:
    """The output y(0..T) of one undisturbed trial under the input `u` (u0 by default).

    On a periodic task that is the first period. `simulate` runs the later ones.
    """
    return _respond(problem, _as_input(problem, "u", u)).y


def plant_input(problem: Problem, u: Value) -> Float[Array, "T *inputs"]:
    """What the plant gets in that trial: `u` with any feedback, within any limits."""
    return _respond(problem, _as_input(problem, "u", u)).total_input


def warn_of_a_drift(problem: Problem) -> None:
    """On a periodic task, a model that never comes to repeat itself says little of a machine that does."""
    if not problem.periodic:
        return
    y = np.asarray(_last_period(problem), float)
    gap, error = np.abs(y[-1] - y[0]), np.abs(y - problem.reference).max(axis=0)
    if np.any(gap > _DRIFT * error + np.finfo(jnp.result_type(float)).eps ** 0.5 * np.abs(y).max(axis=0)):
        warn(
            f"Under u0 the plant's output still moves on by {gap.max():.3g} a period after {RUN_IN} periods. "
            "If the machine does too, raise settle or add feedback. If it does not, anchor the model to a "
            "measured period (--trial LOG, or problem.anchored)."
        )


def linearise(problem: Problem, u: Value | None = None) -> Array:
    """The lifted Jacobian ∂y(1..T)/∂u(0..T-1) along `u` (u0 by default), by autodiff.

    It includes any feedback, and leaves out the limits. It serves as a learner's `model`. On several axes
    it is [T, outputs, T, inputs].

    Examples:
        >>> jilc.linearise(jilc.examples.paper())[0, 0].item()
        0.5
    """
    u = _as_input(problem, "u", u)
    resources.require_memory(32 * problem.reference.size * u.size, f"The Jacobian for T = {problem.horizon}")
    return _jacobian(problem, u)


def slopes_along(problem: Problem, u: np.ndarray) -> np.ndarray:
    """`linearise`, or secants where that shows nothing.

    One infinite slope, as of an empty tank, makes every later one NaN. A quantiser has no slope at all.
    """
    jacobian, size = np.asarray(linearise(problem, u), float), np.abs(u).max(axis=0)
    size = np.where(size > 0, size, size.max())
    if size.any() and not np.isfinite(jacobian).all():
        return np.asarray(_secants(problem, u, jnp.finfo(float).eps ** (1 / 3) * size), float)
    return jacobian if jacobian.any() or not size.any() else np.asarray(_secants(problem, u, size / 2), float)


def secant_matrix(problem: Problem, u_i: Value, u_j: Value, *, nodes: int = 64) -> Array:
    """The matrix Θ of Lemma 1, with y_i - y_j = Θ·(u_i - u_j): what the estimator aims at.

    Many matrices meet that equation. This is the mean of the Jacobian on the line between the two
    inputs, which keeps the lemma's bounds. Gauss-Legendre quadrature on `nodes` points finds it; a
    plant that is very sensitive between the two inputs needs more of them.
    """
    u_i, u_j = _as_input(problem, "u_i", u_i), _as_input(problem, "u_j", u_j)
    resources.require_memory(
        40 * problem.reference.size * u_i.size, f"The Jacobian for T = {problem.horizon}"
    )
    return _mean_jacobian(problem, u_i, u_j, count("nodes", nodes, 1))


def _as_input(problem: Problem, name: str, u: Value | None) -> Value:
    check_problem(problem)
    u = problem.u0 if u is None else real(name, u, (1, 2))
    if len(u) != problem.horizon:
        raise InputError(f"{name} must have T = {problem.horizon} samples, but has {len(u)}.")
    if u.size != problem.u0.size:
        raise InputError(
            f"{name} has shape {u.shape}, but the plant has {problem.channels}. Give it {problem.u0.shape}."
        )
    return u.reshape(problem.u0.shape)


@jax.jit
def _respond(problem: Problem, u: Array) -> Trial:
    problem, u = in_working_precision((problem, u))
    return roll_out(problem.plant.prepared(), problem.control_loop(), u, fast=True)


@jax.jit
def _last_period(problem: Problem) -> Array:
    problem = in_working_precision(problem)
    return run_in(problem.plant.prepared(), problem.control_loop(), problem.u0)[1].y


@jax.jit
def _jacobian(problem: Problem, u: Array) -> Array:
    problem, u = in_working_precision((problem, u))
    plant, around = problem.plant.prepared(), problem.control_loop()._replace(limits=None)
    return jax.jacfwd(lambda u: roll_out(plant, around, u).y[1:])(u)


@jax.jit
def _secants(problem: Problem, u: Array, step: Array) -> Array:
    problem, u, step = in_working_precision((problem, u, step))
    plant, around = problem.plant.prepared(), problem.control_loop()._replace(limits=None)
    steps = jnp.broadcast_to(step, u.shape).reshape(-1, 1)
    changes = (jnp.eye(u.size + 1, u.size) * steps.T).reshape(-1, *u.shape)
    y = jax.vmap(lambda change: roll_out(plant, around, u + change).y[1:])(changes)
    slopes = ((y[:-1] - y[-1:]).reshape(u.size, -1) / steps).T.reshape(len(u), -1, len(u), u[0].size)
    return jnp.where(jnp.tri(len(u), dtype=bool)[:, None, :, None], slopes, 0).reshape(*y.shape[1:], *u.shape)


@functools.partial(jax.jit, static_argnames="nodes")
def _mean_jacobian(problem: Problem, u_i: Array, u_j: Array, nodes: int) -> Array:
    def add(total: Array, node: tuple[Value, Value]) -> tuple[Array, None]:
        return total + node[1] / 2 * _jacobian(problem, u_j + (node[0] + 1) / 2 * (u_i - u_j)), None

    points, weights = in_working_precision(np.polynomial.legendre.leggauss(nodes))
    return jax.lax.scan(add, jnp.zeros((*problem.reference[1:].shape, *u_i.shape)), (points, weights))[0]
