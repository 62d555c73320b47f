"""Ready problems. Each also serves as a PROBLEM on the command line."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree
from numpy.typing import ArrayLike

from jilc.checks import choice
from jilc.plants.linear.lti import from_lti
from jilc.plants.narx import NARX
from jilc.plants.state_space import ODE
from jilc.simulation.bounds import Bounds
from jilc.simulation.disturbance import Disturbance
from jilc.simulation.feedback import Feedback
from jilc.simulation.problem import Problem


def _paper(t: Array, y: Array, u: Array, params: PyTree) -> Array:
    t = jnp.asarray(t, dtype=float)
    return jnp.sin(y[0]) + jnp.cos(y[1]) + (t + 1) / (t + 2) * u[0] + jnp.cos(y[0]) * jnp.sin(u[1])


def paper(horizon: int = 50) -> Problem:
    """The paper's example. Its early trials are chaotic. Another horizon stretches the reference."""
    t = np.linspace(0, 50, horizon + 1)
    reference = 5 * np.sin(2 * np.pi * t / 50) + 0.8 * t * (50 - t) / 300
    bounds = Bounds(gain_min=0.5, gain_max=1.0, slope_max=np.sqrt(2))
    return Problem(NARX(_paper, output_lags=1, input_lags=1, y0=1.5), reference, bounds=bounds)


def _smooth(t: Array, y: Array, u: Array, params: PyTree) -> Array:
    gain = 1 + 0.6 * jnp.sin(jnp.asarray(t, dtype=float) / 6)
    return 0.6 * y[0] + 0.2 * jnp.tanh(y[0]) + gain * u[0] + 0.2 * jnp.tanh(u[0])


def smooth() -> Problem:
    """A contracting plant with a gain that varies in time. Exact gradients work well on it."""
    t = np.arange(51)
    reference = np.sin(2 * np.pi * t / 25) + 0.5 * (t > 30)
    return Problem(NARX(_smooth, output_lags=0, input_lags=0), reference, bounds=Bounds(0.4, 1.8))


def _servo(num: ArrayLike, den: ArrayLike, gain: tuple[float, float]) -> Problem:
    reference = np.sin(np.pi * np.arange(301) / 300) ** 2
    return Problem(from_lti((num, den), dt=0.01), reference, bounds=Bounds(*gain))


def servo() -> Problem:
    """A second-order servo, on which Algorithm 1 can meet (19) and still blow up on the way."""
    return _servo([900], [1, 42, 900], gain=(0.0390, 0.0391))


def servo3() -> Problem:
    """The servo behind an actuator lag. Sampled, it has a zero at -2.97, and no stable inverse."""
    return _servo([900 * 50], np.polymul([1, 42, 900], [1, 50]), gain=(0.0059, 0.0060))


def _arm(t: Array, x: Array, u: Array, p: dict[str, Array]) -> Array:
    torque = u - p["c"] * x[1] - 9.81 * p["m"] * p["L"] * jnp.sin(x[0])
    return jnp.array([x[1], torque / (p["I"] + p["m"] * p["L"] ** 2)])


def _angle(t: Array, x: Array, params: PyTree) -> Array:
    return x[0]


def arm() -> Problem:
    """A robot joint under gravity: torque in, angle out. It swings to 1 rad and back in 2 s."""
    params = {"I": 0.006, "m": 0.5, "L": 0.3, "c": 0.1}
    plant = ODE(_arm, _angle, x0=[0.0, 0.0], dt=0.02, params=params, substeps=2)
    return Problem(plant, np.sin(np.pi * np.arange(101) / 100) ** 2, bounds=Bounds(0.0038, 0.0039))


def _molding(t: Array, y: Array, u: Array, p: dict[str, Array]) -> Array:
    s = jnp.take(jnp.atleast_1d(p["sigma"]), t, mode="clip")
    outputs = (1.607 + 0.0804 * s) * y[0] - (0.6086 + 0.0304 * s) * y[1]
    return outputs + (1.239 + 0.062 * s) * u[0] - (0.9282 + 0.0464 * s) * u[1]


def molding() -> Problem:
    """The nozzle pressure of an injection molding machine, with σ uncertain in ±1 at each step.

    `sigma` may also be one number. Held above 0.032, it makes the plant unstable, which takes feedback.
    """
    plant = NARX(_molding, output_lags=1, input_lags=1, params={"sigma": np.zeros(200)})
    return Problem(plant, np.repeat([0.0, 200.0, 300.0], [1, 100, 100]), bounds=Bounds(1.177, 1.301))


def stage(horizon: int = 2000, mass: float = 2.0, mode: float = 120.0) -> Problem:
    """A positioning stage at 1 kHz under feedback: force in, position out. It moves 0.1 m, and back.

    `mass` is in kilograms, and `mode` is the frequency of its flexible mode in hertz. The controller stays
    the same, so other values give a model that is a little off.
    """
    w, crossover = 2 * np.pi * mode, 2 * np.pi * 12
    plant = from_lti(([w**2 / mass], np.polymul([1, 1 / mass, 0], [1, 0.04 * w, w**2])), dt=1e-3, delay=1)
    lead = (
        2 * crossover**2 / 3 * np.array([3 / crossover, 1]),
        np.polymul([1 / (3 * crossover), 1], [1 / (5 * crossover), 1]),
    )
    reference = _moves(horizon, [0.05, 0.55], 0.3) @ [0.1, -0.1]
    return Problem(plant, reference, feedback=Feedback(lead, 1e-3, method="tustin"))


