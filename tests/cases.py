"""Small problems and one learner of each kind, shared so that their compiled programs are too."""

import jax.numpy as jnp
import numpy as np

import jilc
from jilc.signals import write_signals

T = 12
TRIALS = 6
REFERENCE = np.sin(np.pi * np.arange(T + 1) / T)
TIME = 0.1 * np.arange(T + 1)
RESPONSE = 0.5 ** np.arange(T)
NOISE = jilc.Disturbance(w=0.01, delta=0.01)


def lag(t, y, u, p):
    return p["a"] * y[0] + p["b"] * u[0]


def bent(t, y, u, p):
    return p["a"] * jnp.tanh(y[0]) + p["b"] * u[0] + 0.1 * jnp.sin(u[0])


def problem(f=lag, a=0.5, b=1.0, **options):
    return jilc.Problem(jilc.NARX(f, 0, 0, params={"a": a, "b": b}), REFERENCE, **options)


def lifted(a=0.5, b=1.0):
    """The closed form of `lag`, as a matrix."""
    lags = np.subtract.outer(np.arange(T), np.arange(T))
    return np.where(lags >= 0, b * a ** np.abs(lags), 0)


def machine(gain=1.0):
    """Runs the input in the folder `rig` on `lag`, and names the log."""
    u = np.loadtxt("rig/input.csv", skiprows=1)
    write_signals("log.csv", {"time": TIME, "u": u, "y": np.r_[0, lifted(b=gain) @ u]})
    return "log.csv"


LEARNERS = {
    "adaptive": jilc.AdaptiveILC(),
    "adaptive norm-optimal": jilc.AdaptiveNormOptimalILC(lam=0.5, theta0=np.eye(1, T)[0]),
    "p": jilc.PILC(0.6, lead=0.1),
    "pd": jilc.PDILC(0.5, 0.2, lead=0.1),
    "norm-optimal": jilc.NormOptimalILC(RESPONSE, lam=0.5, rho=1e-4),
    "gradient": jilc.GradientILC(lifted(), gain=0.2),
    "banded": jilc.AdaptiveILC(band=3),
    "state-space model": jilc.NormOptimalILC((np.array([[0.5]]), [1.0], [1.0], 0.0), lam=0.5),
    "frequency": jilc.FrequencyILC(RESPONSE, lam=0.5, gain=0.9, cutoff=0.9),
    "constrained": jilc.ConstrainedILC(RESPONSE, lam=5.0, rho=1e-4, y_max=0.98),
    "nonlinear": jilc.NonlinearILC(problem(bent).plant, lam=0.5),
    "basis": jilc.BasisILC(RESPONSE, ["position", "velocity", "offset"], lam=2.0),
    "filtered": jilc.QFilter(jilc.AdaptiveILC(theta_max=1.2), cutoff=0.7),
}
EVERY_LAW = LEARNERS | {"auto": jilc.AutoILC(0.2)}
"""For checks that compile nothing. `AutoILC` is slow to compile, and so has its own tests of the rest."""


def axes(outputs, inputs, **options):
    """A coupled linear problem, on which every input shows at once unless it is given a `delay`."""
    rng, delay = np.random.default_rng(0), options.pop("delay", 0)
    B, C = (np.eye(*shape) + 0.2 * rng.normal(size=shape) for shape in ((4, inputs), (outputs, 4)))
    plant = jilc.from_lti((np.diag([0.5, 0.3, -0.2, 0.6]), B, C, 0, 0.1), delay=delay)
    return jilc.Problem(plant, np.sin(np.outer(TIME, 2.0 + np.arange(outputs))) ** 2, **options)


def blocks(problem):
    """Its lifted matrix, with time and the channels on each axis."""
    return np.asarray(jilc.linearise(problem)).reshape(problem.reference[1:].size, -1)


def laws_for(problem):
    """One learner of each kind that learns on `problem()`, or on one of `axes`."""
    lifted, (p, m) = np.asarray(jilc.linearise(problem)), problem.channels.counts
    response = lifted.reshape(T, p, T, m)[:, :, 0].reshape(
        T, *problem.channels.y_shape, *problem.channels.u_shape
    )
    first, inverse = (
        response * (np.arange(T) < 2).reshape(-1, *[1] * (response.ndim - 1)),
        np.linalg.pinv(response[0].reshape(p, m)),
    )
    inverse = inverse.reshape(response[0].shape[::-1])
    return {
        "adaptive": jilc.AdaptiveILC(theta0=response),
        "adaptive norm-optimal": jilc.AdaptiveNormOptimalILC(lam=0.5, theta0=first),
        "p": jilc.PILC(0.5 * inverse, lead=0.1),
        "pd": jilc.PDILC(0.4 * inverse, 0.1 * inverse),
        "norm-optimal": jilc.NormOptimalILC(response, lam=0.5, rho=1e-4),
        "gradient": jilc.GradientILC(lifted, gain=1.5 / np.linalg.norm(lifted.reshape(T * p, -1), 2) ** 2),
        "banded": jilc.AdaptiveILC(theta0=response, band=3),
        "state-space model": jilc.NormOptimalILC(problem, lam=0.5),
        "frequency": jilc.FrequencyILC(response, lam=0.5, gain=0.9, cutoff=0.9),
        "constrained": jilc.ConstrainedILC(response, lam=0.5, y_max=9.0),
        "nonlinear": jilc.NonlinearILC(problem.plant, lam=0.5),
        "basis": jilc.BasisILC(response, ["position", "velocity", "offset"], lam=0.5),
        "filtered": jilc.QFilter(jilc.AdaptiveILC(theta0=response, anneal=[1.0, 1.5]), cutoff=0.7),
        "auto": jilc.AutoILC(0.2),
    }