def _moves(horizon: int, starts: list[float], duration: float) -> np.ndarray:
    """Smooth steps from 0 to 1, one in each column. Times are shares of the trial."""
    s = np.clip((np.linspace(0, 1, horizon + 1)[:, None] - np.array([starts])) / duration, 0, 1)
    return s**4 * (35 - 84 * s + 70 * s**2 - 20 * s**3)


def gantry(horizon: int = 80, offset: float = 0.25) -> Problem:
    """A beam that two motors drive at its ends, at 100 Hz under feedback: two forces in, two positions out.

    Both ends are to move 0.1 m and back, in step. A payload sits `offset` metres off the middle of the 1 m
    beam, so a force at either end moves both. The right motor's drive is a sample slower than the left's.
    """
    ends = np.array([[1, -0.5], [1, 0.5]])  # From the middle's position and the beam's angle.
    inertia = np.diag([12.0, 1.5]) + 4.0 * np.outer([1, offset], [1, offset])
    damping, stiffness = ends.T @ np.diag([20.0, 30.0]) @ ends, np.diag([0.0, 800.0])
    forces = np.linalg.solve(inertia, np.hstack([-stiffness, -damping, ends.T]))
    A, B = np.vstack([np.eye(2, 4, 2), forces[:, :4]]), np.vstack([np.zeros((2, 2)), forces[:, 4:]])
    names = {"inputs": ["left force [N]", "right force [N]"], "outputs": ["left [m]", "right [m]"]}
    plant = from_lti((A, B, np.pad(ends, [(0, 0), (0, 2)]), 0), dt=0.01, delay=[0, 1], **names)  # type: ignore[arg-type]
    move = _moves(horizon, [0.05, 0.5], 0.4) @ [0.1, -0.1]
    return Problem(plant, np.column_stack([move, move]), feedback=Feedback.pid(1000.0, kd=110.0, dt=0.01))


def _robot(t: Array, x: Array, u: Array, p: dict[str, Array]) -> Array:
    """Two links of length L, with the masses m1 and m2 at their ends. Angles count from hanging down."""
    (q1, q2, v1, v2), outer, whole = x, p["m2"] * p["L"] ** 2, (p["m1"] + p["m2"]) * p["L"] ** 2
    cosine, sine = outer * jnp.cos(q2), outer * jnp.sin(q2)
    m11, m12, m22 = whole + outer + 2 * cosine + p["I"], outer + cosine, outer + p["I"]
    weight = 9.81 / p["L"] * outer * jnp.sin(q1 + q2)
    first = u[0] - p["c"] * v1 + sine * v2 * (2 * v1 + v2) - 9.81 / p["L"] * whole * jnp.sin(q1) - weight
    second = u[1] - p["c"] * v2 - sine * v1**2 - weight
    determinant = m11 * m22 - m12**2
    return jnp.array(
        [v1, v2, (m22 * first - m12 * second) / determinant, (m11 * second - m12 * first) / determinant]
    )


def _angles(t: Array, x: Array, params: PyTree) -> Array:
    return x[:2]


def robot() -> Problem:
    """A two-link arm under gravity and feedback: torques in, angles out. It reaches out and back in 1.5 s."""
    params = {"m1": 1.0, "m2": 0.6, "L": 0.35, "I": 0.05, "c": 0.3}
    inputs, outputs = ["shoulder torque [Nm]", "elbow torque [Nm]"], ["shoulder [rad]", "elbow [rad]"]
    plant = ODE(_robot, _angles, np.zeros(4), 0.025, params, substeps=1, inputs=inputs, outputs=outputs)
    reference = _moves(60, [0.0, 0.55, 0.1, 0.5], 0.45) @ np.array([[0.8, 0], [-0.8, 0], [0, 1.2], [0, -1.2]])
    return Problem(plant, reference, feedback=Feedback.pid([20.0, 6.0], kd=[2.5, 0.8], dt=0.025))


BY_NAME: dict[str, Callable[[], Problem]] = {
    example.__name__: example
    for example in (paper, smooth, servo, servo3, arm, molding, stage, gantry, robot)
}


def disturbance(name: str) -> Disturbance | None:
    """The uncertainty that the command line gives an example."""
    if choice("example", name, BY_NAME) == "molding":
        return Disturbance(params={"sigma": 1.0})
    if noise := {"stage": 1e-7, "gantry": 1e-6, "robot": 1e-5}.get(name):
        return Disturbance(noise=noise, kind="gaussian")
    return Disturbance(w=0.01, delta=0.01) if name in ("paper", "smooth") else None
